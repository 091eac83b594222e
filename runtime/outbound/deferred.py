"""Emits that leave later: at the end of their atomic handler, or when they are due."""

import asyncio
from functools import partial
from typing import Any

from stagewire.pipeline.context import Context, fresh_copy
from stagewire.pipeline.engine import Pipeline, raised
from stagewire.pipeline.errors import ConfigError, Panic, contained
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.core.deadlocks import waiting_on
from stagewire.runtime.core.on_end import run_endings
from stagewire.runtime.core.records import Work
from stagewire.runtime.outbound.atomic import ROLLED_BACK, Held, Release, Transaction
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.failures import pack
from stagewire.runtime.outbound.resuming import is_stale
from stagewire.runtime.outbound.stamps import stamped_anew
from stagewire.stages.store import DefaultStoreStage


async def hold(emitter: Emitter, message: Message[Any], transaction: Transaction) -> StageResult:
    """Run the stages that have no effect outside now, and the rest at the handler's end."""
    before, after = emitter.around_effects
    first = after.steps[0].stage if after.steps else None
    store = first if isinstance(first, DefaultStoreStage) else None
    if store is None and not transaction.sends_first:
        raise ConfigError(f"an atomic handler emits {message.kind}, which has no Store stage")
    context, now = fresh_copy(emitter.template), message.timestamp_ns
    context._run.keeps, context._run.admitted = True, transaction.admitted
    if emitter.waits_for_handler and transaction.waiting is not None and transaction.open:
        transaction.waiting.enter_context(waiting_on(message))
    message = transaction.identified(message, signed=emitter.behavior.wire.signed)
    if is_stale(message, emitter.behavior, now):
        message = stamped_anew(message, now)
    result = await emitter.stages(before, message, context)
    if isinstance(result, Continue) and transaction.committed:  # Its task outlived the handler.
        return await emitter.run(after, result.message, context)
    if isinstance(result, Continue) and transaction.open:
        ready, row = emitter.pinned(result.message, context), None
        try:
            _check(emitter, ready, context)
            if store is not None and not transaction.sends_first:
                unique = store.unique_content
                row = emitter.messages.row(ready, context, store.priority, unique_content=unique)
        except BaseException as error:
            result = raised(after.names[-1] if after.steps else "encode", error, ready)
        else:
            release = partial(_release, emitter, after, ready, context)
            if context._run.key_line and emitter.may_reorder and not emitter.waits_for_handler:
                lock = emitter.key_locks[context._run.key_line]
                release = partial(_in_turn, release, lock, transaction)
            transaction.emits.append(Held(row, release))
            return result
    return await _refuse(emitter, result, message, context, transaction)


async def delay(
    emitter: Emitter, message: Message[Any], due_ns: int, transaction: Transaction | None
) -> StageResult:
    """Run the stages ahead of the ID now, and keep the message as work that is due then."""
    context, now = fresh_copy(emitter.template), message.timestamp_ns
    before, after = emitter.pipeline.split(lambda stage: role_of(stage) is Role.ID)
    work = Work(direction="emit", kind=message.kind, id="", packet=Packet(b""))
    work.at_ns, work.due_ns = now, due_ns
    message = message.replace(timestamp_ns=emitter.stamps.at(due_ns, context.clock))
    if transaction is not None:
        context._run.admitted = transaction.admitted
        message = transaction.identified(message, signed=emitter.behavior.wire.signed)
    result = await emitter.stages(before, message, context)
    if transaction is not None and transaction.committed:
        transaction = None
    if isinstance(result, Continue) and (transaction is None or transaction.open):
        try:
            ready = context._run.wire.identify(result.message, context)
            _check(emitter, ready, context)
            pack(work, after.names[0] if after.steps else "", ready, context)
            if transaction is not None:
                transaction.delayed.append(work)
            else:
                await emitter.failures.table.save(work)
                emitter.failures.on_kept()
            return await run_endings(context._run, Continue(ready))
        except BaseException as error:
            result = Fail(contained(error), stage="delay")
    return await _refuse(emitter, result, message, context, transaction)


def _check(emitter: Emitter, message: Message[Any], context: Context) -> None:
    """Raise now what the transport stage would raise when it is too late to tell the caller."""
    if (via := emitter.behavior.transport) is not None:
        emitter.failures.outbox.check(via.route, via.packet(message, context))


async def _refuse(
    emitter: Emitter,
    result: StageResult,
    message: Message[Any],
    context: Context,
    transaction: Transaction | None,
) -> StageResult:
    if isinstance(result, Continue):
        result = Drop(ROLLED_BACK, "its atomic handler has failed already", stage="atomic")
    elif isinstance(result, Fail) and transaction is not None:
        transaction.failure = transaction.failure or Fail(result.cause)
    return await emitter.end(result, message, context, keep=False)


async def _in_turn(
    release: Release, lock: asyncio.Lock, transaction: Transaction, stored: int | str
) -> StageResult:
    """Release one of a key at a time. If the handler must run again, the rest leave then."""
    async with lock:
        result = await release(stored or (ROLLED_BACK if transaction.failure else 0))
        if isinstance(result, Fail):
            transaction.failure = result
        return result


async def _release(
    emitter: Emitter, rest: Pipeline, message: Message[Any], context: Context, stored: int | str
) -> StageResult:
    if isinstance(stored, str):
        drop = Drop(stored, stage="atomic" if stored == ROLLED_BACK else rest.names[0])
        return await emitter.end(drop, message, context, keep=False)
    run = context._run
    run.record, run.unattended, run.insists, run.waited = stored, True, not stored, True
    try:
        return await emitter.run(rest, message, context, keep=not run.insists)
    except Panic as panic:  # The handler has returned, so there is no caller to raise it to.
        emitter.status.panic(panic)
        return Fail(panic)
