"""All that a kernel publishes: results, events, stream events and notices."""

import sys
from hashlib import sha256

import msgspec

from stagewire import Continue, Fail, Message, Runtime, StageResult, StagewireError, Work
from stagewire.behaviors import ErrorRetry, JetStreamStage, NATSStage, ViaStage
from stagewire.extend import PendingReplies, describe, safe_name
from stagewire.protocols.ckp.definition.kernel import SESSION_ACTIONS, Kernel
from stagewire.protocols.ckp.logs import Log
from stagewire.protocols.ckp.storage.outbox_file import OutboxFile
from stagewire.protocols.ckp.times import iso_time
from stagewire.protocols.ckp.wire import envelope
from stagewire.protocols.ckp.wire.envelope import ID_HEADER, KernelError, Request, Unconfirmed
from stagewire.protocols.ckp.wire.kernel_calls import Body, channel

BACKOFF = (0.5, 1, 2, 4, 8, 16, 30)
STREAM_AGE = 3600  # The stream holds callers' tokens, so it forgets soon.

_MAX_ERROR = 1000
_encode = msgspec.json.Encoder().encode


def route_of(kernel: Kernel, subject: str) -> ViaStage:
    """Core NATS, or the stream that a task kernel keeps over its input and its events."""
    if not kernel.has_tasks:
        return NATSStage(subject)
    name, age = safe_name(f"CKP_{kernel.name}"), STREAM_AGE * 10**9
    subjects = [kernel.subjects.input, kernel.subjects.event]
    config = {"subjects": subjects, "max_age": age, "duplicate_window": age}
    return JetStreamStage(subject, name, name, stream_config=config)


class Publisher:
    def __init__(self, app: Runtime, kernel: Kernel, log: Log) -> None:
        self._log = log
        kept = ErrorRetry(sys.maxsize, BACKOFF)
        subjects = kernel.subjects
        self.results = channel("ckp.result", subjects.result, on_error=kept)
        self.events = channel("ckp.event", route_of(kernel, subjects.event), on_error=kept)
        self.streams = channel("ckp.stream", subjects.stream)
        self.written = channel("ckp.written", f"ck.{kernel.guid}.data.written", on_error=kept)
        self.degraded = channel(
            "ckp.degraded", f"ck.{kernel.guid}.data.nats-degraded", on_error=kept
        )
        self.sessions = channel("ckp.session", f"{kernel.sessions}*", on_error=kept)
        self.behaviors = [self.results, self.events, self.streams, self.written, self.degraded]
        self.behaviors += [self.sessions] if kernel.sessions else []
        routes = {b.kind: b.transport.route for b in self.behaviors if b.transport}
        self.outbox = OutboxFile(kernel.storage / "ledger", routes, log)
        self.local = PendingReplies[bytes]()  # by trace, for callers in this process
        self._app = app
        self._kernel = kernel
        self._has_tasks = kernel.has_tasks
        self._confirming = PendingReplies[str]()  # by event ID, why it was refused, if it was
        self._listens = any(edge.listens for edge in kernel.edges)
        outbound = [edge for edge in kernel.edges if edge.predicate == "TRIGGERS"]
        triggers = list(dict.fromkeys(e.trigger_action for e in outbound if not e.listens))
        triggers = [action for action in triggers if action]
        self._triggers = triggers[0] if len(triggers) == 1 else triggers

    def bind(self) -> None:
        if self._has_tasks:
            self._app.subscribe(self.events, lambda event: self._confirming.resolve(event.id, ""))
        for behavior in self.behaviors:
            self._app.on_dead_letter(behavior, self._refused)

    async def answer(self, message: Message[Request]) -> None:
        """Publish the result and then its event. One round trip to NATS confirms both."""
        request, emit = message.payload, self._app.emit
        result, headers = self._result(request, request.encoded), self._headers(request)
        self.local.resolve(request.trace_id, body := _encode(result))
        # An unconfirmed result would overtake those that wait in the outbox file.
        unconfirmed = not (request.event_sent or self.outbox.busy)
        first = await emit(
            self.results, Unconfirmed(body) if unconfirmed else body, headers=headers
        )
        _check(first)
        if not request.event_sent:
            named = headers | {ID_HEADER: _event_id(message)} if self._has_tasks else headers
            sent = await emit(self.events, _encode(self._event(request, result)), headers=named)
            if type(sent) is Fail:
                if unconfirmed and type(first) is Continue:
                    same_id = headers | {ID_HEADER: first.message.id}
                    _check(await emit(self.results, body, headers=same_id))
                _check(sent)
        if request.session:
            await self._to_session(request, result, headers)
        if request.instance_id and not request.repeated:
            notice = {"action": "data.written", "data": {"instance_id": request.instance_id}}
            _check(await emit(self.written, result | notice, headers=headers))

    async def refuse(self, request: Request, error: KernelError) -> None:
        result, headers = self._result(request, b"{}"), self._headers(request)
        result |= {"status": "error", "code": error.code, "error": describe(error)[:_MAX_ERROR]}
        self.local.resolve(request.trace_id, body := _encode(result))
        _check(await self._app.emit(self.results, body, headers=headers))
        if error.code >= 500:
            _check(await self._app.emit(self.events, self._event(request, result), headers=headers))
            if request.session:
                await self._to_session(request, result, headers)

    async def confirm(self, message: Message[Request]) -> None:
        """Publish the request's event, and return only once JetStream has acknowledged it."""
        request, event_id = message.payload, _event_id(message)
        event = self._event(request, self._result(request, request.encoded))
        headers = self._headers(request) | {ID_HEADER: event_id}
        with self._confirming.expect(event_id) as outcome:
            sent = await self._app.emit(self.events, event, headers=headers)
            _check(sent)
            if isinstance(sent, Fail) and (refusal := await outcome):
                raise KernelError("handler_error", f"JetStream refused the event: {refusal}")
        request.event_sent = True

    async def stream(self, request: Request, type: str, data: Body) -> None:
        """Send a stream event now or never: the result does not depend on it."""
        if not (isinstance(type, str) and type):
            raise KernelError("handler_error", "a stream event's type must be text")
        event = {
            "type": type,
            "trace_id": request.trace_id,
            "kernel_urn": self._kernel.urn,
            "data": msgspec.Raw(envelope.encode_object(data, "a stream event's data")),
            "seq": request.streamed,
            "timestamp": iso_time(self._app.settings.clock.now_ns()),
        }
        request.streamed += 1
        await self._app.emit(self.streams, event, headers=self._headers(request))

    async def report_degraded(self, notice_id: str) -> None:
        request = Request(action="data.nats-degraded", trace_id=envelope.new_trace())
        headers = self._headers(request) | {ID_HEADER: notice_id}
        _check(await self._app.emit(self.degraded, self._result(request, b"{}"), headers=headers))

    async def _to_session(self, request: Request, result: Body, headers: dict[str, str]) -> None:
        subject = self._kernel.sessions + request.session
        _check(await self._app.emit(self.sessions, result, subject=subject, headers=headers))

    def _result(self, request: Request, data: bytes) -> Body:
        result = {
            "action": request.action,
            "data": msgspec.Raw(data),
            "trace_id": request.trace_id,
            "kernel": self._kernel.name,
            "timestamp": iso_time(self._app.settings.clock.now_ns()),
            "kernel_urn": self._kernel.urn,
            "status": "ok",
        }
        return {**result, "streamed": request.streamed} if request.streamed else result

    def _event(self, request: Request, result: Body) -> Body:
        event = {**result, "via": (*request.via, self._kernel.name)}
        if self._listens:
            event["marks"] = (*request.marks, envelope.mark_of(self._kernel.name, request.trace_id))
        elif request.marks:
            event["marks"] = request.marks
        if self._kernel.sessions and request.action in SESSION_ACTIONS:
            event["built_in"] = True  # Another kernel may have actions of its own by these names.
        if self._triggers:
            event["trigger_action"] = self._triggers
        return event

    def _headers(self, request: Request) -> dict[str, str]:
        return envelope.headers_for(request.trace_id, self._kernel.name, request.caller.user)

    async def _refused(self, work: Work) -> None:
        self._log.write("error", "error.queue", kind=work.kind, id=work.id, error=work.error)
        self._confirming.resolve(work.id, work.error)


def _event_id(message: Message[Request]) -> str:
    """An ID that each delivery of the request repeats, so the stream keeps one event."""
    return sha256(f"{message.kind} {message.id}".encode()).hexdigest()[:32]


def _check(sent: StageResult) -> None:
    if type(sent) is Fail and not sent.kept:
        raise StagewireError(f"it could not be published: {describe(sent.cause)}")
