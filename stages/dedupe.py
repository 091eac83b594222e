"""Stages that drop what was received before."""

from collections.abc import Awaitable
from inspect import isawaitable
from typing import Any, ClassVar

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import Ledger
from stagewire.pipeline.later import after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import Run
from stagewire.pipeline.stage import Answer, Role
from stagewire.stages.arrival import taken_ns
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

    def _in_ledger(self, ledger: Ledger, message: Message[Any], run: Run) -> bool | Awaitable[bool]:
        raise NotImplementedError

    def _claims(self, kind: str, context: Context) -> Claims:
        size = _STORED_WINDOW if context._run.stores and context.ledger else self.window
        return context.memory((self, kind), lambda: Claims(f"{self.reason}/{kind}", size))

    def _once(self, key: str, message: Message[Any], context: Context, shared: bool) -> Answer:
        claims = context._run.memories.get((self, message.kind))
        claims = claims or self._claims(message.kind, context)
        if (taken := claims.try_take(key, context)) is None:
            return self._wait(claims.take(key, context, shared=shared), message, context)
        answer = self._judge(taken, message, context)
        if shared and type(taken) is Claim and type(answer) is not Drop:
            return taken._share().then(self._if_ours, answer)
        return answer

    def _if_ours(self, elsewhere: bytes | Exception | None, answer: Answer) -> Any:
        if elsewhere is not None:
            return Fail(elsewhere) if isinstance(elsewhere, Exception) else Drop(self.reason)
        return answer if type(answer) is Continue else _awaited(answer)

    async def _wait(
        self, taking: Awaitable[Claim | bytes], message: Message[Any], context: Context
    ) -> StageResult:
        answer = self._judge(await taking, message, context)
        return await answer if isawaitable(answer) else answer

    def _judge(self, taken: Claim | bytes, message: Message[Any], context: Context) -> Answer:
        if type(taken) is not Claim:
            return Drop(self.reason)
        if not (seen := context.ledger and self._in_ledger(context.ledger, message, context._run)):
            return Continue(message)
        return Drop(self.reason) if seen is True else after(seen, self._if_new, message)

    def _if_new(self, seen: bool | Exception, message: Message[Any]) -> StageResult:
        if isinstance(seen, Exception):
            return Fail(seen)
        return Drop(self.reason) if seen else Continue(message)


async def _awaited(answer: Any) -> Any:
    return await answer


class IDDedupeStage(_Dedupe):
    """Handle each ID once. Drops `duplicate_id`.

    The ledger remembers stored kinds, and on a disk the IDs of signed ones. Memory holds the last
    `window` IDs. For a kind that is not stored, a timestamp further than `max_age` from now drops
    `too_old` or `from_the_future`, which are parked. What waited in a queue is `too_old` only if
    the ledger may have forgotten its ID.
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
                return Drop("too_old" if age > 0 else "from_the_future", detail, curable=True)
        if (
            message.timestamp_ns
            and self.max_age
            and not run.stores
            and _may_be_forgotten(message, context)
        ):
            detail = "it is older than what the ledger remembers of its sender"
            return Drop("too_old", detail, curable=True)
        # Among workers with one ledger, a stored message's row is its claim.
        shared = run.shared is not None and not (run.stores and run.shared == "ledger")
        return self._once(f"{message.id} {message.from_id}", message, context, shared)

    def _judge(self, taken: Claim | bytes, message: Message[Any], context: Context) -> Answer:
        # With no seal, a replay could come with another header, and so another `id`.
        if message.signed_id and not context._run.sealed and type(taken) is Claim:
            key = f"{message.signed_id} {message.from_id}"
            taken = self._claims(message.kind, context).try_take(key, context) or b""
        return _Dedupe._judge(self, taken, message, context)

    def _in_ledger(self, ledger: Ledger, message: Message[Any], run: Run) -> bool | Awaitable[bool]:
        return ledger.has_id(message.kind, message.id, "" if run.sealed else message.signed_id)


def _may_be_forgotten(message: Message[Any], context: Context) -> bool:
    """It was made no later than a forgotten message, yet it came after all of those.

    A backlog keeps the order in which it was made, so this is not so for one that only waited.
    """
    latest = context.ledger and context.ledger.forgotten(message.kind, message.from_id)
    if not latest or message.timestamp_ns > latest[0] or context._run.job.work:
        return False
    return taken_ns(context) > latest[1]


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

    def _in_ledger(self, ledger: Ledger, message: Message[Any], run: Run) -> bool:
        return ledger.has_content_key(message.kind, message.content_key)
