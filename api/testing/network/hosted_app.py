"""An app while a test has it. All that the kit knows of a `Runtime`'s insides is here."""

from contextlib import suppress

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Packet
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.transports.base import Transport
from stagewire.testing.network.links import Cable

_BORROWED = ("settings", "identity", "_peers")


class HostedApp:
    """Its real `data_dir` is never opened, and `leave` puts its settings and peers back."""

    def __init__(self, app: Runtime, name: str, seed: bytes, trusted: bool) -> None:
        if app._node is not None:
            raise ConfigError(f"{app.name} is running already: let the network start it")
        self.app = app
        self.trusted = trusted
        self.cable = Cable(name)
        self.side = 0  # of a partition; 0 is where the brokers are
        self.crashed = False
        parts = vars(app)
        self._own = {name: parts[name] for name in _BORROWED if name in parts}
        # Not through `configure`, which would write these peers to the folder that it leaves for.
        parts.setdefault("identity", Identity(app.name, app.settings.seed or seed))
        parts["_peers"] = Peers(None, app.settings.limits.peers)
        if "_peers" in self._own:
            parts["_peers"].adopt(self._own["_peers"])
        self.outcomes: list[Outcome] = []
        self._unwatch = app.watch(self._note)

    def abilities_of_own(self, name: str) -> Ability:
        """What the app's own transport of that name declares, for its stand-in to match."""
        transport: Transport | None = self._own["settings"].transports.get(name)
        return (transport or Transport).abilities

    @property
    def busy(self) -> bool:
        """Whether it has a message in hand."""
        return self.app._node is not None and self.app._node.busy

    async def crash(self) -> None:
        if (node := self.app._node) is None:
            return
        self.crashed = True
        self.cable.set(up=False)
        await node.crash()
        self.app._node = None
        # Nothing else would end their tasks. With no node, they can emit nothing.
        while self.app._started:
            with suppress(Exception):
                await self.app._started.pop().stop()

    def leave(self) -> None:
        self._unwatch()
        for name in _BORROWED:
            vars(self.app).pop(name, None)
        vars(self.app).update(self._own)

    def _note(self, outcome: Outcome) -> None:
        if not self.crashed:
            self.outcomes.append(outcome)


async def receive_packet(app: Runtime, kind: str, packet: Packet) -> None:
    """Like `app.receive`, for a packet as a transport gives it, and for local kinds too."""
    await app._running.receive(kind, packet)
