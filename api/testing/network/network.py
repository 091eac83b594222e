"""Real runtimes on a network in memory, whose time and faults belong to the test."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from hashlib import sha256
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail
from stagewire.pipeline.stage import StageLike
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.transports.base import Transport
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.testing.network.clock import VirtualClock
from stagewire.testing.network.faults import Courier, Faults
from stagewire.testing.network.hosted_app import HostedApp
from stagewire.testing.network.jetstream import JetStream
from stagewire.testing.network.links import Cable, FaultyMesh, Link
from stagewire.testing.network.mqtt_broker import MQTTBroker
from stagewire.testing.network.mqtt_link import MQTTLink
from stagewire.testing.network.nats_link import NATSLink
from stagewire.testing.network.nats_server import NATSServer
from stagewire.testing.network.real_io import RealSockets
from stagewire.testing.network.stand_ins import check_stand_ins, replaced

T = TypeVar("T")

_LEAST_STEP = 0.001


class _Transports(dict[str, Transport]):
    """Has a stand-in for whichever transport is asked for. JetStream runs on that for NATS."""

    def __init__(self, make: Callable[[str], Transport]) -> None:
        super().__init__(nats=make("nats"))
        self._make = make

    def get(self, name: str, default: object = None) -> Transport | None:  # type: ignore[override]
        if name not in self and name != "jetstream":
            self[name] = self._make(name)
        return super().get(name)


class Network:
    """Use as `async with Network(app, other) as network:`. The same `seed` gives the same run.

    Inside, time jumps ahead whenever all tasks wait for it. With `strict`, an `assert` that fails
    in a handler or a stage is raised again by the next `settle` or `advance`, or at the end.
    With `real_io`, time stands still while a real socket is waited for, such as a database's.
    """

    def __init__(
        self,
        *apps: Runtime,
        seed: int = 0,
        faults: Faults | None = None,
        strict: bool = False,
        real_io: bool = False,
    ) -> None:
        self.seed = seed
        self.strict = strict  # It can be set at any time.
        self._failed_asserts: list[AssertionError] = []
        self._stand_ins: dict[object, StageLike] = {}
        self.clock = VirtualClock(RealSockets(lambda: self._busy) if real_io else None)
        self._first_apps = apps
        self._hosted: dict[Runtime, HostedApp] = {}
        self._folders: dict[Path, Path] = {}
        self._exits: AsyncExitStack | None = None
        self._courier = Courier(faults or Faults(), Random(seed), self.clock)
        self._nats = NATSServer(self._courier)
        self._jetstream = JetStream(self._nats, self.clock)
        self._mqtt = MQTTBroker(self._courier)
        self._other_brokers: defaultdict[str, MemoryTransport] = defaultdict(MemoryTransport)
        self._hurries = True  # What a killed app had in hand comes again at once.
        self._mesh = FaultyMesh(self._courier, self._joined)

    @property
    def faults(self) -> Faults:
        """What goes wrong with packets. It can be set at any time."""
        return self._courier.faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        self._courier.faults = faults

    async def start(self, *apps: Runtime, trusted: bool = True) -> None:
        """Start apps, new or stopped. All that are `trusted` trust each other."""
        if apps and not self._hosted:
            check_stand_ins(self._stand_ins, [each for app in apps for each in app.behaviors])
        for app in apps:
            if app not in self._hosted:
                self._admit(app, trusted)
        for app in apps:
            await self._boot(self._hosted[app])

    def replace(self, stage: StageLike | str, stand_in: StageLike) -> None:
        """Run `stand_in` in the place of a stage, or of those of a name, in apps started later."""
        if self._hosted:
            raise ConfigError("replace a stage before the first app is started")
        self._stand_ins[stage] = stand_in

    async def stop(self, app: Runtime) -> None:
        """Stop an app cleanly."""
        await (hosted := self._hosted_app(app)).app.__aexit__()
        self._unplug(hosted)

    async def crash(self, app: Runtime) -> None:
        """Kill an app: only what it had committed to its `data_dir` is left."""
        await (hosted := self._hosted_app(app)).crash()
        self._unplug(hosted)

    async def restart(self, app: Runtime) -> None:
        """Start an app again, after killing it if it still runs."""
        await self.crash(app)
        await self.start(app)

    def partition(self, *apps: Runtime) -> None:
        """Cut these apps off from the brokers and the rest. By mesh they still reach each other."""
        side = 1 + max((hosted.side for hosted in self._hosted.values()), default=0)
        for hosted in map(self._hosted_app, apps):
            hosted.side = side
            hosted.cable.set(up=False)

    def heal(self) -> None:
        """End all partitions."""
        for hosted in self._hosted.values():
            hosted.side = 0
            hosted.cable.set(up=hosted.app._node is not None)

    async def settle(self, at_most: Duration = 60) -> None:
        """Wait until no packet is under way and no message in hand. Retries may still be due."""
        began = self.clock.monotonic()
        await self.clock.idle()
        while self._busy:
            if (waited := self.clock.monotonic() - began) >= seconds(at_most):
                raise TimeoutError(f"the network is still busy after {seconds(at_most):g} s")
            await self.clock.advance(max(_LEAST_STEP, waited / 8))
        self._raise_failed_assert()

    async def advance(self, duration: Duration) -> None:
        """Let time pass, with all the retries, timeouts and gossip that fall due in it."""
        await self.clock.advance(seconds(duration))
        self._raise_failed_assert()

    def outcomes(
        self, behavior: Behavior[Any] | None = None, at: Runtime | None = None
    ) -> list[Outcome]:
        """How each try has ended, app by app. Both arguments narrow it down."""
        apps = self._hosted.values() if at is None else [self._hosted_app(at)]
        every = (outcome for hosted in apps for outcome in hosted.outcomes)
        return [outcome for outcome in every if behavior is None or outcome.kind == behavior.kind]

    def emitted(self, behavior: Behavior[T], at: Runtime | None = None) -> list[Message[T]]:
        """The messages that have passed their emit pipeline."""
        return _passed(self.outcomes(behavior, at), "emit")

    def handled(self, behavior: Behavior[T], at: Runtime | None = None) -> list[Message[T]]:
        """The messages that have passed their receive pipeline and handler."""
        return _passed(self.outcomes(behavior, at), "receive")

    def dropped(
        self, behavior: Behavior[Any] | None = None, at: Runtime | None = None
    ) -> list[Outcome]:
        """The drops, each with its `stage` and `reason`."""
        return [outcome for outcome in self.outcomes(behavior, at) if outcome.status == "dropped"]

    async def __aenter__(self) -> Self:
        self._exits = AsyncExitStack()
        try:
            self._exits.enter_context(self.clock.installed())
            await self.start(*self._first_apps)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._exits is not None:
            exits, self._exits = self._exits, None
            await exits.aclose()
            self._raise_failed_assert()

    @property
    def _busy(self) -> bool:
        in_hand = any(hosted.busy for hosted in self._hosted.values())
        return bool(self._courier.under_way or in_hand or self._jetstream.busy)

    def _note_failed_assert(self, outcome: Outcome) -> None:
        cause = outcome.result.cause if isinstance(outcome.result, Fail) else None
        if self.strict and isinstance(cause, AssertionError):
            cause.add_note(f"in {outcome.stage}, with {outcome.message!r}")
            self._failed_asserts.append(cause)

    def _raise_failed_assert(self) -> None:
        __tracebackhide__ = True
        failed, self._failed_asserts = self._failed_asserts, []
        if failed:
            raise failed[0]

    def _admit(self, app: Runtime, trusted: bool) -> None:
        if self._exits is None:
            raise ConfigError("the network is not running: use it inside `async with`")
        settings, number = app.settings, len(self._hosted)
        folder = settings.folder
        if folder is not None and folder not in self._folders:
            temporary = TemporaryDirectory(prefix="stagewire-")
            self._folders[folder] = Path(self._exits.enter_context(temporary))
        # Apps that share a folder are workers of one node, and share its key.
        who = number if folder is None else f"folder {list(self._folders).index(folder)}"
        seed = sha256(f"{self.seed}/{who}".encode()).digest()
        hosted = HostedApp(app, f"host-{number}", seed, trusted)
        self._exits.callback(hosted.leave)
        self._exits.callback(app.watch(self._note_failed_assert))
        self._exits.push_async_callback(app.__aexit__)
        app.settings = dataclasses.replace(
            settings,
            data_dir=folder and self._folders[folder],
            clock=self.clock,
            random=Random(f"{self.seed}/{number}"),
            probes=[partial(replaced, self._stand_ins), *settings.probes],
            threads=False,
            synchronous="OFF",
        )
        for other in self._hosted.values():
            if other.app.name == app.name:  # Here time stands still, so copies would stamp alike.
                app._stamps = other.app._stamps
            if trusted and other.trusted and other.app.id != app.id:
                app.trust(other.app.id, other.app.public_key, name=other.app.name)
                other.app.trust(app.id, app.public_key, name=app.name)
        self._hosted[app] = hosted

    async def _boot(self, hosted: HostedApp) -> None:
        app, cable = hosted.app, Cable(hosted.cable.name, up=not hosted.side)

        def transport(name: str) -> Transport:
            if name == "nats":
                return NATSLink(app.settings, self._nats, self._jetstream, cable)
            if name == "mqtt":
                return MQTTLink(app.settings, app.id, self._mqtt, cable)
            if name == "mesh":
                return self._mesh
            headers = Ability.HEADERS in hosted.abilities_of_own(name)
            return Link(self._other_brokers[name], cable, self._courier, headers=headers)

        app.configure(transports=_Transports(transport))
        hosted.cable, hosted.crashed = cable, False
        try:
            await app.__aenter__()
        except BaseException:
            self._unplug(hosted)
            raise
        cable.started()

    def _unplug(self, hosted: HostedApp) -> None:
        hosted.cable.set(up=False)
        if self._hurries:
            self._jetstream.take_back_from(hosted.cable)

    def _hosted_app(self, app: Runtime) -> HostedApp:
        if app not in self._hosted:
            raise ConfigError(f"{app!r} was never started on this network")
        return self._hosted[app]

    def _joined(self, one_id: str, other_id: str) -> bool:
        sides = {h.app.id: h.side for h in self._hosted.values() if not h.crashed}
        return one_id in sides and sides[one_id] == sides.get(other_id)


def _passed(outcomes: list[Outcome], direction: str) -> list[Message[Any]]:
    passed = (o for o in outcomes if o.direction == direction and o.status == "ok")
    return [outcome.message for outcome in passed if outcome.message is not None]
