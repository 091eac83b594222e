"""One side of a trial: messages put through fresh nodes on the test network."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import Panic
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime
from stagewire.runtime.settings import Direction
from stagewire.runtime.support.lockstep import Lockstep
from stagewire.testing.network.hosted_app import receive_packet
from stagewire.testing.network.network import Network
from stagewire.testing.trial.behavior_under_test import PlannedFailure, Subject
from stagewire.testing.trial.event_loop import complete
from stagewire.testing.trial.nodes import IDENTITIES, addressing
from stagewire.testing.trial.recorder import ARRIVAL_HEADER, Recorder, Run
from stagewire.testing.trial.slow_stages import failing_at_its_first_wait
from stagewire.testing.trial.traffic import Arrival, Traffic
from stagewire.testing.user_code.reachable_code import is_built_in
from stagewire.testing.user_code.state_reading import State

_HANDLING = 0.001  # so that others arrive while the handler runs
_PATIENCE = 3600.0  # A run is stuck when none has ended for so long.
_AFTERMATH = 1.0  # for tasks that a stage has left running
_RETRY_ROUNDS = 100
_NONE: Any = object()  # the answer where no real handler has run
_MOST_EMITS = 500  # by real handlers, which may set each other off without end
_RUNS_A_MESSAGE = 12  # More, as behind an open circuit, only use up the time.


class Simulation:
    """Runs when it is made.

    in_line   each message waits until the one before it has ended
    on_time   stages read the clock as if no message had waited, for its turn or for a retry
    """

    def __init__(
        self,
        subject: Subject,
        side: Direction,
        traffic: Traffic,
        arrivals: Iterable[Arrival],
        *,
        in_line: bool = False,
        on_time: bool = False,
    ) -> None:
        self.subject, self.side, self.traffic = subject, side, traffic
        self.arrivals = list(arrivals)
        self.unfinished = False  # retries were still due when it ended
        self._in_line, self._on_time = in_line, on_time
        self._recorder = Recorder(subject, side, traffic, self.arrivals, on_time=on_time)
        self.runs, self.successes = self._recorder.runs, self._recorder.successes
        self.other_emits = self._recorder.other_emits
        self.written: State = {}  # what the stages have left outside the messages
        self._stages: dict[str, object] = {}  # its copies of the user's
        if self.arrivals:
            subject.state.restore()
            complete(self._emit() if side == "emit" else self._receive())
            self.unfinished |= self._recorder.forget_held_runs()
            if subject.reads_state:
                self.written = subject.reader.read(self._stages.items())

    def of(self, arrivals: Iterable[Arrival], **how: bool) -> "Simulation":
        """What fresh nodes make of other arrivals."""
        return Simulation(self.subject, self.side, self.traffic, arrivals, **how)

    def again(self) -> "Simulation":
        return self.of(self.arrivals, in_line=self._in_line, on_time=self._on_time)

    async def _emit(self) -> None:
        behavior, target = self.subject.behavior, self.subject.target
        senders = {
            name: self._node(name) for name in sorted({a.send.sender for a in self.arrivals})
        }
        to = addressing(behavior)["to"]

        async def emit(_: int, arrival: Arrival) -> None:
            send, (line, place) = arrival.send, arrival.message
            app, number = senders[send.sender], line * 10_000 + place
            payload, subject, headers = target.outgoing(
                behavior, deepcopy(send.payload), number, send.sender
            )
            self._recorder.begin(arrival)
            await app.emit(app.behaviors[0], payload, to, subject=subject, headers=headers)

        self._in_line = self._in_line or not self.subject.own("emit")
        async with Network(*senders.values()) as network:
            await self._feed(network, emit)
            await network.advance(_AFTERMATH)

    async def _receive(self) -> None:
        kind = self.subject.behavior.kind

        async def arrive(number: int, arrival: Arrival) -> None:
            self._recorder.begin(arrival, str(number))
            headers = arrival.packet.headers | {ARRIVAL_HEADER: str(number)}
            packet = msgspec.structs.replace(arrival.packet, headers=headers)
            await receive_packet(app, kind, packet)

        with self._receiver() as app, self._beside() as beside:
            async with Network(app, *beside) as network:
                if await self._feed(network, arrive):
                    with suppress(TimeoutError):
                        self.unfinished = not await self._finish_retries(network, app)

    async def _feed(
        self, network: Network, start: Callable[[int, Arrival], Awaitable[None]]
    ) -> bool:
        """Start each at its time. Returns whether all have ended."""

        async def run(number: int, arrival: Arrival) -> None:
            with suppress(Panic):
                await start(number, arrival)

        tasks: list[asyncio.Task[None]] = []
        for number, arrival in enumerate(self.arrivals):
            while (wait := arrival.at - network.clock.monotonic()) > 1e-7 and not self._is_spent:
                await network.advance(min(wait, _PATIENCE / 20))
            if self._is_spent:
                self.unfinished = True
                break
            tasks.append(asyncio.create_task(run(number, arrival)))
            if self._in_line and not (await asyncio.wait(tasks[-1:], timeout=_PATIENCE))[0]:
                break
        left = set(tasks)
        while left:
            await network.advance(0)
            done, left = await asyncio.wait(left, timeout=_PATIENCE)
            for task in done:
                task.result()
            if not done:  # A run that is stuck shows as one with no outcome.
                for task in left:
                    task.cancel()
                await asyncio.wait(left, timeout=_PATIENCE)
                return False
        return not self.unfinished

    @property
    def _is_spent(self) -> bool:
        return len(self.runs) > _RUNS_A_MESSAGE * (len(self.arrivals) + 20)

    async def _finish_retries(self, network: Network, app: Runtime) -> bool:
        for _ in range(_RETRY_ROUNDS):
            await network.advance(_AFTERMATH)
            await network.settle(_PATIENCE)
            due = app.ledger.work.next_due_ns(("receive", self.subject.behavior.kind))
            if due is None or self._is_spent:
                return due is None
            await network.advance(max(0, due - network.clock.now_ns()) / 1e9)
        return False

    @contextmanager
    def _receiver(self) -> Iterator[Runtime]:
        subject = self.subject
        if subject.target.whole:
            with TemporaryDirectory(prefix="stagewire-") as scratch:
                app = subject.target.fresh(Path(scratch), handlers=subject.handlers)
                subject.within(app)
                app.configure(probes=[self._recorder.probe]).watch(self._recorder.watch)
                yield app
            return
        app = self._node("receiver")
        app.on(app.behaviors[0])(self._handle)
        for name in ("alice", "bob"):
            app.trust(IDENTITIES[name].id, IDENTITIES[name].public_key, name=name)
        yield app

    @contextmanager
    def _beside(self) -> Iterator[list[Runtime]]:
        """The user's own app, where its handlers need it to emit through."""
        app, emits = self.subject.target.app, count()
        if not self.subject.handlers or self.subject.target.whole:
            yield []
            return

        def fuse(message: Message[Any], context: object) -> StageResult:
            return Continue(message) if next(emits) < _MOST_EMITS else Drop("too_many_emits")

        def probe(_: object, direction: Direction, steps: Sequence[Step]) -> Sequence[Step]:
            return [Step("<fuse>", fuse, fuse), *steps] if direction == "emit" else steps

        own = app.settings.probes
        try:
            yield [app.configure(probes=[*own, probe])]
        finally:
            app.configure(probes=own)

    def _node(self, name: str) -> Runtime:
        double = self.subject.double(self.side)
        own = (stage for stage in getattr(double, self.side) if not is_built_in(stage))
        self._stages |= {f"{name_of(stage)} at {name}": stage for stage in own}
        app = Runtime(
            name,
            [double],
            seed=IDENTITIES[name].seed,
            probes=[self._recorder.probe],
            personality=self.traffic.personality,
            gossip_interval=_PATIENCE,
        )
        app.watch(self._recorder.watch)
        return app

    async def _handle(self, message: Message[Any]) -> object:
        run = self._recorder.current
        assert run is not None
        await asyncio.sleep(_HANDLING)
        answer = await self._run_own_handlers(run, message) if self.subject.handlers else _NONE
        if answer is _NONE and self._recorder.is_to_fail(run, "handler"):
            raise PlannedFailure
        if isinstance(answer, Drop | Fail):
            return answer
        run.handled = message
        self.successes.append(run)
        return None

    async def _run_own_handlers(self, run: Run, message: Message[Any]) -> object:
        """A planned failure strikes at a wait, so that the handler's `finally` runs."""
        binding, answer = self.subject.target.app._binding(self.subject.behavior), _NONE
        for versions in binding.all_handlers().values():
            if (handler := versions.get(message.version)) is None:
                continue
            work = partial(handler.function, [message] if handler.batch else message)
            answer = work() if iscoroutinefunction(handler.function) else await Lockstep().run(work)
            while isawaitable(answer):
                is_to_fail = partial(self._recorder.is_to_fail, run, "handler")
                answer = await failing_at_its_first_wait(answer, is_to_fail, PlannedFailure)
            answer = answer[0] if handler.batch and isinstance(answer, list) and answer else answer
            if isinstance(answer, Drop) or (isinstance(answer, Fail) and not answer.kept):
                return answer
            answer = None
        return answer
