"""A behavior's app, started afresh and cut off from every real broker, peer and folder."""

import copy
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.cli.commands.bench.load import Load
from stagewire.cli.commands.bench.stage_clock import StageClock
from stagewire.pipeline.engine import Step
from stagewire.pipeline.message import Message
from stagewire.runtime.app import Runtime
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.nats.server.embedded import Addresses, EmbeddedServer
from stagewire.stages.gossip import GossipStage
from stagewire.stages.jetstream import JetStreamStage
from stagewire.stages.transport import NATSStage
from stagewire.testing.targets.target import Target
from stagewire.testing.user_code.scratch_database import scratch_databases


@dataclass
class Rig:
    target: Target
    behavior: Behavior[Any]
    broker: bool
    handlers: bool
    width: int = 1  # how many messages its handlers take at once; known after a start

    def __post_init__(self) -> None:
        self._on_disk = self.target.app.settings.folder is not None

    @property
    def way(self) -> str:
        return "through a private nats-server" if self.broker else "in memory"

    @asynccontextmanager
    async def running(self, clock: StageClock | None = None) -> AsyncIterator[Load]:
        """Each start has its own ledger and broker, so that nothing is left from the last."""
        async with AsyncExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            broker = stack.enter_context(EmbeddedServer(scratch)).addresses if self.broker else None
            app, behavior = self._app(scratch)
            await stack.enter_async_context(scratch_databases([app]))
            _isolate(app, scratch / "data" if self._on_disk else None, broker)
            self.width = app._binding(behavior).width
            if clock is not None:
                stack.enter_context(clock.attached(app, behavior))
            await stack.enter_async_context(app)
            yield Load(app, behavior, clock)

    def _app(self, scratch: Path) -> tuple[Runtime, Behavior[Any]]:
        app = self.target.fresh(scratch, handlers=self.handlers)
        behavior = next(each for each in app.behaviors if each.kind == self.behavior.kind)
        if not (self.handlers or self.target.whole):
            behavior = copy.copy(behavior)
            behavior.handlers = {}
            own = app.settings
            app = Runtime(app.name, [behavior], limits=own.limits, synchronous=own.synchronous)
            app.configure(personality=own.personality)
        if not (app._binding(behavior).handles or behavior.listen):
            app.on(behavior)(_do_nothing)
        return app, behavior


def _isolate(app: Runtime, data_dir: Path | None, broker: Addresses | None) -> None:
    names = {each.transport.connection for each in app.behaviors if each.transport}
    names |= {"nats", "mqtt", GossipStage.route.transport, *app.settings.transports}
    stand_ins = names - {"jetstream", *(("nats", "mqtt") if broker else ())}
    app.configure(
        data_dir=data_dir,
        nats=broker.nats if broker else None,
        mqtt=broker.mqtt if broker else None,
        nats_options={},
        mqtt_options={},
        transports=dict.fromkeys(stand_ins, MemoryTransport()),
        shared=None,
        outbox=None,
        probes=[_unconfirmed] if broker else [],
        drain_timeout=1,
    )


def _unconfirmed(behavior: Behavior[Any], direction: str, steps: Sequence[Step]) -> Sequence[Step]:
    """A stream with `no_ack` is written to as its clients do it, over core NATS."""
    via = behavior.transport
    if (
        not isinstance(via, JetStreamStage)
        or b'"no_ack":true' not in via.route.options.stream_config
    ):
        return steps
    publish = NATSStage(via.route.address).process
    return [step._replace(process=publish) if step.stage is via else step for step in steps]


async def _do_nothing(message: Message[Any]) -> None:
    pass
