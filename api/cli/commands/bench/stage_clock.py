"""Where the time goes, with many messages in flight.

The wall time of a stage is then mostly that of other messages. So each stretch for which a stage
holds the event loop is charged to it, and split into CPU, blocking, and waiting for a core.
"""

import types
from collections import Counter
from collections.abc import Awaitable, Callable, Generator, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from inspect import isawaitable, iscoroutinefunction
from time import perf_counter, thread_time
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.cli.commands.bench.machine import queued
from stagewire.pipeline.engine import Step
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.binding import Handler
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.inbound.handler import HandlerStage
from stagewire.runtime.settings import Direction

_ALL_CPU = 50e-6  # A stretch so short is taken for CPU, as asking would cost more than it tells.


@dataclass
class Account:
    """One stage's seconds."""

    name: str
    direction: str = ""
    role: Role | None = None
    in_turn: bool = False
    is_handler: bool = False
    batch: int | None = None
    calls: int = 0
    waiting: int = 0  # calls that have not returned
    stretches: int = 0
    cpu: float = 0
    blocked: float = 0
    wall: float = 0  # from each call to its result


class StageClock:
    """With `lone`, only wall times count, and they are not corrected for a busy machine."""

    def __init__(self, *, lone: bool = False) -> None:
        self.accounts: dict[tuple[str, str], Account] = {}
        self.outside = self._current = Account("(outside stages)")  # blocked when idle
        self.keys: Counter[Hashable] = Counter()  # messages by ordering key
        self.handler_threads = 0.0  # the CPU of plain handlers
        self._lone = lone
        self._timed_handlers: dict[str, Handler] = {}
        self._lost = 0.0  # waiting for a core, or asking about that
        self._last = self._synced = self._cpu = self._queued = 0.0
        self._sync()

    @contextmanager
    def attached(self, app: Runtime, behavior: Behavior[Any]) -> Iterator[None]:
        """For an app that is about to start."""
        self._app, self._behavior, binding = app, behavior, app._binding(behavior)
        app.configure(probes=[*app.settings.probes, self._probe])
        own, binding.handlers = binding.handlers, dict(binding.all_handlers())
        for name, versions in binding.handlers.items():
            handler = versions.get(behavior.version)
            # To wrap their stages would change how these run, and count the wait for a batch.
            if handler and (handler.batch or _is_plain(handler)):
                self._timed_handlers[name] = handler
                timed = self._timed_handler(handler.function, self._account("receive", name))
                binding.handlers[name] = versions | {
                    behavior.version: handler._replace(function=timed)
                }
        stop_watching = app.watch(self._count_key)
        try:
            yield
        finally:
            binding.handlers = own
            stop_watching()

    def start(self) -> None:
        """Call it once the app runs."""
        if not self._lone:
            # Else signatures are done in batches, outside their stages or in other processes.
            self._app._running.keys.batches = False
        for each in (*self.accounts.values(), self.outside):  # The lifespan may have emitted.
            each.calls = each.stretches = 0
            each.cpu = each.blocked = each.wall = self.handler_threads = 0
        self._sync()

    @property
    def seconds(self) -> float:
        """From `start` to `stop`, without the waits for a core and the cost of timing."""
        accounts = (*self.accounts.values(), self.outside)
        return sum(each.cpu + each.blocked for each in accounts) - self.handler_threads

    def holder(self) -> str:
        """The last stage in which a message waits now."""
        return next((each.name for each in reversed(self.accounts.values()) if each.waiting), "")

    def stop(self) -> None:
        """Takes the cost of timing out of the accounts."""
        self._switch(self.outside)
        spare = StageClock(lone=True)
        idle = spare._timed(lambda: None, Account(""))
        began = thread_time()
        for _ in range(200):
            idle()
        each = (thread_time() - began) / 400
        for account in (*self.accounts.values(), self.outside):
            account.cpu = max(0, account.cpu - account.stretches * each)

    def _probe(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        if behavior.kind != self._behavior.kind:
            return steps
        timed, in_turn = [], False
        for step in steps:
            account = self._account(direction, step.name)
            in_turn = in_turn or (direction == "receive" and getattr(step.stage, "in_turn", False))
            account.role, account.in_turn = role_of(step.stage), in_turn
            account.is_handler = isinstance(step.stage, HandlerStage)
            if account.is_handler and step.name in self._timed_handlers:
                account.batch = self._timed_handlers[step.name].batch
                timed.append(step)
            else:
                timed.append(step._replace(process=self._timed(step.process, account)))
        return timed

    def _account(self, direction: str, name: str) -> Account:
        """It goes to the end, so that the accounts stand in the order of the pipelines."""
        key = (direction, name)
        self.accounts[key] = self.accounts.pop(key, Account(name, direction))
        return self.accounts[key]

    def _timed(self, function: Callable[..., Any], account: Account) -> Callable[..., Any]:
        async def finish(answer: Awaitable[Any], began: float) -> Any:
            account.waiting += 1
            try:
                return await self._charging(answer, account)
            finally:
                account.waiting -= 1
                account.wall += perf_counter() - self._lost - began

        def timed(*arguments: Any) -> Any:
            account.calls += 1
            outer = self._switch(account)
            began = self._last - self._lost
            try:
                answer = function(*arguments)
            finally:
                self._switch(outer)
            if hasattr(answer, "__await__"):
                return finish(answer, began)
            account.wall += self._last - self._lost - began
            return answer

        return timed

    def _timed_handler(self, function: Callable[..., Any], account: Account) -> Callable[..., Any]:
        timed = self._timed(function, account)

        async def on_the_loop(argument: object) -> Any:
            return await timed(argument)

        async def later(answer: Awaitable[Any]) -> Any:
            account.calls -= 1
            return await self._timed(lambda: answer, account)()

        def on_a_thread(argument: object) -> Any:
            began, cpu_before = perf_counter(), thread_time()
            try:
                return later(answer) if isawaitable(answer := function(argument)) else answer
            finally:
                cpu, wall = thread_time() - cpu_before, perf_counter() - began
                account.calls += 1
                account.cpu += cpu
                self.handler_threads += cpu
                account.wall += wall

        return on_the_loop if iscoroutinefunction(function) else on_a_thread

    @types.coroutine
    def _charging(self, answer: Awaitable[Any], account: Account) -> Generator[Any, Any, Any]:
        """Await it, and charge each stretch between two of its waits."""
        inner = answer.__await__()
        resume: Callable[[Any], Any] = inner.send
        value = None
        while True:
            outer = self._switch(account)
            try:
                waits_for = resume(value)
            except StopIteration as end:
                return end.value
            finally:
                self._switch(outer)
            try:
                resume, value = inner.send, (yield waits_for)
            except BaseException as error:
                resume, value = inner.throw, error

    def _switch(self, account: Account) -> Account:
        """Charge the stretch that ends now. Returns whose it was."""
        ended, self._current, now = self._current, account, perf_counter()
        stretch, self._last = now - self._last, now
        ended.stretches += 1
        if stretch > _ALL_CPU and not self._lone:
            cpu = thread_time()
            off_core = min(stretch, now - self._synced - (cpu - self._cpu))
            self._synced, self._cpu = now, cpu
            if off_core > _ALL_CPU:
                before = self._queued
                self._sync()
                lost = min(off_core, self._queued - before)
                self._lost += lost
                ended.blocked += off_core - lost
                stretch -= off_core
            self._last = perf_counter()
            self._lost += self._last - now
        ended.cpu += stretch
        return ended

    def _sync(self) -> None:
        self._queued, self._cpu = queued(), thread_time()
        self._last = self._synced = perf_counter()

    def _count_key(self, outcome: Outcome) -> None:
        key_of, ours = self._behavior.ordering_key, outcome.kind == self._behavior.kind
        if key_of and ours and outcome.direction == "receive" and outcome.message:
            with suppress(Exception):  # The runtime has failed the message for it.
                self.keys[key_of(outcome.message.payload)] += 1


def _is_plain(handler: Handler) -> bool:
    return not (handler.atomic or iscoroutinefunction(handler.function))
