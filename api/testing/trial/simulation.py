"""One side of a trial: messages put through fresh nodes on the test network."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import deepcopy
from inspect import isawaitable
from math import inf, nextafter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from stagewire.pipeline.errors import Panic
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.app import Runtime
from stagewire.runtime.settings import Direction
from stagewire.testing.network.hosted_app import handler_of, receive_packet
from stagewire.testing.network.network import Network
from stagewire.testing.trial.behavior_under_test import PlannedFailure, Subject
from stagewire.testing.trial.nodes import IDENTITIES, addressing
from stagewire.testing.trial.recorder import ARRIVAL_HEADER, Recorder
from stagewire.testing.trial.traffic import Arrival, Traffic

_HANDLING = 0.001  # so that others arrive while the handler runs
_PATIENCE = 3600.0  # A run is stuck when none has ended for so long.
_AFTERMATH = 1.0  # for tasks that a stage has left running
_RETRY_ROUNDS = 100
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
        if self.arrivals:
            subject.state.restore()
            _complete(self._emit() if side == "emit" else self._receive())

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
        subject, kind = self.subject, self.subject.behavior.kind

        async def arrive(number: int, arrival: Arrival) -> None:
            self._recorder.begin(arrival, str(number))
            headers = arrival.packet.headers | {ARRIVAL_HEADER: str(number)}
            packet = msgspec.structs.replace(arrival.packet, headers=headers)
            await receive_packet(app, kind, packet)

        with self._receiver() as app:
            beside = [subject.target.app] if subject.handlers and not subject.target.whole else []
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

    def _node(self, name: str) -> Runtime:
        app = Runtime(
            name,
            [self.subject.double(self.side)],
            seed=IDENTITIES[name].seed,
            probes=[self._recorder.probe],
            personality=self.traffic.personality,
            gossip_interval=_PATIENCE,
        )
        app.watch(self._recorder.watch)
        return app

    async def _handle(self, message: Message[Any]) -> object:
        subject, run = self.subject, self._recorder.current
        assert run is not None
        await asyncio.sleep(_HANDLING)
        if self._recorder.is_to_fail(run, "handler"):
            raise PlannedFailure
        own = handler_of(subject.target.app, subject.behavior) if subject.handlers else None
        answer = own(message) if own else None
        answer = await answer if isawaitable(answer) else answer
        if isinstance(answer, Drop | Fail):
            return answer
        run.handled = message
        self.successes.append(run)
        return None


class _OrderlyLoop(asyncio.SelectorEventLoop):
    """Timers that fall due together run in the order in which they were set."""

    def __init__(self) -> None:
        super().__init__()
        self._latest: dict[float, float] = {}

    def call_at(self, when: float, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        after = self._latest.get(when)
        self._latest[when] = when if after is None else nextafter(after, inf)
        return super().call_at(self._latest[when], *args, **options)


def _complete(work: Coroutine[Any, Any, None]) -> None:
    """Run on a loop of our own, whether or not the caller is in one."""

    def run() -> None:
        runner = asyncio.Runner(loop_factory=_OrderlyLoop)
        with _quiet(), suppress(Panic), runner:
            runner.run(work)

    if asyncio._get_running_loop() is None:
        run()
    else:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(run).result()


@contextmanager
def _quiet() -> Iterator[None]:
    was = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(was)
