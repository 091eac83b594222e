"""The probe that gives runs their spans, and carries W3C trace context in message headers."""

from collections.abc import Sequence
from contextvars import ContextVar
from inspect import isawaitable
from typing import Any

from opentelemetry import trace
from opentelemetry.trace import Span, SpanKind, StatusCode, Tracer, TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.core.binding import UNNAMED
from stagewire.runtime.inbound.handler import HandlerStage
from stagewire.runtime.settings import Direction

_W3C = TraceContextTextMapPropagator()

# A reply is emitted after its request's run has ended, but by the same task.
_last_received: ContextVar[tuple[str, Span] | None] = ContextVar("last_received", default=None)


class Spans:
    def __init__(self, provider: TracerProvider) -> None:
        self._tracer = provider.get_tracer("stagewire")

    def __call__(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        start = _Start(self._tracer, behavior, direction)
        return [Step("<span>", start.process, start), *map(self._inside_span, steps)]

    def _inside_span(self, step: Step) -> Step:
        # The span is made current step by step, since a run may end in another task.
        async def process(message: Message[Any], context: Context) -> StageResult:
            span = next(end.span for end in context._run.endings if isinstance(end, _End))
            own = isinstance(step.stage, HandlerStage)
            if own:
                parent = trace.set_span_in_context(span)
                name = "" if step.name == UNNAMED else f" {step.name}"
                span = self._tracer.start_span(f"handle {message.kind}{name}", parent)
            with trace.use_span(span, own, record_exception=False, set_status_on_exception=False):
                answer = step.process(message, context)
                result = await answer if isawaitable(answer) else answer
                if own:
                    _note_result(span, result)
                return result

        return step._replace(process=process)


class _Start:
    on_retry = True

    def __init__(self, tracer: Tracer, behavior: Behavior[Any], direction: Direction) -> None:
        via = behavior.transport
        self._tracer = tracer
        self._name = f"{direction} {behavior.kind}"
        self._emitting = direction == "emit"
        self._address = via.route.address if via else ""
        self._attributes = {
            "messaging.system": via.route.transport if via else "stagewire",
            "messaging.operation.name": direction,
            "messaging.operation.type": "send" if self._emitting else "process",
            "stagewire.behavior": behavior.kind,
        }

    def process(self, message: Message[Any], context: Context) -> StageResult:
        parent, kind = _span_in(message), SpanKind.CONSUMER
        if self._emitting:
            parent, kind = _cause_of(message, parent), SpanKind.PRODUCER
        span = self._tracer.start_span(
            self._name, trace.set_span_in_context(parent), kind, self._attributes
        )
        if address := message.subject or self._address:
            span.set_attribute("messaging.destination.name", describe(address))
        context.on_end(_End(span, message, context))
        if not self._emitting:
            _last_received.set((message.id, span))
        elif not context._run.waited:  # What was kept leaves as it was written.
            headers = {k: v for k, v in message.headers.items() if k.lower() not in _W3C.fields}
            _W3C.inject(headers, trace.set_span_in_context(span))
            message = message.replace(headers=headers)
        return Continue(message)


class _End:
    def __init__(self, span: Span, message: Message[Any], context: Context) -> None:
        self.span = span
        self._message = message
        self._context = context

    def __call__(self, result: StageResult) -> None:
        if message_id := (self._context._run.identified or self._message).id:
            self.span.set_attribute("messaging.message.id", describe(message_id))
        _note_result(self.span, result)
        self.span.end()


def _span_in(message: Message[Any]) -> Span:
    """The span that the headers name, or the invalid one, whose child starts a trace."""
    headers = {name.lower(): value for name, value in message.headers.items()}
    return trace.get_current_span(_W3C.extract(headers))


def _cause_of(message: Message[Any], named: Span) -> Span:
    """The parent of an emit: the work in hand, unless its headers name another trace."""
    current = trace.get_current_span()
    if (request := _last_received.get()) and request[0] == message.in_reply_to:
        current = request[1]
    theirs, ours = named.get_span_context(), current.get_span_context()
    return named if theirs.is_valid and theirs.trace_id != ours.trace_id else current


def _note_result(span: Span, result: StageResult) -> None:
    if not isinstance(result, Drop | Fail):
        span.set_attribute("stagewire.outcome", "ok")
        return
    span.set_attribute("stagewire.outcome", "dropped" if isinstance(result, Drop) else "failed")
    span.set_attribute("stagewire.reason", describe(result.reason))
    if result.stage:
        span.set_attribute("stagewire.stage", result.stage)
    if isinstance(result, Fail):
        span.set_attribute("error.type", result.reason)
        span.set_status(StatusCode.ERROR, describe(result.cause))
        if isinstance(result.cause, Exception):
            span.record_exception(result.cause)
