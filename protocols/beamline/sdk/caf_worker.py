"""A CAF worker: it takes assignments, and sends acks, results and heartbeats."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number
from typing import Any

import msgspec

from stagewire import Behavior, Message, Service
from stagewire.behaviors import NATS, ErrorRetry, IDDedupe, JetStream
from stagewire.extend import Tasks, attempt, describe, every
from stagewire.protocols.beamline.errors import JobRefused
from stagewire.protocols.beamline.operations.alerts import now, now_ms
from stagewire.protocols.beamline.sdk.decorators import Decorator, run_function
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.messages import Ack, Assignment, Heartbeat, Job, Result
from stagewire.protocols.beamline.wire.protobuf import to_protobuf

log = logging.getLogger("stagewire.beamline")


def _stream(subject: str, durable: str | None = None) -> JetStream:
    return JetStream(subject, durable=durable, stream_defaults=subjects.stream_for(subject))


_ACK = framing.behavior("send-ack", NATS(subjects.ACK))
_RESULT = framing.must_send("send-result", _stream(subjects.RESULT))
_GIVEN_UP = framing.must_send("send-job-dlq", _stream(subjects.JOB_DLQ))
_HEARTBEAT = framing.behavior("send-heartbeat", NATS(subjects.HEARTBEAT))


def worker(
    worker_id: str | None = None,
    *,
    pool: str = "caf-workers",
    subject: str = subjects.ASSIGN,
    concurrency: int = 8,
    protobuf: bool = True,
    heartbeat: float = 5,
) -> Decorator[Assignment]:
    """Run each `Assignment` through the function, which may return the job's cost.

    The assignment's deadline and retries apply. Raise `JobRefused` for a job that cannot
    succeed. The workers of one `pool` share the jobs, and each job runs at least once.
    """

    def decorate(function: Callable[[Assignment], Any]) -> Service:
        jobs: Behavior[Any] = Behavior(
            f"beamline:job:{pool}",
            Any,
            wire=framing.WIRE,
            emit=[_stream(subject, pool)],
            receive=[IDDedupe()],
            reply=False,
            concurrency=concurrency,
        )
        return _Worker(worker_id, function, jobs, to_protobuf if protobuf else _as_json, heartbeat)

    return decorate


@dataclass(eq=False)
class _Worker(Service):
    worker_id: str | None
    function: Callable[[Assignment], Any]
    jobs: Behavior[Any]
    encode: Callable[[Ack | Result], Any]
    heartbeat: float

    def __post_init__(self) -> None:
        self.behaviors = (self.jobs, _ACK, _RESULT, _GIVEN_UP, _HEARTBEAT)
        self._in_flight = 0
        self._tasks = Tasks()

    def init(self) -> None:
        self.app.on(self.jobs)(self._take)

    async def start(self) -> None:
        self._tasks.spawn(self._beat())

    async def stop(self) -> None:
        await self._tasks.cancel()

    async def _take(self, message: Message[bytes]) -> None:
        job = framing.typed(framing.read_object(message.body), Assignment)
        in_body = framing.text_of(job.correlation.get("trace_id"))
        trace_id = message.headers.get("trace_id") or in_body or ""
        headers = framing.trace_headers(message.headers, job.tenant_id, trace_id)
        headers[framing.ID_HEADER] = message.id
        ids: dict[str, Any] = {
            "assignment_id": job.assignment_id,
            "request_id": job.request_id,
            "tenant_id": job.tenant_id,
            "trace_id": trace_id,
        }
        # By core NATS, since no stream holds acks unless the router is set to read them.
        ack = Ack(status="accepted", acknowledged_at=now_ms(self.app), **ids)
        await self.app.emit(_ACK, self.encode(ack), headers=_under("ack", headers))
        result = Result(
            status="success",
            provider_id=framing.text_of(job.executor.get("provider_id")) or "",
            job=Job(framing.text_of(job.job.get("type"))),
            **ids,
        )
        if not await self._run(job, result):
            given_up = await self.app.emit(
                _GIVEN_UP, _as_json(result), headers=_under("dlq", headers)
            )
            framing.sent(given_up, "the job's dead letter")
        done = await self.app.emit(_RESULT, self.encode(result), headers=_under("result", headers))
        framing.sent(done, "the result")

    async def _run(self, job: Assignment, result: Result) -> bool:
        """Do the job, and fill in its result. False means that it was refused."""
        settings, options = self.app.settings, job.options
        retry = ErrorRetry(
            max(1, options.retry.max_attempts),
            options.retry.backoff_ms / 1000,
            on=lambda error: not isinstance(error, JobRefused),
        )
        began, refused = settings.clock.monotonic(), False
        self._in_flight += 1
        try:
            async with settings.clock.timeout(options.deadline_ms / 1000):
                cost = await attempt(lambda: run_function(self.function, job), retry, settings)
            result.cost = _amount(cost)
        except Exception as error:
            log.warning("assignment %.100r failed: %s", job.assignment_id, describe(error))
            refused = isinstance(error, JobRefused)
            result.status = "timeout" if isinstance(error, TimeoutError) else "error"
            result.error_code, result.error_message = type(error).__name__, describe(error)[:2000]
        finally:
            self._in_flight -= 1
        result.latency_ms = round((settings.clock.monotonic() - began) * 1000)
        result.timestamp = now_ms(self.app)
        return not refused

    async def _beat(self) -> None:
        settings = self.app.settings
        worker_id = self.worker_id or f"{self.app.name}-{self.app.id[:8]}-{os.getpid()}"

        async def send() -> None:
            beat = Heartbeat(
                version="1",
                worker_id=worker_id,
                timestamp=now(self.app),
                status="busy" if self._in_flight >= self.jobs.concurrency else "ready",
                resources={"cpu": os.cpu_count(), "jobs_in_flight": self._in_flight},
            )
            await self.app.emit(_HEARTBEAT, beat)

        await send()
        await every(self.heartbeat, send, settings.clock)


def _amount(cost: Any) -> float:
    """A `Decimal` is a cost, and the `True` of a job well done is none."""
    is_number = isinstance(cost, Number) and not isinstance(cost, bool)
    return float(cost) if is_number else 0.0


def _as_json(report: Ack | Result) -> Any:
    return {"version": "1", **msgspec.to_builtins(report)}


def _under(prefix: str, headers: dict[str, str]) -> dict[str, str]:
    """Headers with a new message ID, since one stream may hold a job and its reports."""
    return headers | {framing.ID_HEADER: f"{prefix}:{headers[framing.ID_HEADER]}"}
