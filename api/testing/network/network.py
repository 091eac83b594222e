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
from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail
from stagewire.pipeline.stage import StageLike
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.transports.base import Transport
from stagewire.testing.network.clock import VirtualClock
from stagewire.testing.network.faults import Courier, Faults
from stagewire.testing.network.hosted_app import HostedApp
from stagewire.testing.network.links import Broker, Cable, FaultyMesh, Link, built_in_abilities
from stagewire.testing.network.stand_ins import check_stand_ins, replaced
from stagewire.testing.network.streams import StreamLink, Streams

T = TypeVar("T")

_LEAST_STEP = 0.001


class _Transports(dict[str, Transport]):
    """Has a stand-in for whichever transport is asked for."""

    def __init__(self, make: Callable[[str], Transport]) -> None:
        super().__init__(nats=make("nats"))
        self._make = make

    def get(self, name: str, default: object = None) -> Transport:
        if name not in self:
            self[name] = self._make(name)
        return self[name]


class Network:
    """Use as `async with Network(app, other) as network:`. The same `seed` gives the same run.

    Inside, time jumps ahead whenever all tasks wait for it. With `strict`, an `assert` that fails
    in a handler or a stage is raised again by the next `settle` or `advance`, or at the end.
    """

    def __init__(
        self, *apps: Runtime, seed: int = 0, faults: Faults | None = None, strict: bool = False
    ) -> None:
        self.seed = seed
        self.strict = strict  # It can be set at any time.
        self._failed_asserts: list[AssertionError] = []
        self._stand_ins: dict[object, StageLike] = {}
        self.clock = VirtualClock()
        self._first_apps = apps
        self._hosted: dict[Runtime, HostedApp] = {}
        self._folders: dict[Path, Path] = {}
        self._exits: AsyncExitStack | None = None
        self._courier = Courier(faults or Faults(), Random(seed), self.clock)
        self._brokers: defaultdict[str, Broker] = defaultdict(Broker)
        self._streams = Streams(self._courier, self.clock)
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
        await self._hosted_app(app).app.__aexit__()

    async def crash(self, app: Runtime) -> None:
        """Kill an app: only what it had committed to its `data_dir` is left."""
        await self._hosted_app(app).crash()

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
            hosted.cable.set(up=not hosted.crashed)

    async def settle(self, at_most: Duration = 60) -> None:
        """Wait until no packet is under way and no message in hand. Retries may still be due."""
        began = self.clock.monotonic()
        await self.clock.idle()
        while self._courier.under_way or any(hosted.busy for hosted in self._hosted.values()):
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
        hosted = HostedApp(app, sha256(f"{self.seed}/{who}".encode()).digest(), trusted)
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
            shared=settings.shared and "ledger",
        )
        for other in self._hosted.values():
            if trusted and other.trusted and other.app.id != app.id:
                app.trust(other.app.id, other.app.public_key, name=other.app.name)
                other.app.trust(app.id, app.public_key, name=app.name)
        self._hosted[app] = hosted

    async def _boot(self, hosted: HostedApp) -> None:
        cable = Cable()
        cable.set(up=not hosted.side)

        def transport(name: str) -> Transport:
            abilities = built_in_abilities(name, hosted.app.settings)
            if Ability.ONE_PEER in abilities:
                return self._mesh
            if STREAM in abilities:
                return StreamLink(self._streams, cable)
            headers = Ability.HEADERS in (abilities or hosted.abilities_of_own(name))
            return Link(self._brokers[name], cable, self._courier, headers=headers)

        hosted.app.configure(transports=_Transports(transport))
        hosted.cable, hosted.crashed = cable, False
        await hosted.app.__aenter__()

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
