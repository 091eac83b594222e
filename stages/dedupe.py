"""Stages that drop what was received before."""

from collections.abc import Awaitable
from inspect import isawaitable
from typing import Any, ClassVar

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import FIRST_STAMP_HEADER, Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role
from stagewire.stages.claims import WINDOW, Claim, Claims

# The ledger remembers stored kinds. Memory need only cover the marks not yet committed.
_STORED_WINDOW = 10_000


class _Dedupe:
    role = Role.DEDUPE
    on_retry = True
    reason: str

    def __init__(self, window: int = WINDOW) -> None:
        if window < 1:
            raise ConfigError(f"the dedupe window must hold at least 1 message, not {window}")
        self.window = window

    def _in_ledger(self, message: Message[Any], context: Context) -> bool | Awaitable[bool]:
        raise NotImplementedError

    def _once(self, key: str, message: Message[Any], context: Context, shared: bool) -> Answer:
        claims: Claims | None = context._run.memories.get((self, message.kind))
        if claims is None:
            size = _STORED_WINDOW if context._run.stores and context.ledger else self.window
            claims = Claims(f"{self.reason}/{message.kind}", size)
            context._run.memories[self, message.kind] = claims
        taken = None if shared else claims.try_take(key, context)
        if taken is None:
            return self._wait(claims, key, message, context, shared)
        return self._judge(taken, message, context)

    async def _wait(
        self, claims: Claims, key: str, message: Message[Any], context: Context, shared: bool
    ) -> StageResult:
        answer = self._judge(await claims.take(key, context, shared=shared), message, context)
        return answer if isinstance(answer, Continue | Drop | Fail) else await answer

    def _judge(self, taken: Claim | bytes, message: Message[Any], context: Context) -> Answer:
        seen = type(taken) is not Claim or self._in_ledger(message, context)
        if isinstance(seen, bool):
            return Drop(self.reason) if seen else Continue(message)
        return self._judge_later(seen, message)

    async def _judge_later(self, seen: Awaitable[bool], message: Message[Any]) -> StageResult:
        return Drop(self.reason) if await seen else Continue(message)


class IDDedupeStage(_Dedupe):
    """Handle each ID once. Drops `duplicate_id`.

    The ledger remembers stored kinds. For the others, the last `window` IDs are remembered,
    and a timestamp further than `max_age` from now drops `too_old` or `from_the_future`.
    """

    reason = "duplicate_id"

    def __init__(self, *, window: int = WINDOW, max_age: Duration | None = 300) -> None:
        super().__init__(window)
        self.max_age = None if max_age is None else seconds(max_age)

    def process(self, message: Message[Any], context: Context) -> Answer:
        run = context._run
        if run.fresh_id:
            return Continue(message)
        if message.timestamp_ns and self.max_age and not (run.stores or run.waited):
            age = ((run.arrived_ns or context.clock.now_ns()) - message.timestamp_ns) / 1e9
            if abs(age) > self.max_age:
                detail = f"it is {abs(age):.0f} s off, and max_age is {self.max_age:g} s"
                return Drop("too_old" if age > 0 else "from_the_future", detail)
        run.deduped = True
        # Among workers with one ledger, a stored message's row is its claim.
        shared = run.shared is not None and not (run.stores and run.shared == "ledger")
        if FIRST_STAMP_HEADER in message.headers:
            return self._under_both_ids(message, context, shared)
        return self._once(f"{message.id} {message.from_id}", message, context, shared)

    async def _under_both_ids(
        self, message: Message[Any], context: Context, shared: bool
    ) -> StageResult:
        """A message that was stamped anew may have arrived under its first ID too."""
        first_id = context._run.wire.first_id(message) or message.id
        for each in dict.fromkeys((message.id, first_id)):
            known_as = message.replace(id=each, timestamp_ns=0)
            answer = self._once(f"{each} {message.from_id}", known_as, context, shared)
            if not isinstance(result := await answer if isawaitable(answer) else answer, Continue):
                return result
        return Continue(message)

    def _in_ledger(self, message: Message[Any], context: Context) -> bool | Awaitable[bool]:
        # A signed format's ID covers the timestamp, so a copy cannot claim to be newer.
        run = context._run
        if context.ledger is None or (run.surely_unstored(message) and run.wire.signed):
            return False
        return context.ledger.has_id(message.kind, message.id)


class ContentKeyDedupeStage(_Dedupe):
    """Handle each content key of a kind once, whoever sends it. Drops `duplicate_content`.

    The ledger remembers stored kinds. For the others, the last `window` keys are remembered.
    """

    reason = "duplicate_content"
    follows: ClassVar = {Role.CONTENT_KEY: "the fact is handled twice"}

    def process(self, message: Message[Any], context: Context) -> Answer:
        if not message.content_key:
            return Continue(message)
        return self._once(message.content_key, message, context, context._run.shared is not None)

    def _in_ledger(self, message: Message[Any], context: Context) -> bool:
        ledger = context.ledger
        return ledger is not None and ledger.has_content_key(message.kind, message.content_key)
