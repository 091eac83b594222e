"""An atomic handler's emits: those of exactly one run leave, whole.

1. While the handler runs, each emit passes the stages that have no effect outside, and is held.
2. One emit needs only its identity. Several are checked against their routes' limits, and are
   recorded if the handler could run again. A run that finds a record sends that instead.
3. If our ledger can answer for them, one transaction takes the input and the emits, and they are
   sent afterwards. Else they are sent first, and the input counts as handled once they are out.
"""

from collections import defaultdict
from collections.abc import Coroutine, Mapping
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stagewire.pipeline.errors import InvalidMessage, StagewireError, Unavailable
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult, is_retried
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Answer
from stagewire.runtime.core.deadlocks import Waits, name_the_waiters
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.delivery.outflow import Group
from stagewire.runtime.delivery.steps import is_users
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.outbound.broker_delays import BrokerDelays
from stagewire.runtime.outbound.cancels import CANCELS, Cancels
from stagewire.runtime.outbound.emitter import ROLLED_BACK, Emitter
from stagewire.runtime.outbound.group_records import GroupRecords, Recorded
from stagewire.runtime.outbound.outgoing import EFFECTS, Outgoing, first_with
from stagewire.runtime.outbound.saved import written
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.turnstile import Turnstile

_INPUT, _LEDGER, _STREAM = Origin.INPUT, Origin.LEDGER, Origin.STREAM
_UNDONE = Drop(ROLLED_BACK, stage="atomic")


class Transaction(Group[Outgoing]):
    owner: "Transactions"
    waits: Waits | None = None  # set if an emit's result waits for another handler


current_transaction: ContextVar[Transaction | None] = ContextVar("transaction", default=None)


def hold_at_once(emitter: Emitter, message: Message[Any], transaction: Transaction) -> Answer:
    """`hold`, on any thread, where no stage can wait. What is left is for the event loop."""
    job = _held(emitter, message, transaction)
    result = emitter.prepare(job) or _without_waiting(emitter.begin(job, emitter.in_handler))
    if type(result) is Continue and _collect(job, transaction):
        return result
    return _hold_otherwise(job, result, transaction)


async def hold(emitter: Emitter, message: Message[Any], transaction: Transaction) -> StageResult:
    """Run the stages that have no effect outside now, and the rest at the handler's end."""
    job = _held(emitter, message, transaction)
    result = emitter.prepare(job) or await emitter.begin(job, emitter.in_handler)
    if type(result) is Continue and _collect(job, transaction):
        return result
    return await _hold_otherwise(job, result, transaction)


def _without_waiting(coroutine: Coroutine[Any, Any, StageResult]) -> StageResult:
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: StageResult = end.value
        return result
    raise RuntimeError("a built-in stage waited where it must not")


def _held(emitter: Emitter, message: Message[Any], transaction: Transaction) -> Outgoing:
    job = emitter.job(message, _INPUT)
    job.context._run.keeps = job.stores_late = True
    job.admitted, job.is_unsigned = transaction.admitted, emitter.signs_later
    if emitter.waits_for_handler:
        transaction.waits = name_the_waiters(message)
    return job


def _collect(job: Outgoing, transaction: Transaction) -> bool:
    if not transaction.is_open or not (job.is_unsigned or job.emitter.check(job) is None):
        return False
    job.group, job.in_fiber, job.context._run.waited = transaction, True, True
    transaction.emits.append(job)
    return True


async def _hold_otherwise(
    job: Outgoing, result: StageResult, transaction: Transaction
) -> StageResult:
    emitter: Emitter = job.emitter
    if type(result) is Continue and transaction.leaves:  # Its task has outlived the handler.
        job.keeper, result = Origin.EMITTER, await emitter.begin(job, emitter.after_handler)
        if type(result) is not Continue:
            return await emitter.end(job, result)
        [answer] = await emitter.messages.commit_together(0, [job.row]) if job.row else [0]
        job.row, job.record = None, answer if isinstance(answer, int) else 0
        emitter.join(job)
        return await _send(job, answer)
    if type(result) is Continue and transaction.is_open:
        result = emitter.check(job) or Fail("its route's limits have just changed")
    return await refuse(job, result, transaction)


async def _sign(job: Outgoing, transaction: Transaction) -> None:
    """If the emit cannot leave, the transaction fails."""
    emitter: Emitter = job.emitter
    job.is_unsigned, result = False, await emitter.begin(job, emitter.after_handler)
    if fault := emitter.check(job) if type(result) is Continue else result:
        transaction.emits.remove(job)
        await refuse(job, fault, transaction)


async def refuse(
    job: Outgoing, result: StageResult, transaction: Transaction | None
) -> StageResult:
    """End an emit that is not to leave. If it failed, so does its handler."""
    if isinstance(result, Continue):
        result = Drop(ROLLED_BACK, "its atomic handler has failed already", stage="atomic")
    elif isinstance(result, Fail) and transaction is not None:
        transaction.failure = transaction.failure or Fail(result.cause)
    ending: StageResult = await job.emitter.end(job, result)
    return ending


@dataclass
class Transactions:
    emitters: Mapping[str, Emitter]
    messages: Messages
    table: WorkTable
    records: GroupRecords
    fibers: FiberGroup
    broker_delays: BrokerDelays
    cancels: Cancels
    has_disk: bool
    _turnstiles: defaultdict[str, Turnstile] = field(default_factory=lambda: defaultdict(Turnstile))

    def current(self) -> Transaction | None:
        """The one that takes this code's emits. Once it has succeeded, they are sent as usual."""
        found = current_transaction.get()
        return found if found and found.owner is self and not found.leaves else None

    def begin(self, app: str, message: Message[Any], handler: str) -> Transaction:
        transaction = Transaction(app, message.kind, message.from_id, message.id, handler)
        transaction.owner = self
        return transaction

    async def recall(self, transaction: Transaction, received: Any) -> bool:
        """Whether an earlier run has recorded its emits, which are now this transaction's."""
        found = await self.records.find(transaction.cause, on_broker=received.origin is _STREAM)
        if found is not None:
            self._adopt(transaction, found, received)
        return found is not None

    def roll_back(self, transaction: Transaction) -> None:
        for job in transaction.emits:
            self.fibers.run(job.emitter.end(job, _UNDONE))
        transaction.emits, transaction.delayed = [], []

    async def send(self, transaction: Transaction, received: Any, *, last: bool) -> Fail | None:
        """Let the emits out, in the fiber of the `Received` job whose handler has succeeded."""
        transaction.leaves, emits = True, transaction.emits
        # A caller that gives up while they wait for their seal must not take them along.
        received.is_committing = last and bool(emits) and emits[0].is_unsigned
        for job in emits:
            if job.key and not job.in_line:
                job.place = job.emitter.places.next(0)
                job.emitter.join(job)
        try:
            turnstile = self._turnstiles[received.kind]
            if turnstile or len(emits) + len(transaction.delayed) > 1:
                await self._vet_and_record(transaction, received, last, turnstile)
            elif emits and emits[0].is_unsigned:
                await _sign(emits[0], transaction)
            if transaction.failure is not None:
                return transaction.failure
            if self._keeper(transaction, received, last) is _LEDGER:
                await self._commit_and_send(transaction, received)
                return None
            return await self._send_and_commit(transaction, received, last)
        except StagewireError as error:
            return Fail(error)

    def _keeper(self, transaction: Transaction, received: Any, last: bool) -> Origin:
        all_stored = bool(received.record or received.row) and not transaction.is_adopted
        for job in transaction.emits:
            all_stored = all_stored and job.row is not None
        return transaction.keeper(received, all_stored, last, self.has_disk)

    async def _vet_and_record(
        self, transaction: Transaction, received: Any, last: bool, turnstile: Turnstile
    ) -> None:
        """Later handlers' emits wait at the turnstile meanwhile, so that they do not overtake."""
        ticket, emits = turnstile.take(), transaction.emits
        try:
            unsigned = [job for job in emits if job.is_unsigned]
            for signing in [self.fibers.run(_sign(job, transaction)) for job in unsigned]:
                await signing.parked()
            if transaction.failure is not None:
                return
            if len(emits) + len(transaction.delayed) > 1 and not transaction.is_adopted:
                for via in {job.emitter.behavior.transport for job in emits} - {None}:
                    with suppress(Unavailable):
                        await emits[0].emitter.outbox.learn_limits(via.route)
                for job in emits:
                    if (fault := job.emitter.check(job)) and isinstance(fault.cause, Exception):
                        raise fault.cause
                if transaction.needs_record(received, self._keeper(transaction, received, last)):
                    await self._record(transaction, received)
            await ticket.parked()
        finally:
            turnstile.leave(ticket)

    async def _record(self, transaction: Transaction, received: Any) -> None:
        works, on_broker = [], received.origin is _STREAM
        for job in transaction.emits:
            left = (*job.plan.before.steps, *job.plan.rest.steps)
            on_broker &= not any(map(is_users, left))  # They may yet take something out of it.
            at = len(job.plan.steps) - len(left)
            works.append(written(job, job.message, at, as_it_is=True))
        works += transaction.delayed
        received.recorded += (transaction.cause,)
        kinds = (self.emitters.get(work.kind) for work in works)
        signed = any(emitter and emitter.behavior.wire.signed for emitter in kinds)
        record = partial(self.records.record, transaction.cause, works, signed=signed)
        if earlier := await record(on_broker=on_broker):
            self.roll_back(transaction)
            self._adopt(transaction, earlier, received)

    def _adopt(self, transaction: Transaction, recorded: Recorded, received: Any) -> None:
        transaction.is_adopted = True
        received.recorded += (transaction.cause,)
        for work in recorded.works:
            emitter = self.emitters.get(work.kind)
            is_signed = emitter is not None and emitter.behavior.wire.signed
            if work.due_ns and (recorded.is_ours or not is_signed or work.reason == CANCELS):
                transaction.delayed.append(work)
            elif work.due_ns:
                raise InvalidMessage("unknown_sender", "another key has recorded a delayed emit")
            elif emitter is None:
                raise InvalidMessage("unknown_kind", f"an earlier run emitted a {work.kind}")
            else:
                work.key = ""
                job = emitter.resumed(work, _INPUT, may_sign=recorded.is_ours)
                job.work, job.group, job.stores_late = None, transaction, True
                transaction.emits.append(job)

    async def _commit_and_send(self, transaction: Transaction, received: Any) -> None:
        emits, rows = transaction.emits, [job.row for job in transaction.emits]
        delayed = await self._put_delayed(transaction.delayed) if transaction.delayed else None
        answers = await self._commit(received, rows, delayed, last=True).parked()
        received.record, received.row = 0, None
        received.lines.leave(received)
        for job, answer in zip(emits, answers, strict=False):
            job.keeper, job.row, job.group = _LEDGER, None, None
            job.record = answer if type(answer) is int else 0
        # The input waits for its emits, so that a slow broker holds it back.
        if len(emits) == 1 and emits[0].record:
            transaction.emits, outer = [], current_run.set(None)  # No handler waits for it.
            await emits[0].emitter.run(emits[0])
            current_run.reset(outer)
        else:
            await self._let_out(transaction, answers)

    async def _send_and_commit(
        self, transaction: Transaction, received: Any, last: bool
    ) -> Fail | None:
        emits, answers = transaction.emits, list[Any]()
        if any(job.row and job.row.unique_content for job in emits):  # The ledger may refuse one.
            rows = [job.row._replace(outbox=None) for job in emits if job.row]
            stored = iter(await self.messages.commit_together(0, rows).parked())
            for job in emits:
                answers.append(next(stored) if job.row else 0)
                job.row, job.record = None, -1 if job.row else 0
        waits = transaction.waits
        with waits.on_kinds(job.message.kind for job in emits) if waits else nullcontext():
            results = await self._let_out(transaction, answers)

        if transaction.failure is not None:
            if received.recorded and not any(type(each) is Continue for each in results):
                # None has left, so a mended handler is free to emit others.
                await self.records.forget(transaction.cause, on_broker=received.origin is _STREAM)
            return transaction.failure
        if last and not (transaction.delayed or received.record):
            received.lines.leave(received)
        rows = [job.row._replace(outbox=None) for job in emits if job.row]
        if rows or transaction.delayed:
            delayed = await self._put_delayed(transaction.delayed) if transaction.delayed else None
            await self._commit(received, rows, delayed, last=last).parked()
            if last:
                received.record, received.row = 0, None
        return None

    def _commit(self, received: Any, rows: list[Any], delayed: Any, *, last: bool) -> Later[Any]:
        """One transaction takes the emits' rows, the delayed emits, and the input's mark."""
        if last and received.row:
            rows.append(received.row)
        received.is_committing = last
        committed = self.messages.commit_together(received.record if last else 0, rows, delayed)
        return committed if delayed is None else committed.then(self._when_delayed)

    def _when_delayed(self, answers: object) -> object:
        self.table.on_change()
        return answers

    async def _put_delayed(self, works: list[Work]) -> Any:
        """Returns the write of those that are to wait in the ledger."""
        in_ledger, cancel = [], await self.cancels.carry_out(works)
        for work in [work for work in works if work.reason != CANCELS]:
            if work.kind in self.emitters and await self.broker_delays.takes(
                self.emitters[work.kind]
            ):
                await self.broker_delays.put(work)
            else:
                in_ledger.append(work)
        save = self.table.saving(in_ledger)

        def write(connection: Any) -> Exception | None:
            cancel(connection)
            return save(connection) if in_ledger else None

        return write

    async def _let_out(self, transaction: Transaction, answers: list[Any]) -> list[Any]:
        """Send them side by side. An answer that is text is why the ledger refused that one."""
        emits, transaction.emits = transaction.emits, []
        answers += [0] * (len(emits) - len(answers))
        if len(emits) == 1:
            outer = current_run.set(None)  # As in a fiber of its own, no handler waits for it.
            try:
                return [await _send(emits[0], answers[0])]
            finally:
                current_run.reset(outer)
        pairs = reversed(list(zip(emits, answers, strict=False)))
        sends: list[Later[Any]] = [self.fibers.run(_send(*pair), first=True) for pair in pairs]
        return [await send.parked() for send in reversed(sends)]


async def _send(job: Outgoing, answer: int | str) -> StageResult:
    emitter: Emitter = job.emitter
    if isinstance(answer, str):
        return await emitter.end(
            job,
            Drop(answer, stage=emitter.plan.steps[first_with(EFFECTS, emitter.plan.steps)].name),
        )
    result = await emitter.run(job)
    if isinstance(result, Fail) and not is_retried(result) and job.group is not None:
        job.group.failure = job.group.failure or Fail(result.cause)
    return result
