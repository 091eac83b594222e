"""A handler whose emits commit together with its "handled" mark, and are sent afterwards.

Where no ledger of ours can vouch for them, they are sent and confirmed before the input is acked.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger.messages import Messages, Row
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.outbound.stamps import derived
from stagewire.runtime.support.tasks import Tasks

ROLLED_BACK = "rolled_back"
# It gets the row's seq, 0 if it is not stored yet, or the reason why it is not to leave.
Release: TypeAlias = Callable[[int | str], Coroutine[Any, Any, StageResult]]


class Held(NamedTuple):
    """An emit that has passed all stages that have no effect outside."""

    row: Row | None
    finish: Release


class Transaction:
    def __init__(
        self, owner: "Transactions", name: str, message: Message[Any], context: Context, last: bool
    ) -> None:
        run = context._run
        self.owner = owner
        self.emits: list[Held] = []
        self.delayed: list[Work] = []
        self.failure: Fail | None = None
        self.admitted: set[object] = set()
        self.open = True
        self.committed = False
        self.sends_first = run.source_keeps or not run.record
        # What its handler waits for, if that keeps its turn while the emits leave.
        self.waiting = ExitStack() if self.sends_first or not last else None
        self._cause = f"{message.kind} {message.from_id} {message.id} {name}"
        stored_at = run.received.sequence.rpartition(":")[2] if run.received else ""
        self._cause_ns = message.timestamp_ns or (int(stored_at) if stored_at[17:].isdigit() else 0)
        self._positions: dict[str, int] = {}  # by kind

    def identified(self, emit: Message[Any], *, signed: bool) -> Message[Any]:
        """The emit as every repeat of this handler makes it, on whichever host."""
        position = self._positions[emit.kind] = self._positions.get(emit.kind, 0) + 1
        cause = f"{self._cause} {emit.kind} {position}"
        return derived(emit, cause, self._cause_ns, signed=signed)


current_transaction: ContextVar[Transaction | None] = ContextVar("transaction", default=None)


class Transactions:
    def __init__(self, messages: Messages, table: WorkTable, on_kept: Callable[[], None]) -> None:
        self.tasks = Tasks()
        self._messages = messages
        self._table = table
        self._on_kept = on_kept

    def current(self) -> Transaction | None:
        """The one that takes this task's emits. After its commit, they are sent as usual."""
        found = current_transaction.get()
        return found if found and found.owner is self and not found.committed else None

    async def run(
        self,
        handler: Callable[[], Awaitable[object]],
        name: str,
        message: Message[Any],
        context: Context,
        *,
        last: bool = True,
    ) -> object:
        """Run a handler. If it is the `last` of its message, the next message need not wait."""
        transaction = Transaction(self, name, message, context, last)
        token = current_transaction.set(transaction)
        try:
            try:
                result = await handler()
            finally:
                transaction.open = False
                current_transaction.reset(token)
            if isinstance(result, Drop | Fail):
                return result
            return transaction.failure or await self._end(transaction, context, last) or result
        except StagewireError as error:
            return Fail(error)
        finally:
            if transaction.waiting is not None:
                transaction.waiting.close()
            if transaction.emits:
                self._finish(transaction.emits, [ROLLED_BACK] * len(transaction.emits))

    async def _end(self, transaction: Transaction, context: Context, last: bool) -> Fail | None:
        run = context._run
        turn, record = (run.turn, run.record) if last else (None, 0)
        if turn is not None:
            turn.free_slot()
        if transaction.sends_first:
            return await self._send_first(transaction)
        emits, transaction.emits, transaction.committed = transaction.emits, [], True
        delays = self._table.saving(transaction.delayed) if transaction.delayed else None
        committed = self._messages.commit_together(record, [e.row for e in emits if e.row], delays)
        # Once committed the emits must leave, in order, even if a timeout cuts this handler short.
        # So each gets a task, but for a lone one, which this task sends if it is our own.
        sends: list[asyncio.Task[StageResult]] = []
        seqs: list[int | str] = []
        woken: asyncio.Future[None] = committed.get_loop().create_future()

        def after_commit(_: object) -> None:
            failed = committed.exception()
            seqs.extend([ROLLED_BACK] * len(emits) if failed else committed.result())
            if len(emits) > 1 or run.timers or run.handed_in or woken.done():
                sends.extend(self._finish(emits, seqs))
            if delays is not None:
                self._on_kept()
            if not woken.done():
                woken.set_result(None)
                if turn is not None and not failed:
                    turn.leave()

        committed.add_done_callback(after_commit)
        try:
            await woken
        except asyncio.CancelledError:
            if seqs and not sends:
                self._finish(emits, seqs)
            raise
        # The input waits for its emits, so that a slow broker holds it back.
        if sends:
            await _all(sends)
        elif emits:
            current_run.set(None)  # As in a task of its own, no handler waits for it.
            try:
                await emits[0].finish(seqs[0])
            finally:
                current_run.set(run)
        committed.result()
        return None

    async def _send_first(self, transaction: Transaction) -> Fail | None:
        emits, transaction.emits, transaction.committed = transaction.emits, [], True
        results = await _all(self._finish(emits, [0] * len(emits)))
        failure = next((Fail(r.cause) for r in results if isinstance(r, Fail)), None)
        if transaction.delayed and not failure:  # Last, as one may be due at once.
            await self._messages.commit_together(0, [], self._table.saving(transaction.delayed))
            self._on_kept()
        return failure

    def _finish(self, emits: list[Held], seqs: list[int | str]) -> list["asyncio.Task[Any]"]:
        return [self.tasks.spawn(held.finish(seq)) for held, seq in zip(emits, seqs, strict=True)]


async def _all(sends: list["asyncio.Task[StageResult]"]) -> list[Continue | Drop | Fail]:
    return [send.result() if send.done() else await asyncio.shield(send) for send in sends]
