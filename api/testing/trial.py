"""One lot of traffic, played through a behavior's real pipelines on the test network."""

import asyncio
import dataclasses
import logging
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from inspect import isawaitable
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import Panic
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail
from stagewire.runtime.app import Runtime
from stagewire.testing.hosted_app import handler_of, receive_packet
from stagewire.testing.network import Network
from stagewire.testing.recorder import ARRIVAL_HEADER, Recorder, Run
from stagewire.testing.traffic import Arrival, Traffic
from stagewire.testing.trial_nodes import IDENTITIES, addressing, arrivals_of, isolated_copy

_HANDLING = 0.001  # so that others arrive while the handler runs
_PATIENCE = 3600.0
_AFTERMATH = 1.0  # for tasks that a stage has left running
_RETRY_ROUNDS = 100


class PlannedFailure(Exception):
    """What the handler raises where the traffic says that it fails."""


class Trial:
    """Plays `traffic` when it is made, and is the record that laws judge.

    `emits` and `runs` are the passes through the senders' and the receiver's pipelines, and
    `handled` is what the handler took. That is a stand-in, unless `app` is given.
    """

    def __init__(
        self, behavior: Behavior[Any], traffic: Traffic, app: Runtime | None = None
    ) -> None:
        self.behavior = behavior
        self.traffic = traffic
        self.emits: list[Run] = []
        self.arrivals: list[Arrival] = []
        self.runs: list[Run] = []
        self.successes: list[Run] = []  # the runs whose handler succeeded, in that order
        self.unfinished = False  # retries were still due when the trial ended
        self._app = app
        _complete(self._emit())
        _complete(self._receive())

    @property
    def handled(self) -> list[Message[Any]]:
        """The messages that the handler succeeded with, in that order."""
        return [run.handled for run in self.successes if run.handled is not None]

    def replay(self, arrivals: Iterable[Arrival], *, personality: bool = True) -> "Trial":
        """What a fresh receiver makes of some of the same packets."""
        again = copy(self)
        again.arrivals = list(arrivals)
        if not personality:
            again.traffic = dataclasses.replace(self.traffic, personality=None)
        _complete(again._receive())
        return again

    async def _emit(self) -> None:
        recorder, where = Recorder(self.behavior.kind, "emit"), addressing(self.behavior)
        honest = [(n, send) for n, send in enumerate(self.traffic.sends) if send.how == "honest"]
        names = sorted({send.sender for _, send in honest})
        senders = {name: self._node(name, recorder, emitting=True) for name in names}
        packets: dict[tuple[int, int], Packet] = {}
        async with Network(*senders.values()) as network:
            for line, send in honest:
                app = senders[send.sender]
                for place in range(send.times):
                    run = recorder.begin(line)
                    self.emits.append(run)
                    with suppress(Panic, TimeoutError):
                        async with asyncio.timeout(_PATIENCE):
                            payload = deepcopy(send.payload)
                            await app.emit(
                                app.behaviors[0], payload, where["to"], subject=where["subject"]
                            )
                    if packet := _what_left(run):
                        packets[line, place] = packet
            await network.advance(_AFTERMATH)
        self.arrivals = list(arrivals_of(self.behavior, self.traffic, packets))

    async def _receive(self) -> None:
        kind = self.behavior.kind
        recorder = Recorder(kind, "receive", self.arrivals)
        self.runs, self.successes = recorder.runs, []
        app = self._node("receiver", recorder, emitting=False)
        app.on(app.behaviors[0])(self._handler(recorder))
        for name in ("alice", "bob"):
            app.trust(IDENTITIES[name].id, IDENTITIES[name].public_key, name=name)

        async def arrive(number: int, arrival: Arrival) -> None:
            recorder.begin(arrival.line, arrival)
            headers = arrival.packet.headers | {ARRIVAL_HEADER: str(number)}
            with suppress(Panic):
                await receive_packet(
                    app, kind, msgspec.structs.replace(arrival.packet, headers=headers)
                )

        async with Network(app, *([self._app] if self._app else [])) as network:
            tasks = []
            for number, arrival in enumerate(self.arrivals):
                if (wait := arrival.at - network.clock.monotonic()) > 0:
                    await network.advance(wait)
                tasks.append(asyncio.create_task(arrive(number, arrival)))
            with suppress(TimeoutError):  # A run that is stuck shows as one with no outcome.
                await asyncio.wait_for(asyncio.gather(*tasks), _PATIENCE)
                self.unfinished = not await _finish_retries(network, app, kind)

    def _node(self, name: str, recorder: Recorder, *, emitting: bool) -> Runtime:
        app = Runtime(
            name,
            [isolated_copy(self.behavior, self._app, emitting=emitting)],
            seed=IDENTITIES[name].seed,
            probes=[recorder.probe],
            personality=self.traffic.personality,
            gossip_interval=_PATIENCE,
        )
        app.watch(recorder.watch)
        return app

    def _handler(self, recorder: Recorder) -> Callable[[Message[Any]], object]:
        own = self._app and handler_of(self._app, self.behavior)
        failed: set[tuple[int, int]] = set()

        async def handle(message: Message[Any]) -> object:
            run = recorder.current
            await asyncio.sleep(_HANDLING)
            if run.arrival and run.arrival.fails and run.arrival.message not in failed:
                failed.add(run.arrival.message)
                raise PlannedFailure
            answer = own(message) if own else None
            answer = await answer if isawaitable(answer) else answer
            if isinstance(answer, Drop | Fail):
                return answer
            run.handled = message
            self.successes.append(run)
            return None

        return handle


def _what_left(run: Run) -> Packet | None:
    if left := run.did("sent") or run.did("spread"):
        return left[0].packet
    passed = run.outcome is not None and isinstance(run.outcome.result, Continue)
    return run.context._run.last_packet if passed and run.context else None


async def _finish_retries(network: Network, app: Runtime, kind: str) -> bool:
    for _ in range(_RETRY_ROUNDS):
        await network.advance(_AFTERMATH)
        await network.settle(_PATIENCE)
        if (due := app.ledger.work.next_due_ns(("receive", kind))) is None:
            return True
        await network.advance(max(0, due - network.clock.now_ns()) / 1e9)
    return False


def _complete(work: Coroutine[Any, Any, None]) -> None:
    """Run on a loop of our own, whether or not the caller is in one."""

    def run() -> None:
        runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)
        with _quiet(), suppress(Panic), runner:
            runner.run(work)

    if asyncio._get_running_loop() is None:
        run()
    else:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(run).result()


@contextmanager
def _quiet() -> Iterator[None]:
    log = logging.getLogger("stagewire")
    was, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was
