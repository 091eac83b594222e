"""A handler that takes a list.

Each message waits in its own run. The first of a batch calls the handler for all of them.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, TypeAlias

from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.pipeline.run import Run, Turn
from stagewire.runtime.inbound.arrival import TAKEN_OVER

_Entry: TypeAlias = "tuple[Message[Any], asyncio.Future[object], Run]"
_LEAD = object()  # in the place of a result: call the handler for the next batch


class Batches:
    def __init__(self, concurrency: int) -> None:
        # Both are by version. All versions wait in one line, and a batch has only one.
        self.calls: dict[int, Callable[[list[Message[Any]]], Awaitable[object]]] = {}
        self.sizes: dict[int, int] = {}
        self._free = concurrency
        self._gathering = False  # Those who come now join that batch, and start no other.
        self._waiting: deque[_Entry] = deque()

    async def take(self, message: Message[Any], run: Run) -> object:
        """Returns the message's `Drop`, `Fail` or reply, or None."""
        loop = asyncio.get_running_loop()
        if run.turn is None or run.turn.ahead:
            alone = [(message, loop.create_future(), run)]
            await self._try(alone, alone)
            return alone[0][1].result()
        run.turn.share_slot()  # A key stays held, so a batch has at most one message of each.
        for set_timer in run.timers:  # A timeout is for its own batch, not for those ahead.
            set_timer(False)
        if self._free and not self._gathering:
            self._free, self._gathering = self._free - 1, True
        else:
            self._waiting.append((message, told := loop.create_future(), run))
            try:
                if (result := await told) is not _LEAD:
                    return result
            except asyncio.CancelledError:
                if not told.cancelled() and told.result() is _LEAD:
                    self._gathering = False
                    self._pass_the_lead()
                raise
        return await self._lead([(message, loop.create_future(), run)], run.turn)

    async def _lead(self, batch: list[_Entry], turn: Turn) -> object:
        waiting, version = self._waiting, batch[0][0].version
        size = self.sizes[version]
        try:
            # Those in the backlog are a turn of the event loop away. None is waited for longer.
            seen = idle = 0
            try:
                while len(waiting) < size - 1 and idle < 2:
                    await asyncio.sleep(0)
                    seen, idle = len(waiting), idle + 1 if len(waiting) == seen else 0
            finally:
                self._gathering = False
            while waiting and len(batch) < size and waiting[0][0].version == version:
                if not (entry := waiting.popleft())[1].done():
                    batch.append(entry)
            self._find_a_lead()
            await self._try(batch, batch)
            return batch[0][1].result()
        finally:
            waiting.extendleft(entry for entry in reversed(batch[1:]) if not entry[1].done())
            turn.after_handler(self._pass_the_lead)

    async def _try(self, batch: list[_Entry], whole: list[_Entry]) -> None:
        """A batch that fails is halved, and so on, until the guilty message stands alone."""
        ours = []
        for entry in batch:
            if not (entry[2].exclusive and entry[2].is_lost()):
                ours.append(entry)
            elif not entry[1].done():
                entry[1].set_result(TAKEN_OVER)
        if not (batch := ours):
            return
        for _, _, run in whole if whole[0][2].timers else ():
            for set_timer in run.timers:
                set_timer(True)
        messages = whole[0][2].batch = tuple(entry[0] for entry in batch)
        answer = await self.calls[messages[0].version](list(messages))
        outage = isinstance(answer, Fail) and isinstance(answer.cause, Unavailable)
        if isinstance(answer, Fail) and len(batch) > 1 and not outage:
            await self._try(batch[: len(batch) // 2], whole)
            await self._try(batch[len(batch) // 2 :], whole)
            return
        if not (isinstance(answer, list) and len(answer) == len(batch)):
            answer = [answer if isinstance(answer, Drop | Fail) else None] * len(batch)
        for (_, told, _), own in zip(batch, answer, strict=True):
            if not told.done():
                told.set_result(None if isinstance(own, Fail) and own.kept else own)

    def _pass_the_lead(self) -> None:
        self._free += 1
        self._find_a_lead()

    def _find_a_lead(self) -> None:
        while self._waiting and self._free and not self._gathering:
            if not (told := self._waiting.popleft()[1]).done():
                self._free, self._gathering = self._free - 1, True
                told.set_result(_LEAD)
