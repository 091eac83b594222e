"""Emits that leave when they are due."""

from typing import Any

from stagewire.pipeline.errors import StagewireError, contained
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.core.on_end import run_endings
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.outbound.atomic import Transaction, refuse
from stagewire.runtime.outbound.broker_delays import BrokerDelays
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.saved import written


async def delay(
    emitter: Emitter,
    message: Message[Any],
    due_ns: int,
    transaction: Transaction | None,
    on_broker: BrokerDelays | None,
) -> StageResult:
    """Run its first stages now, and keep the message as work that is due then.

    For the ledger, those are the stages ahead of the ID. For a broker, all ahead of a Store.
    """
    job = emitter.job(message, Origin.CALLER)  # Until it is saved, it is now or never.
    context = job.context
    job.message = message.replace(timestamp_ns=emitter.stamps.at(due_ns, context.clock))
    job.admitted = None if transaction is None else transaction.admitted
    try:
        on_broker = on_broker if on_broker and await on_broker.takes(emitter) else None
    except StagewireError as error:
        return await refuse(job, Fail(error, stage="delay"), transaction)
    first = emitter.around_store if on_broker else emitter.around_id
    result = emitter.prepare(job) or await emitter.begin(job, first)
    if transaction is not None and transaction.leaves:  # Its task has outlived the handler.
        transaction = None
    if isinstance(result, Continue) and (transaction is None or transaction.is_open):
        try:
            if context._run.identified is None:
                job.message = context._run.wire.identify(result.message, context)
            if (fault := emitter.check(job)) is not None:
                return await refuse(job, Fail(fault.cause, stage="delay"), transaction)
            work = written(job, job.message, len(first[0].steps), as_it_is=True)
            work.at_ns, work.due_ns = message.timestamp_ns, due_ns
            if transaction is not None:
                transaction.delayed.append(work)
            else:
                await (on_broker.put(work) if on_broker else emitter.keeping.table.write(work))
            return await run_endings(context._run, Continue(job.message))
        except BaseException as error:
            result = Fail(contained(error), stage="delay")
    return await refuse(job, result, transaction)
