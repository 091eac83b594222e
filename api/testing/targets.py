"""An app as `check`, `orders` and `bench` see it: which kinds to try, and with what messages."""

from collections.abc import Iterable, Iterator
from itertools import count, cycle
from pathlib import Path
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.testing.addressing import Outgoing, addressed
from stagewire.testing.own_code import module_of
from stagewire.testing.payloads import Payloads
from stagewire.testing.shapes import Shape

_DISTINCT = 200


class Target:
    """A plain app. Our protocols have subclasses, as their payload types say too little."""

    whole = False  # Its stages need their own app around them, so each run takes a `fresh` one.

    def __init__(self, app: Runtime) -> None:
        self.app = app

    @property
    def behaviors(self) -> list[Behavior[Any]]:
        """Those that messages can be made up for."""
        return self.app.behaviors

    def named(self, kinds: Iterable[str]) -> list[Behavior[Any]]:
        """The behaviors of these kinds, or all of them for none."""
        known = {behavior.kind: behavior for behavior in self.behaviors}
        if not known:
            raise ConfigError(f"{self.app.name} has no behaviors")
        for kind in (kinds := list(kinds)):
            if kind not in known:
                raise ConfigError(f"{self.app.name} has no kind {kind!r}, only {', '.join(known)}")
        return [known[kind] for kind in kinds or known]

    def fresh(self, scratch: Path) -> Runtime:
        """The app to run. If `whole`, it is a new one, whose own files are under `scratch`."""
        return self.app

    def shape(self, behavior: Behavior[Any]) -> Shape | None:
        """What its payloads look like as JSON, where the declared type does not say."""
        return None

    def code(self, behavior: Behavior[Any]) -> list[object]:
        """The user's code that runs for this kind, beside its stages."""
        return []

    def waivers(self, behavior: Behavior[Any]) -> dict[str, tuple[str, ...]]:
        """The laws that the protocol has a stage break on purpose, by the stage's name."""
        return {}

    def outgoing(
        self, behavior: Behavior[Any], payload: Any, number: int, sender: str = "alice"
    ) -> Outgoing:
        """What to emit for a payload. Messages of different `number` are no copies."""
        return Outgoing(payload, addressed(behavior, payload))

    def payloads(self, behavior: Behavior[Any], samples: Iterable[Any] = ()) -> Payloads:
        return Payloads(behavior, samples, shape=self.shape(behavior), code=self.code(behavior))

    def messages(
        self, behavior: Behavior[Any], samples: Iterable[Any] = (), seed: int = 0
    ) -> Iterator[Outgoing]:
        """Messages without end: the samples over and over, or else everyday payloads."""
        payloads = list(samples) or self.payloads(behavior).examples(_DISTINCT, seed, odd=0)
        return (self.outgoing(behavior, p, n) for n, p in zip(count(), cycle(payloads)))


def protocol_of(app: Runtime) -> str:
    """Which of our protocols the app is built on, if any."""
    for part in (app, *app._services):
        for owner in type(part).__mro__:
            if (name := f"{module_of(owner)}.{owner.__name__}") in _MARKS:
                return _MARKS[name]
    return ""


_MARKS = {
    "stagewire.protocols.ckp.loop.NatsKernelLoop": "ckp",
    "stagewire.protocols.beamline.router.Router": "beamline",
    "stagewire.protocols.f8.server.Server": "f8",
    "stagewire.protocols.f8.host.ServiceHost": "f8",
}
