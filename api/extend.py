"""What a protocol, wire format or transport needs beyond `stagewire` and `stagewire.behaviors`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.go_json import encode_payload
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import describe
from stagewire.pipeline.hints import signature_of
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Drop, StageResult
from stagewire.pipeline.schema import UNREADABLE, Schema, to_builtins
from stagewire.pipeline.wire import Wire
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.on_end import CANCELLED
from stagewire.runtime.settings import Options
from stagewire.runtime.support.attempts import attempt
from stagewire.runtime.support.files import Lock, read_text, write_private
from stagewire.runtime.support.http import HttpServer
from stagewire.runtime.support.json_text import parse_json
from stagewire.runtime.support.on_thread import on_thread
from stagewire.runtime.support.pending_replies import PendingReplies
from stagewire.runtime.support.repeat import every
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.support.watching import WatchedFiles
from stagewire.stages.addresses import SUBJECT, safe_name
from stagewire.stages.breaker import Breaker, BreakerPolicy
from stagewire.stages.claims import Claim, Claims
from stagewire.stages.jwt import bearer_token
from stagewire.stages.rate_limit import Budgets
from stagewire.stages.shared_breaker import with_breaker

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.kv.bucket import Bucket

__all__ = [
    "SUBJECT",
    "UNREADABLE",
    "Breaker",
    "BreakerPolicy",
    "Bucket",
    "Budgets",
    "Claim",
    "Claims",
    "Guarantees",
    "HttpServer",
    "Lock",
    "Options",
    "PendingReplies",
    "Schema",
    "Tasks",
    "WatchedFiles",
    "Wire",
    "attempt",
    "bearer_token",
    "describe",
    "encode_payload",
    "every",
    "on_reply",
    "on_thread",
    "overhear",
    "parse_json",
    "read_text",
    "safe_name",
    "signature_of",
    "to_builtins",
    "with_breaker",
    "write_private",
]


class Guarantees:
    """Lets a stage ask, or change, how the runtime keeps the message of `context` safe."""

    def __init__(self, context: Context) -> None:
        self._run = context._run

    def comes_again(self, result: StageResult) -> bool:
        """Whether a received message was only put off, by a stop or a drop with `retry_after`."""
        put_off = result is CANCELLED or (isinstance(result, Drop) and bool(result.retry_after))
        return put_off and self._run.waited

    def skip_confirmation(self) -> None:
        """Send this emit without waiting for the broker, so that it can be lost.

        An emit whose result no caller waits for is still confirmed.
        """
        if not self._run.waited:
            self._run.keeps = False


def on_reply(
    app: Runtime, behavior: Behavior[Any], handler: Callable[[Message[Any]], object]
) -> None:
    """Like `app.on`, for replies: each worker hears them all, and also while the app stops.

    Call it before the app starts.
    """
    app._binding(behavior).answers_calls = True
    app.on(behavior)(handler)


def overhear(app: Runtime, behavior: Behavior[Any], take: Callable[[Packet], bool]) -> None:
    """Give `take` each packet of the behavior's own route as it is read, ahead of every queue.

    If it returns true, the packet is acked and not counted. Else it goes on to the pipeline.
    `take` must not wait or raise. Call this before the app starts.
    """
    app._binding(behavior).overhears = take


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name != "Bucket":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from stagewire.runtime.transports.nats.kv.bucket import Bucket  # It loads the NATS client.

        return Bucket
