"""The gateway's side: asking the router."""

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from stagewire import Behavior, Context, Continue, Drop, Message, NoResponders, Service, StageResult
from stagewire.behaviors import NATS, ErrorDrop
from stagewire.extend import PendingReplies
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.operations.alerts import new_uuid, now
from stagewire.protocols.beamline.routing.replies import every_replica
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.messages import Decision, Object

_ADMIN = framing.behavior("ask-admin", NATS(f"{subjects.ADMIN}.*"), reply=Any, on_error=ErrorDrop())
_INGRESS = framing.must_send("send-ingress", NATS(subjects.INGRESS))
_LOOK_EVERY = 0.1
_ASK_EVERY = 1.0


class Client(Service):
    """A service that asks the router. An error reply raises `RouterError`.

    A router that is still starting is waited for, within the timeout of the call.
    Decisions come to a private inbox, unless `reply_subject` or `$NATS_REPLY_SUBJECT` is set.
    """

    def __init__(self, *, api_key: str | None = None, reply_subject: str | None = None) -> None:
        self._api_key = api_key
        self._fixed = reply_subject or os.environ.get("NATS_REPLY_SUBJECT", "")
        self._pending = PendingReplies[Object]()
        route = NATS(subjects.DECIDE)
        self._decide = framing.behavior(
            "ask", route, first=self._address, reply=Any, on_error=ErrorDrop()
        )
        self.behaviors = [self._decide, _ADMIN, _INGRESS]
        if self._fixed:
            answers = every_replica(self._fixed)
            self.behaviors.append(framing.behavior("answer", answers, self._hear))

    async def decide(
        self,
        tenant_id: str,
        task_type: str,
        payload: Any = None,
        *,
        payload_ref: str | None = None,
        timeout: float | timedelta = 5,
        headers: Mapping[str, str] | None = None,
        **fields: Any,
    ) -> Decision:
        """Ask for a provider. `fields` are more of the request, such as `push_assignment=True`.

        After a `TimeoutError` the request may still be decided: ask again with the same
        `idempotency_key`, or the same `request_id` and content.
        """
        task = {"type": task_type, "payload": payload, "payload_ref": payload_ref}
        request = {
            "version": "1",
            "tenant_id": tenant_id,
            "request_id": new_uuid(self.app),
            "task": {name: value for name, value in task.items() if value is not None},
            **fields,
        }
        headers = framing.trace_headers({}, tenant_id, fields.get("trace_id")) | dict(headers or {})
        if self._fixed:
            reply = await self._ask_by_fixed_subject(request, headers, timeout)
        else:
            called = await self._call(self._decide, request, timeout, headers=headers)
            reply = framing.read_object(called.body)
        return framing.typed(_checked(reply).get("decision"), Decision)

    async def admin(self, name: str, *, timeout: float | timedelta = 5, **fields: Any) -> Object:
        """The reply to an admin request, such as `admin("get_extension_health")`."""
        request = {"api_key": self._api_key, **fields} if self._api_key else fields
        subject = f"{subjects.ADMIN}.{name}"
        reply = await self._call(_ADMIN, request, timeout, subject=subject)
        return _checked(framing.read_object(reply.body))

    async def ingress(
        self, tenant_id: str, message_type: str, payload: Object, **fields: Any
    ) -> str:
        """Publish a message for the router to route unasked. Returns its `message_id`."""
        settings = self.app.settings
        message = {
            "tenant_id": tenant_id,
            "message_id": new_uuid(self.app),
            "trace_id": settings.random.randbytes(16).hex(),
            "type": message_type,
            "payload": payload,
            "timestamp": now(self.app),
            "metadata": {},
            **fields,
        }
        framing.sent(await self.app.emit(_INGRESS, message), "the message")
        return str(message["message_id"])

    async def _call(
        self, asking: Behavior[Any], request: Object, timeout: float | timedelta, **options: Any
    ) -> Message[Any]:
        clock, left = self.app.settings.clock, _seconds(timeout)
        deadline, patience = clock.monotonic() + left, left
        while True:
            try:
                return await self.app.call(asking, request, timeout=min(left, patience), **options)
            except NoResponders:
                if deadline - clock.monotonic() < 2 * _LOOK_EVERY:
                    raise
                await clock.sleep(_LOOK_EVERY)
                if asking is self._decide:  # A new router listens just before it has its stream.
                    patience = _ASK_EVERY
            except TimeoutError:
                if left <= patience:
                    raise
            left = max(deadline - clock.monotonic(), 0.001)

    def _address(self, message: Message[Any], context: Context) -> StageResult:
        """Name the inbox in a header too. The stream keeps that for a router that is down."""
        inbox = message.reply_to or self._fixed
        return Continue(
            message.replace(reply_to=inbox, headers={**message.headers, "reply_to": inbox})
        )

    async def _ask_by_fixed_subject(
        self, request: Object, headers: Mapping[str, str], timeout: float | timedelta
    ) -> Object:
        with self._pending.expect(framing.text_of(request["request_id"])) as answer:
            framing.sent(await self.app.emit(self._decide, request, headers=headers), "the request")
            async with self.app.settings.clock.timeout(_seconds(timeout)):
                return await answer

    def _hear(self, message: Message[bytes], context: Context) -> StageResult:
        reply = framing.object_or_empty(message.body)
        about = reply.get("context")
        request_id = framing.text_of(about.get("request_id")) if isinstance(about, dict) else None
        if self._pending.resolve(request_id, reply):
            return Continue(message)
        return Drop("unexpected_reply", "it answers another client")


def _seconds(timeout: float | timedelta) -> float:
    return timeout.total_seconds() if isinstance(timeout, timedelta) else timeout


def _checked(reply: Object) -> Object:
    if isinstance(error := reply.get("error"), dict):
        details = error.get("details") or {}
        if intake := error.get("intake_error_code"):
            details["intake_error_code"] = intake
        raise RouterError(error.get("code", "internal"), error.get("message", ""), details)
    return reply
