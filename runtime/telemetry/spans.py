"""The probe that gives runs their spans, and carries W3C trace context and baggage in headers."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import isawaitable
from typing import Any

from opentelemetry import baggage, trace
from opentelemetry import context as otel
from opentelemetry.baggage.propagation import W3CBaggagePropagator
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
_BAGGAGE = W3CBaggagePropagator()

# A reply is emitted after its request's run has ended, but by the same task.
_last_received: ContextVar["_End | None"] = ContextVar("last_received", default=None)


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
            end = next(end for end in context._run.endings if isinstance(end, _End))
            span, own = end.span, isinstance(step.stage, HandlerStage)
            if own:
                parent = trace.set_span_in_context(span)
                name = "" if step.name == UNNAMED else f" {step.name}"
                span = self._tracer.start_span(f"handle {message.kind}{name}", parent)
            with (
                _carrying(end.baggage),
                trace.use_span(span, own, record_exception=False, set_status_on_exception=False),
            ):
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
        headers = {name.lower(): value for name, value in message.headers.items()}
        parent, kind = trace.get_current_span(_W3C.extract(headers)), SpanKind.CONSUMER
        items = baggage.get_all(_BAGGAGE.extract(headers, otel.Context()))
        if self._emitting:
            parent, carried = _cause_of(message, parent)
            kind, items = SpanKind.PRODUCER, {**carried, **items}
        span = self._tracer.start_span(
            self._name, trace.set_span_in_context(parent), kind, self._attributes
        )
        if address := message.subject or self._address:
            span.set_attribute("messaging.destination.name", describe(address))
        context.on_end(end := _End(span, items, message, context))
        if not self._emitting:
            _last_received.set(end)
        elif not context._run.waited:  # What was kept leaves as it was written.
            ours = _W3C.fields | (_BAGGAGE.fields if items else set())
            headers = {k: v for k, v in message.headers.items() if k.lower() not in ours}
            _BAGGAGE.inject(headers, _with_baggage(items, otel.Context()))
            _W3C.inject(headers, trace.set_span_in_context(span))
            message = message.replace(headers=headers)
        return Continue(message)


class _End:
    def __init__(
        self, span: Span, items: Mapping[str, object], message: Message[Any], context: Context
    ) -> None:
        self.span = span
        self.baggage = items
        self.message = message
        self._context = context

    def __call__(self, result: StageResult) -> None:
        if message_id := (self._context._run.identified or self.message).id:
            self.span.set_attribute("messaging.message.id", describe(message_id))
        _note_result(self.span, result)
        self.span.end()


def _cause_of(message: Message[Any], named: Span) -> tuple[Span, Mapping[str, object]]:
    """An emit's parent and baggage: the work in hand, unless its headers name another trace."""
    current, items = trace.get_current_span(), baggage.get_all()
    if (request := _last_received.get()) and request.message.id == message.in_reply_to:
        current, items = request.span, request.baggage
    theirs, ours = named.get_span_context(), current.get_span_context()
    return named if theirs.is_valid and theirs.trace_id != ours.trace_id else current, items


def _with_baggage(items: Mapping[str, object], context: otel.Context) -> otel.Context:
    for name, value in items.items():
        context = baggage.set_baggage(name, value, context)
    return context


@contextmanager
def _carrying(items: Mapping[str, object]) -> Iterator[None]:
    token = otel.attach(_with_baggage(items, baggage.clear()))
    try:
        yield
    finally:
        otel.detach(token)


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
            lines = "".join(traceback.format_exception(result.cause))
            texts = {"exception.message": result.cause, "exception.stacktrace": lines}
            span.record_exception(result.cause, {k: describe(v) for k, v in texts.items()})
