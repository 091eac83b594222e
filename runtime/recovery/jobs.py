"""An app's repeating jobs together: where each keeps its state, and which ticks are stale."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.interfaces import State
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.workers import Crew
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.recovery.ticks import PREFIX, Ticks
from stagewire.runtime.support.logs import Repeats, log
from stagewire.runtime.transports.base import STATUS_HEADER
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name


@dataclass
class Jobs:
    ledger: Ledger
    transports: Transports
    crew: Crew
    _jobs: list[Ticks] = field(default_factory=list)
    _repeats: Repeats = field(default_factory=Repeats)

    async def start(self, bindings: Iterable[Binding]) -> None:
        settings, table, own = self.crew.settings, self.ledger.work, self.ledger.state
        if not settings.listen:
            return
        jobs = [each for each in bindings if isinstance(each, Ticks)]
        if self.crew.is_alone():  # Else a job that we lack may be that of a newer worker.
            await table.remove_kinds(PREFIX, but=[job.behavior.kind for job in jobs])
        of_the_app = [job for job in jobs if not job.schedule.each_host]
        shared = await self._shared_state(of_the_app) if of_the_app else own
        for job in jobs:
            await job.start(table, own if job.schedule.each_host else shared, settings.clock)
        self._jobs = jobs

    async def mend(self) -> None:
        for job in self._jobs:
            try:
                await job.mend()
            except StagewireError as error:
                now = self.crew.settings.clock.monotonic()
                self._repeats.warn(f"{job.behavior.kind} is held up", str(error), now)

    async def _shared_state(self, jobs: list[Ticks]) -> State:
        """The app's bucket if it can have one, which takes over what the ledger knew."""
        own, bucket = self.ledger.state, self.transports.state
        if not self.transports.has_state:
            return own
        try:
            if "jetstream" not in self.transports.started and await self._lacks_jetstream():
                raise ConfigError("the NATS server has no JetStream")
            await bucket.open()
        except ConfigError as error:
            log.warning("each host runs the repeating jobs for itself: %s", error)
            return own
        for kind in (job.behavior.kind for job in jobs):
            if entry := await own.get(kind):
                await bucket.put(kind, entry.value, revision=0)
                await own.delete(kind)
        return bucket

    async def _lacks_jetstream(self) -> bool:
        """To open the bucket would wait for it, as for a server that is still starting."""
        from stagewire.runtime.transports.nats.connection.transport import NATSTransport
        from stagewire.runtime.transports.nats.jetstream.errors import NoJetStream, read_answer

        nats = await self.transports.get("nats")
        assert isinstance(nats, NATSTransport)
        bucket = safe_name(f"stagewire-{self.crew.settings.name}")
        try:
            answer = await nats.request(f"$JS.API.STREAM.INFO.KV_{bucket}", b"", {}, quiet=True)
            if STATUS_HEADER not in answer.headers:
                read_answer(answer, bucket)
        except StagewireError as error:
            return isinstance(error, NoJetStream)
        return STATUS_HEADER in answer.headers
