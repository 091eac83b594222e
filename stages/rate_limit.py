"""Sliding-window rate limits, kept in memory or in the shared state."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic

import msgspec

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Answer, Role, T

MAX_KEYS = 100_000
_SLICES = 64  # a shared window is this many counts at most, however high the limit
_LOCKS = 64
_SHORTEST_WAIT = 0.001
_WAIT_HERE = 3.0


def _sender(message: Message[Any]) -> Hashable:
    return message.from_id


class RateLimitStage(Generic[T]):
    """Let `max` messages pass in any `window` of seconds, per `key(message)`.

    The key is the sender by default. Drops `rate_limited`. A message that a later stage drops does
    not count, or its duplicates could use up the whole budget.
    """

    role = Role.RATE_LIMIT

    def __init__(
        self,
        window: Duration = 300,
        max: int = 10,
        key: Callable[[Message[T]], Hashable] = _sender,
    ) -> None:
        self.window = seconds(window)
        self.max = max
        self.key = key
        if self.window <= 0 or max < 1:
            raise ConfigError("RateLimit needs a window above 0 and a max of 1 or more")

    def process(self, message: Message[T], context: Context) -> Answer:
        if context._run.shared:
            return self._process_shared(message, context)
        budgets, key = self._budgets(context), self.key(message)
        queues = getattr(context._run.job, "queues", False)
        # Where all share one budget, none is held up by a wait here, which slows the broker down.
        is_one_budget = queues and self.key is _sender and not key
        if is_one_budget and not budgets._queue_ahead(key, context):
            wait = budgets.spend_here(key, self.window, self.max, context, _WAIT_HERE)
            if wait <= _WAIT_HERE:
                context.on_end(partial(budgets._refund_if_dropped, key))
                return _after(wait, message, context) if wait else Continue(message)
        wait = (queues and budgets._queue_ahead(key, context)) or budgets.spend_here(
            key, self.window, self.max, context
        )
        if wait and queues:
            wait = budgets._join_queue(key, wait, self.window / self.max, context)
        elif not wait:
            context.on_end(partial(budgets._refund_if_dropped, key))
        return self._result(wait, message)

    async def _process_shared(self, message: Message[Any], context: Context) -> StageResult:
        side = "emit" if context.emitting else "receive"
        key = f"{side}/{message.kind}/{self.window:g}/{self.max}/{self.key(message)}"
        budgets = self._budgets(context)
        wait = await budgets.spend(key, self.window, self.max, context)
        if wait and getattr(context._run.job, "queues", False):
            wait = budgets._join_queue(key, wait, self.window / self.max, context)
        elif not wait:
            context.on_end(
                lambda end: (
                    budgets.refund(key, self.window, context) if isinstance(end, Drop) else None
                )
            )
        return self._result(wait, message)

    def _budgets(self, context: Context) -> "Budgets":
        return context.memory((self, context.schema.kind, context.emitting), Budgets)

    def _result(self, wait: float, message: Message[Any]) -> StageResult:
        if not wait:
            return Continue(message)
        detail = f"over {self.max} in {self.window:g} s"
        return Drop("rate_limited", detail, retry_after=max(wait, _SHORTEST_WAIT))


def _after(wait: float, message: Message[Any], context: Context) -> Later[StageResult]:
    passed: Later[StageResult] = Later()
    context.clock.call_later(wait, partial(passed.resolve, Continue(message)))
    return passed


class Budgets:
    """Rate limits for a stage of your own. Keep one in `context.memory`."""

    def __init__(self) -> None:
        self._expiries: OrderedDict[Hashable, deque[float]] = OrderedDict()
        self._last_due: OrderedDict[Hashable, float] = OrderedDict()
        self._asking: dict[str, list[Later[float]]] = {}  # of a shared budget
        self._locks = [asyncio.Lock() for _ in range(_LOCKS)]

    def spend_here(
        self, key: Hashable, window: float, limit: int, context: Context, patience: float = 0
    ) -> float:
        """Like `spend`, from this process's own budget. A wait within `patience` is booked."""
        now = context.clock.monotonic()
        keys = self._expiries
        while keys and (len(keys) > MAX_KEYS or next(iter(keys.values()))[-1] <= now):
            keys.popitem(last=False)
        expiries = keys.setdefault(key, deque())
        while expiries and expiries[0] <= now:
            expiries.popleft()
        wait = expiries[-limit] - now if len(expiries) >= limit else 0
        if wait <= patience:
            expiries.append(now + wait + window)
            keys.move_to_end(key)
        return wait

    def _refund_if_dropped(self, key: Hashable, end: StageResult) -> None:
        if isinstance(end, Drop):
            self.refund_here(key)

    def _queue_ahead(self, key: Hashable, context: Context) -> float:
        """The seconds until the last of those that were told to wait is due."""
        return (
            max(0, self._last_due.get(key, 0) - context.clock.monotonic()) if self._last_due else 0
        )

    def _join_queue(self, key: Hashable, wait: float, spacing: float, context: Context) -> float:
        """Give each a time of its own. If all came back at once, most would be sent away again."""
        now, dues = context.clock.monotonic(), self._last_due
        dues[key] = due = max(now + wait, dues.pop(key, -spacing) + spacing)
        while len(dues) > MAX_KEYS or next(iter(dues.values())) < now:
            dues.popitem(last=False)
        return due - now

    def refund_here(self, key: Hashable) -> None:
        """Undo the last `spend_here`."""
        if expiries := self._expiries.get(key):
            expiries.pop()
            if not expiries:
                del self._expiries[key]

    async def refund(self, key: str, window: float, context: Context) -> None:
        """Undo the last `spend` from a shared budget."""
        async with self._locks[hash(key) % _LOCKS]:
            while context.state and (entry := await context.state.get(f"rate/{key}")):
                spent = msgspec.json.decode(entry.value, type=list[tuple[float, int]])
                spent[-1:] = [(expiry, count - 1) for expiry, count in spent[-1:] if count > 1]
                value = msgspec.json.encode(spent)
                if await context.state.put(
                    f"rate/{key}", value, ttl=2 * window, revision=entry.revision
                ):
                    return

    async def spend(self, key: str, window: float, limit: int, context: Context) -> float:
        """Spend one of `limit` in `window` seconds. Returns 0, or else the seconds to wait.

        Workers that share state share the budget.
        """
        if not context._run.shared or context.state is None:
            return self.spend_here(key, window, limit, context)
        # One compare-and-set at a time, for all that have asked since the last.
        self._asking.setdefault(key, []).append(answer := Later[float]())
        try:
            async with self._locks[hash(key) % _LOCKS]:
                if not answer.done:
                    await self._answer_all(context.state, key, window, limit, context)
        finally:
            answer.resolve(0.0)  # If we are cancelled, nothing is to be spent for us.
        return await answer

    async def _answer_all(
        self, state: State, key: str, window: float, limit: int, context: Context
    ) -> None:
        asking = [each for each in self._asking[key] if not each.done]
        spent, wait = await _spend_shared(state, f"rate/{key}", len(asking), window, limit, context)
        for number, answer in enumerate(asking):
            answer.resolve(0.0 if number < spent else wait)
        if left := [each for each in self._asking.pop(key) if not each.done]:
            self._asking[key] = left


async def _spend_shared(
    state: State, key: str, wanted: int, window: float, limit: int, context: Context
) -> tuple[int, float]:
    """How many could be spent, and the seconds that the others must wait."""
    while True:
        entry = await state.get(key)
        now = context.clock.now_ns() / 1e9
        known = msgspec.json.decode(entry.value, type=list[tuple[float, int]]) if entry else []
        spent = [(expiry, count) for expiry, count in known if expiry > now]
        if (taken := min(wanted, limit - sum(count for _, count in spent))) <= 0:
            return 0, spent[0][0] - now
        step = window / _SLICES
        expiry = ((now + window) // step + 1) * step
        earlier = spent.pop()[1] if spent and spent[-1][0] >= expiry else 0
        spent.append((expiry, earlier + taken))
        value = msgspec.json.encode(spent)
        if await state.put(key, value, ttl=window + step, revision=entry.revision if entry else 0):
            return taken, spent[0][0] - now
