"""Which workers are alive. Every replica hears each heartbeat, and one raises each alert."""

from collections.abc import Callable
from functools import partial

from stagewire import Context, Continue, Drop, InvalidMessage, Message, Service, StageResult
from stagewire.extend import Tasks
from stagewire.protocols.beamline.operations.alerts import Alerts
from stagewire.protocols.beamline.operations.metrics import Metrics
from stagewire.protocols.beamline.routing.replies import every_replica
from stagewire.protocols.beamline.routing.selection import key_of, state_of
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import behavior, read_object, typed, with_time
from stagewire.protocols.beamline.wire.messages import Heartbeat

_MAX_WORKERS = 10_000
_LOST_SECONDS = 24 * 3600


class Heartbeats(Service):
    def __init__(self, timeout: float, alerts: Alerts, metrics: Metrics) -> None:
        self.workers: dict[str, Heartbeat] = {}
        self.behaviors = (behavior("heartbeat", every_replica(subjects.HEARTBEAT), self.hear),)
        self._timeout = timeout
        self._alerts = alerts
        self._timers: dict[str, Callable[[], None]] = {}  # how to cancel each
        self._tasks = Tasks()
        self._stopped = False
        for status in ("ready", "busy", "degraded"):
            metrics.workers.labels(status).set_function(partial(self._count, status))

    async def start(self) -> None:
        self._stopped = False

    async def stop(self) -> None:
        self._stopped = True
        while self._timers:
            self._timers.popitem()[1]()
        self.workers.clear()
        await self._tasks.cancel()

    async def hear(self, message: Message[bytes], context: Context) -> StageResult:
        try:
            beat = typed(with_time(read_object(message.body)), Heartbeat)
        except InvalidMessage as error:
            return Drop(error.reason, error.detail)
        worker_id = beat.worker_id
        if self._stopped:
            return Drop("stopped")
        if cancel := self._timers.get(worker_id):
            cancel()
        elif len(self.workers) >= _MAX_WORKERS:
            return Drop("too_many_workers", f"{_MAX_WORKERS} are known already")
        self.workers[worker_id] = beat
        miss = partial(self._on_silence, worker_id, context)
        self._timers[worker_id] = context.clock.call_later(self._timeout, miss).cancel
        if cancel is None:
            await self._record_change(worker_id, b"alive", context)
        return Continue(message)

    def _count(self, status: str) -> float:
        return sum(beat.status == status for beat in self.workers.values())

    def _on_silence(self, worker_id: str, context: Context) -> None:
        del self.workers[worker_id], self._timers[worker_id]
        self._tasks.spawn(self._record_change(worker_id, b"lost", context))

    async def _record_change(self, worker_id: str, value: bytes, context: Context) -> None:
        """Update the shared state. Only the replica whose write succeeds sends the alert."""
        state, key = state_of(context), key_of("worker", worker_id)
        entry = await state.get(key)
        if value == (entry.value if entry else b"alive"):
            return
        if await state.put(key, value, ttl=_LOST_SECONDS, revision=entry.revision if entry else 0):
            if value == b"lost":
                await self._alerts.send("warning", "a worker is lost", worker_id=worker_id)
            else:
                await self._alerts.send("info", "a worker is back", worker_id=worker_id)
