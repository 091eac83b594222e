"""An app as `check`, `orders` and `bench` see it: which kinds to try, and with what messages."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.testing.payloads.addressing import Outgoing, addressed
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.payloads.schemas import Shape

_DISTINCT = 200


class Target:
    """A plain app. Our protocols have subclasses, as their payload types say too little."""

    whole = False  # Its stages need their own app around them, so each run takes a `fresh` one.
    never_fail: tuple[str, ...] = ()  # Its stages that catch their own errors: none is planted.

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

    def fresh(self, scratch: Path, *, handlers: bool = True) -> Runtime:
        """The app to run. If `whole`, it is a new one, whose own files are under `scratch`.

        Without `handlers`, stand-ins take the place of those that its stages call.
        """
        return self.app

    def shape(self, behavior: Behavior[Any]) -> Shape | None:
        """What its payloads look like as JSON, where the declared type does not say."""
        return None

    def outgoing(
        self, behavior: Behavior[Any], payload: Any, number: int, sender: str = "alice"
    ) -> Outgoing:
        """What to emit for a payload. Messages of different `number` are no copies."""
        return Outgoing(payload, addressed(behavior, payload))

    def unique(self, behavior: Behavior[Any], payload: Any, number: int) -> Any:
        """The payload as a new request, where its protocol takes equal ones for copies."""
        return payload

    def payloads(self, behavior: Behavior[Any], samples: Iterable[Any] = ()) -> Payloads:
        return Payloads(behavior, samples, shape=self.shape(behavior), zoneless=True)

    def messages(
        self, behavior: Behavior[Any], samples: Iterable[Any] = (), seed: int = 0
    ) -> Iterator[Outgoing]:
        """Messages without end: the samples over and over, or else everyday payloads."""
        payloads = list(samples) or self.payloads(behavior).examples(_DISTINCT, seed, odd=0)
        numbered = enumerate(cycle(payloads))
        return (self.outgoing(behavior, self.unique(behavior, p, n), n) for n, p in numbered)
