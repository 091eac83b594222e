"""One scenario, played through the real apps on the test network, from a fresh state."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from copy import deepcopy
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from math import log
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import due_ns
from stagewire.pipeline.errors import ConfigError, Panic, StagewireError, describe
from stagewire.pipeline.message import IDENTITY_HEADER, Message
from stagewire.pipeline.results import Continue, Drop, Fail
from stagewire.pipeline.run import current_run
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.binding import Handler
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.support.lockstep import Lockstep
from stagewire.testing.network.network import Network
from stagewire.testing.payloads.addressing import addressed
from stagewire.testing.service.apps_under_test import AppsUnderTest
from stagewire.testing.service.handler_runs import HandlerRun, Point, in_brief, stepped
from stagewire.testing.service.scenario import Input, Mishap, Scenario, Site
from stagewire.testing.trial.event_loop import complete
from stagewire.testing.trial.nodes import IDENTITIES
from stagewire.testing.user_code.scratch_database import scratch_databases
from stagewire.testing.user_code.state_reading import State

_PATIENCE = 600.0
_SLOW = 0.25  # Others overtake it in that time, and no first retry is due yet.
_CUT = 30.0  # longer than an `ack_wait`
_AFTERMATH = 1.0  # for tasks that a handler has left running
_ANOTHER_DAY = 90_061.5
_LONGEST_DELAY = 10.0  # Longer ones are shortened, and keep their order.
_MOST_MESSAGES, _MOST_REPEATS = 1500, 25
LONGEST_CHAIN = 250

_running: ContextVar[HandlerRun | None] = ContextVar("running", default=None)


class ConnectionLost(ConnectionError):
    """What a handler gets from an `await` that is to fail."""


class Play:
    """Runs when it is made. Each `variant` has keys, luck and a time of its own."""

    def __init__(self, service: AppsUnderTest, scenario: Scenario, variant: int = 0) -> None:
        self.service, self.scenario = service, scenario
        self.runs: list[HandlerRun] = []
        self.events: list[tuple[float, str]] = []
        self.outcomes: list[Outcome] = []  # of receiving
        self.numbers: dict[str, int] = {}  # of the inputs, by their `message.id`
        self.before: State = {}
        self.after: State = {}
        self.struck: HandlerRun | None = None  # by the fault
        self.overlapped = self.unfinished = False
        self.forgot = False  # A restart has made some state anew, as a lifespan may.
        self.runaway: HandlerRun | None = None  # the run at which a flood was cut off
        self.stuck: list[tuple[HandlerRun, str]] = []
        self.violated: tuple[Callable[[], object], str] | None = None  # an invariant, and how
        self._left: dict[str, dict[str, object]] = {}  # payloads by kind and identity
        self._buckets: dict[str, Runtime] = {}  # each with an app that has opened it
        self._causes: dict[object, HandlerRun] = {}  # by kind, and by kind and payload
        self._counts: Counter[Site] = Counter()
        self._coming_again: set[tuple[str, str, str]] = set()
        self._tasks: list[asyncio.Task[None]] = []
        self._emits, self._began, self._due, self._is_over = 0, 0.0, 0.0, False
        self._variables = copy_context()  # A restart must not inherit those of the run it strikes.
        complete(self._play(variant))

    async def _play(self, variant: int) -> None:
        service, inputs = self.service, self.scenario.inputs
        self._apps = {app.name: app for app in service.apps}
        self._turn = asyncio.Lock() if self.scenario.exclusive else nullcontext()
        service.memory.restore()
        async with AsyncExitStack() as stack:
            tables = await stack.enter_async_context(scratch_databases(service.apps))
            for each in service.outside:
                await _called(each.put_back)
            jobs = [stack.enter_context(self._watched(app)) for app in service.apps]
            self._network = network = await stack.enter_async_context(Network(seed=variant))
            for stage, stand_in in service.stand_ins.items():
                network.replace(stage, stand_in)
            await network.advance(variant * _ANOTHER_DAY)
            stack.push_async_callback(self._end)
            try:
                await network.start(*service.apps)
            except Exception as error:
                raise ConfigError(f"{service.name} does not start: {describe(error)}") from error
            senders = self._senders()
            await network.start(*senders.values())
            await self._settle()
            self._began, self.before = self._now, await self._read(tables())

            for at, sent in enumerate(inputs):
                self._spawn(self._send(sent, senders[sent.behavior.version]))
                if not (self.scenario.together and at == len(inputs) - 2):
                    await self._settle(retries=self.scenario.has_trouble)
            await self._settle(retries=True, delays=True)
            for job in (job for each in jobs for job in each):
                self._spawn(self._run_job(job))
                await self._settle(retries=True, delays=True)
            await network.advance(_AFTERMATH)
            await self._settle(retries=True, delays=True)

            self.stuck = [(r, r.stuck_at) for r in self.runs if r.stuck_at and not r.has_ended]
            self.after = await self._read(tables())
            if not (self.unfinished or self.forgot):
                await self._try_invariants()

    def _senders(self) -> dict[int, Runtime]:
        """An app sends one version of a kind, so there is a sender for each version."""
        sent = dict.fromkeys(each.behavior for each in self.scenario.inputs)
        senders = {}
        for version in sorted({behavior.version for behavior in sent}):
            own = [behavior for behavior in sent if behavior.version == version]
            seed = IDENTITIES["alice"].seed
            senders[version] = Runtime("outside", own, listen=False, seed=seed)
        return senders

    async def _send(self, sent: Input, sender: Runtime) -> None:
        behavior, via = sent.behavior, sent.behavior.transport
        self._note(f"message {sent.number} is sent: {behavior.kind} {sent.payload!r:.200}")
        names = dict.fromkeys(s.app for s, _ in self.service.handlers if s.kind == behavior.kind)
        takers = [self._apps[name] for name in names]
        if behavior.local:
            sender = takers[0]
        to = takers[0].id if via and Ability.ONE_PEER in via.abilities else None
        subject, name = addressed(behavior, sent.payload), f"message-{sent.number}"
        result = await Runtime.emit(
            sender, behavior, deepcopy(sent.payload), to, subject=subject, id=name
        )
        if not isinstance(result, Continue):
            self._note(f"message {sent.number} is {ending(result)}")
        elif via is None and not behavior.local:
            for app in takers:
                with suppress(Panic):
                    await app.receive(result.message.raw, behavior, headers=result.message.headers)

    async def _settle(self, *, retries: bool = False, delays: bool = False) -> None:
        began, step = self._now, 0.001
        while not self.unfinished:
            await self._network.clock.idle()
            for task in [task for task in self._tasks if task.done()]:
                self._tasks.remove(task)
                task.result()
            waits = (retries and self._coming_again) or (delays and self._now <= self._due)
            if not (waits or self._tasks or self._network._busy):
                return
            self.unfinished |= self._now > max(began, self._due) + _PATIENCE
            await asyncio.sleep(step := step * 1.3)

    async def _end(self) -> None:
        self._is_over = True
        for task in self._tasks:
            task.cancel()
        for app in list(self._network._hosted):
            await self._network.crash(app)

    async def _read(self, tables: list[tuple[str, object]]) -> State:
        outside = [(each.name, await _called(each.read)) for each in self.service.outside]
        for name, app in self._buckets.items():
            with suppress(StagewireError):  # Its app has stopped, or has destroyed it.
                entries = await (await Runtime.bucket(app, name)).entries()
                outside.append((f"bucket {name}", {k: each.value for k, each in entries.items()}))
        left = [(f"emitted {kind}", list(each.values())) for kind, each in self._left.items()]
        return self.service.reader.read([*tables, *outside, *left])

    async def _try_invariants(self) -> None:
        for invariant in self.service.invariants:
            try:
                if await _called(invariant) is False:
                    raise AssertionError("It returned False")
            except Exception as error:
                said = str(error) if isinstance(error, AssertionError) else describe(error)
                self.violated = invariant, said or "An assert in it failed"
                return

    async def _run_job(self, job: Callable[[], object]) -> None:
        try:
            await _called(job if iscoroutinefunction(job) else partial(Lockstep().run, job))
        except Exception as error:
            self._note(f"a repeating job raises {describe(error)}")

    @contextmanager
    def _watched(self, app: Runtime) -> Iterator[list[Callable[[], object]]]:
        """Gives the app's repeating jobs, which run once at the end and not by the clock."""
        own = {binding: binding.handlers for binding in app._bindings.values()}
        ticks, app._ticks = app._ticks, {}
        for binding in own:
            binding.handlers = {
                name: {
                    version: self._wrapped(Site(app.name, binding.behavior.kind, name), version, h)
                    for version, h in versions.items()
                }
                for name, versions in binding.all_handlers().items()
            }
        watching: dict[str, Any]
        watching = {"emit": self._emit, "emit_many": self._emit_many, "bucket": self._bucket}
        vars(app).update({name: partial(method, app) for name, method in watching.items()})
        unwatch = app.watch(partial(self._note_outcome, app))
        try:
            yield [each.job for each in ticks.values()]
        finally:
            unwatch()
            for name in watching:
                del vars(app)[name]
            app._ticks = ticks
            for binding, handlers in own.items():
                binding.handlers = handlers

    def _wrapped(self, site: Site, version: int, handler: Handler) -> Handler:
        function: Callable[..., Any] = handler.function

        async def call(taken: Any, *session: object) -> Any:
            async with self._turn:
                with self._recorded(site, version, taken) as run:
                    await self._reach(run, Point("start"))
                    work = partial(function, taken, *session)
                    answer = work() if iscoroutinefunction(function) else Lockstep().run(work)
                    while isawaitable(answer):
                        answer = await stepped(run, answer, self._reach)
                    await self._reach(run, Point("end"))
                    return answer

        async def call_with_session(taken: Any, session: object) -> Any:
            return await call(taken, session)

        def call_plainly(taken: Any, session: object) -> Any:
            with self._recorded(site, version, taken):
                return function(taken, session)

        if not handler.takes_session:
            return handler._replace(function=call)
        if not iscoroutinefunction(function):  # Its session is a plain one, tied to its thread.
            return handler._replace(function=call_plainly)
        return handler._replace(function=call_with_session)

    @contextmanager
    def _recorded(self, site: Site, version: int, taken: Any) -> Iterator[HandlerRun]:
        messages: list[Message[Any]] = taken if isinstance(taken, list) else [taken]
        as_sent = (now.message if (now := current_run.get()) else None) or messages[0]
        payload, service = repr(as_sent.payload), self.service
        numbers = [self._number_of(each) for each in messages]
        cause = None if numbers[0] else self._causes.get((site.kind, payload))
        cause = cause or (None if numbers[0] else self._causes.get(site.kind))
        run = HandlerRun(
            site,
            nth=self._counts[site],
            title=service.title(site, version),
            function=service.handlers[site, version],
            ids=[each.id for each in messages],
            payload=payload,
            cause=cause,
            input=cause.input if cause else numbers[0],
        )
        self._counts[site] += 1
        self.overlapped |= any(not each.has_ended for each in self.runs[-20:])
        self.runs.append(run)
        what = f"message {' and '.join(map(str, numbers))}" if all(numbers) else f"{payload:.200}"
        self._note(f"{run.title} starts on {what}", run)
        outer = _running.set(run)
        try:
            yield run
            self._note(f"{run.title} returns", run)
        except Exception as error:
            run.error = error
            self._note(f"{run.title} raises {in_brief(error)}", run)
            raise
        finally:
            run.has_ended = not self._is_over
            with suppress(ValueError):  # The collector closes a coroutine in another context.
                _running.reset(outer)

    def _number_of(self, message: Message[Any]) -> int | None:
        """Not every wire says who sent it, so an input is known by its kind and payload."""
        if message.id not in self.numbers:
            as_sent = (now.message if (now := current_run.get()) else None) or message
            own = [e for e in self.scenario.inputs if e.behavior.kind == message.kind]
            own = [e for e in own if e.number not in self.numbers.values()]
            if message.from_name == "outside" or message.kind not in self._causes:
                fitting = (e for e in own if e.payload in (message.payload, as_sent.payload))
                if (found := next(fitting, own[0] if own else None)) is not None:
                    self.numbers[message.id] = found.number
        return self.numbers.get(message.id)

    async def _emit(self, app: Runtime, behavior: Any, payload: Any, *to: Any, **how: Any) -> Any:
        if (delay := how.get("delay")) is not None:
            clock = self._network.clock
            wait = (due_ns(delay, clock) - clock.now_ns()) / 1e9
            if wait > _LONGEST_DELAY:
                how["delay"] = wait = _LONGEST_DELAY + log(1 + wait - _LONGEST_DELAY)
            self._due = max(self._due, self._now + wait + _AFTERMATH)
        await self._before_emit(behavior, repr(payload), "" if delay is None else ", with a delay")
        return await Runtime.emit(app, behavior, payload, *to, **how)

    async def _emit_many(self, app: Runtime, behavior: Any, *more: Any, **how: Any) -> Any:
        await self._before_emit(behavior, "messages", "")
        return await Runtime.emit_many(app, behavior, *more, **how)

    async def _bucket(self, app: Runtime, name: str, **config: Any) -> Any:
        self._buckets[name] = app
        return await Runtime.bucket(app, name, **config)

    async def _before_emit(self, behavior: Behavior[Any], payload: str, when: str) -> None:
        if (run := _running.get()) is None or not isinstance(behavior, Behavior):
            return
        kind, chain = behavior.kind, run.chain()
        self._emits += 1
        repeats = sum((each.site, each.payload) == (run.site, run.payload) for each in chain)
        if self._emits > _MOST_MESSAGES or repeats > _MOST_REPEATS or len(chain) > LONGEST_CHAIN:
            self.runaway, self.unfinished = self.runaway or run, True
            await asyncio.Event().wait()
        await self._reach(run, Point("emit", kind))
        self._causes[kind] = self._causes[kind, payload] = run
        run.emitted.append(kind)
        self._note(f"{run.title} emits {kind} {payload:.200}{when}", run)

    async def _reach(self, run: HandlerRun, point: Point) -> None:
        run.points.append(point)
        fault = self.scenario.fault
        if fault and fault[1:] == (run.site, run.nth, len(run.points) - 1):
            self.struck = run
            await self._strike(fault.mishap, run, point)

    async def _strike(self, mishap: Mishap, run: HandlerRun, point: Point) -> None:
        app, network = self._apps[run.site.app], self._network
        where = {
            "start": f"as {run.title} starts",
            "wait": f"at {point.where}",
            "emit": f"before {run.title} emits {point.where}",
            "end": f"after {run.title} has done its work, and before the ack",
        }[point.at]

        async def come_back() -> None:
            if mishap == "cut":
                await asyncio.sleep(_CUT)
                network.heal()
            else:
                held = self.service.reader.read()
                await (network.crash if mishap == "crash" else network.stop)(app)
                await network.start(app)
                left = self.service.reader.read()
                anew = any(v != left.get(k) == self.before.get(k) for k, v in held.items())
                self.forgot = anew and bool(app.settings.lifespan or app._services)
            self._note(f"{app.name} is back")

        if mishap == "slow":
            self._note(f"there is a wait of {_SLOW:g} s {where}", run)
            return await asyncio.sleep(_SLOW)
        if mishap == "fail":
            self._note(f"a connection is lost {where}", run)
            raise ConnectionLost("as the check had planned")
        did = {"crash": "crashes", "cut": "is cut off", "restart": "is told to restart"}[mishap]
        self._note(f"{app.name} {did} {where}")
        self._spawn(come_back())
        if mishap == "cut":
            network.partition(app)
        elif mishap == "crash":
            for each in (each for each in self.runs if each.site.app == app.name):
                each.is_dead = not each.has_ended
                if each.is_dead and self.service.is_streamed(each.site.kind):
                    self._coming_again |= {(app.name, each.site.kind, id) for id in each.ids}
            await asyncio.Event().wait()
        return None

    def _note_outcome(self, app: Runtime, outcome: Outcome) -> None:
        if (message := outcome.message) is None or self._is_over:
            return
        if outcome.direction == "emit":
            has_left = outcome.status == "ok" or outcome.reason == "duplicate_id"
            if (
                has_left
                and outcome.kind in self.service.behaviors.keys() - self.service.handled_kinds
            ):
                identity = message.headers.get(IDENTITY_HEADER) or message.id
                self._left.setdefault(outcome.kind, {}).setdefault(identity, message.payload)
            return
        self.outcomes.append(outcome)
        key = (app.name, outcome.kind, message.id)
        (self._coming_again.add if outcome.status == "retrying" else self._coming_again.discard)(
            key
        )
        if outcome.status not in ("ok", "retrying") and not isinstance(outcome.result, Continue):
            number = self._number_of(message)
            name = f"message {number}" if number else outcome.kind
            dead = ", and is a dead letter" * (outcome.status == "dead_lettered")
            self._note(f"{name} is {ending(outcome.result)}{dead}")

    def _note(self, text: str, run: HandlerRun | None = None) -> None:
        who = f"{run.site.app}: " if run and len(self._apps) > 1 else ""
        if not self._is_over:
            self.events.append((self._now - self._began, who + text))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(
            asyncio.get_running_loop().create_task(work, context=self._variables.copy())
        )

    @property
    def _now(self) -> float:
        return self._network.clock.monotonic()


def ending(result: Drop | Fail) -> str:
    did = "dropped by" if isinstance(result, Drop) else "given up at"
    return f"{did} {result.stage} ({result.reason})"


async def _called(function: Callable[[], Awaitable[object] | object]) -> object:
    answer = function()
    while isawaitable(answer):
        answer = await answer
    return answer
