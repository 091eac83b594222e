"""What the router's consumers have in common: their routes, retries and first check."""

from typing import Any, Literal

from stagewire import Behavior, Context, Continue, Fail, Message, StageLike, StageResult
from stagewire.behaviors import ErrorRetry, JetStream
from stagewire.extend import SUBJECT
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import SubjectNotAllowed
from stagewire.protocols.beamline.routing.replies import DUPLICATE_WINDOW_NS
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import behavior

_CONSUMERS = {
    "decide": (subjects.DECIDE, 3),
    "acks": (subjects.ACK, 3),
    "results": (subjects.RESULT, 10),
}
# A stream that acks would answer a request before the router can.
_NO_ACK = {"no_ack": True, "duplicate_window": DUPLICATE_WINDOW_NS}


class AllowedSubject:
    def __init__(self, patterns: list[str] | None) -> None:
        self.noop = patterns is None
        self.patterns = patterns or []

    def process(self, message: Message[Any], context: Context) -> StageResult:
        if any(SUBJECT.matches(pattern, message.subject) for pattern in self.patterns):
            return Continue(message)
        return Fail(SubjectNotAllowed(f"{message.subject} is not in NATS_SUBJECT_ALLOWLIST"))


def stream(subject: str, config: Config, **options: Any) -> JetStream:
    defaults = subjects.stream_for(subject, config.nats_js_replicas)
    return JetStream(subject, stream_defaults=defaults, **options)


def retries(config: Config, deliveries: int = 3) -> ErrorRetry:
    attempts = config.nats_js_max_deliver or deliveries
    return ErrorRetry(attempts, config.nats_js_backoff_seconds, jitter=0)


def consumer(
    name: Literal["decide", "acks", "results"], config: Config, *stages: StageLike
) -> Behavior[Any]:
    subject, deliveries = _CONSUMERS[name]
    on_error = retries(config, deliveries)
    route = stream(
        subject,
        config,
        durable=getattr(config, f"nats_js_durable_group_{name}"),
        queue=getattr(config, f"nats_js_deliver_group_{name}"),
        ack_wait=config.nats_ack_wait_ms / 1000,
        max_deliver=on_error.attempts,
        stream_config=_NO_ACK if name == "decide" else None,
    )
    allowed = AllowedSubject(config.nats_subject_allowlist)
    return behavior(name, route, allowed, *stages, on_error=on_error)
