"""One lot of traffic, put through a behavior's real pipelines on the test network."""

import dataclasses
from collections.abc import Iterable
from copy import copy
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Continue
from stagewire.runtime.app import Runtime
from stagewire.testing.trial.behavior_under_test import Subject
from stagewire.testing.trial.nodes import arrivals_of
from stagewire.testing.trial.recorder import Run
from stagewire.testing.trial.simulation import Simulation
from stagewire.testing.trial.traffic import Arrival, Traffic


class Trial:
    """Runs `traffic` when it is made, and is the record that laws judge.

    `emits` and `runs` are the passes through the senders' and the receiver's pipelines, and
    `handled` is what the handler took. That is a stand-in, unless `app` is given.
    """

    arrivals: list[Arrival]  # the packets that reached the receiver
    runs: list[Run]  # their passes through its pipeline
    successes: list[Run]  # the runs whose handler succeeded, in that order
    unfinished: bool  # retries were still due when the trial ended

    def __init__(
        self, behavior: Behavior[Any] | Subject, traffic: Traffic, app: Runtime | None = None
    ) -> None:
        subject = behavior if isinstance(behavior, Subject) else Subject(behavior, app)
        self.behavior: Behavior[Any] = subject.behavior  # what was tried
        self.traffic = traffic  # what was sent
        honest = (
            Arrival(line, send, at, Packet(b""), (line, place))
            for line, place, send, at in traffic._timed()
            if send.how == "honest"
        )
        self._sending = Simulation(subject, "emit", traffic, honest)
        self.emits: list[Run] = self._sending.runs  # the passes through the senders' pipelines
        packets = {run.key: packet for run in self.emits if (packet := _what_left(run))}
        self._receive(subject, arrivals_of(self.behavior, traffic, packets))

    @property
    def handled(self) -> list[Message[Any]]:
        """The messages that the handler succeeded with, in that order."""
        return [run.handled for run in self.successes if run.handled is not None]

    def replay(self, arrivals: Iterable[Arrival], *, personality: bool = True) -> "Trial":
        """What a fresh receiver makes of some of the same packets."""
        again = copy(self)
        if not personality:
            again.traffic = dataclasses.replace(self.traffic, personality=None)
        again._receive(self._subject, arrivals)
        return again

    def _received_by(self, subject: Subject) -> "Trial":
        """The same packets, through another order of the receiving stages."""
        again = copy(self)
        again.behavior = subject.behavior
        again._receive(subject, self.arrivals)
        return again

    def _receive(self, subject: Subject, arrivals: Iterable[Arrival]) -> None:
        self._subject = subject
        self._receiving = sim = Simulation(subject, "receive", self.traffic, arrivals)
        self.arrivals, self.runs, self.successes = sim.arrivals, sim.runs, sim.successes
        self.unfinished = sim.unfinished


def _what_left(run: Run) -> Packet | None:
    if left := run.did("sent") or run.did("spread"):
        return left[0].packet
    passed = run.outcome is not None and isinstance(run.outcome.result, Continue)
    return run.context._run.last_packet if passed and run.context else None
