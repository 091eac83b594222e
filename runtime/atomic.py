"""A handler whose emits commit together with its "handled" mark."""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

from stagewire.pipeline.context import Context
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.ledger.messages import Row

if TYPE_CHECKING:
    from stagewire.runtime.node import Node


class Held(NamedTuple):
    """An emit that has come as far as its Store stage."""

    row: Row
    finish: Callable[[int | str], Awaitable[object]]  # gets its seq, or why it was refused


class Transaction:
    def __init__(self, node: "Node") -> None:
        self.node = node
        self.emits: list[Held] = []
        self.open = True


current_transaction: ContextVar[Transaction | None] = ContextVar("transaction", default=None)


async def atomically(
    handler: Callable[[Message[Any]], Awaitable[object]],
    message: Message[Any],
    context: Context,
    node: "Node",
) -> object:
    transaction = Transaction(node)
    token = current_transaction.set(transaction)
    try:
        answer = await handler(message)
    finally:
        transaction.open = False
        current_transaction.reset(token)
    if isinstance(answer, Drop | Fail):
        return answer

    async def commit_and_send() -> None:
        rows = [held.row for held in transaction.emits]
        seqs = await node.ledger.messages.commit_together(context.record, rows)
        for held, seq in zip(transaction.emits, seqs, strict=True):
            await held.finish(seq)

    # Once committed the emits must leave, even if a timeout cuts this handler short.
    await asyncio.shield(asyncio.create_task(commit_and_send()))
    return answer
