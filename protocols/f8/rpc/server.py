"""Handlers for a contract's operations, served over NATS and HTTP by one pipeline."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from typing import Any, TypeAlias, TypeVar

from stagewire import (
    Behavior,
    ConfigError,
    Continue,
    Drop,
    Message,
    Service,
    StageLike,
    StageResult,
    Unavailable,
)
from stagewire import Context as RunContext
from stagewire.behaviors import NATS, ErrorLog
from stagewire.extend import SUBJECT, on_thread
from stagewire.protocols.f8.rpc import stages as f8
from stagewire.protocols.f8.rpc.contract import Contract, Operation, best_fit
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error
from stagewire.protocols.f8.rpc.http import Listener
from stagewire.protocols.f8.rpc.lease import Lease
from stagewire.protocols.f8.rpc.stages import Authorizer, Context, Request, Stats
from stagewire.protocols.f8.rpc.wire import EnvelopeWire, encode

log = logging.getLogger("stagewire")

Handler: TypeAlias = Callable[[Context, Envelope], Any]
H = TypeVar("H", bound=Handler)

_CONCURRENCY = 256


class Server(Service):
    """Serves the operations of `contract` that get a handler.

    params     values for subject parameters; the others are subscribed to as wildcards
    authorize  `(context, envelope) -> bool`, asked for each request; by default all pass
    stages     more stages, such as a rate limit, which run just before the handler
    http       a `host:port` on which to serve the same handlers, with a Swagger page
    """

    def __init__(
        self,
        contract: Contract,
        *,
        params: Mapping[str, str] | None = None,
        authorize: Authorizer | None = None,
        stages: Sequence[StageLike] = (),
        http: str | None = None,
    ) -> None:
        self.contract = contract
        self.stats: list[Stats] = []
        self._params = {name: SUBJECT.token(value) for name, value in (params or {}).items()}
        self._authorize = authorize
        self._lease: Lease | None = None
        self._stages = stages
        self._replay = f8.ReplayStage()
        self._served: dict[Operation, tuple[Behavior[Any], Handler]] = {}
        self._added: list[Behavior[Any]] = []
        self._listener = Listener(http, contract, self._from_http) if http else None

    @property
    def url(self) -> str | None:
        """Where it listens for HTTP, once started."""
        return self._listener.url if self._listener else None

    def handler(self, operation_id: str) -> Callable[[H], H]:
        """Make the decorated `(context, envelope)` function the handler of an operation.

        It returns `envelope.ok(...)`, `envelope.error(...)` or just the payload of an `ok`,
        or raises `F8Error`. A plain `def` runs on a thread.
        """
        operation = self.contract[operation_id]
        if operation in self._served:
            raise ConfigError(f"{operation_id} has a handler already")

        def register(function: H) -> H:
            self._served[operation] = (self._behavior(operation), _awaitable(function))
            if not hasattr(self, "app"):  # Else the runtime has its list, and `start` adds this.
                self.behaviors = [behavior for behavior, _ in self._served.values()]
            return function

        return register

    def init(self) -> None:
        for behavior, handler in self._served.values():
            self.app.on(behavior)(partial(_handle, handler))

    async def start(self) -> None:
        try:
            for behavior, handler in self._served.values():
                if behavior not in self.app.behaviors:
                    await self._add(behavior, partial(_handle, handler))
            if self._listener:
                await self._listener.start(self.app)
        except BaseException:
            await Server.stop(self)
            raise

    async def stop(self) -> None:
        if self._listener:
            await self._listener.stop()
        added, self._added = self._added, []
        with suppress(TimeoutError):  # The runtime cancels a handler that is still not done.
            async with asyncio.timeout(self.app.settings.drain_timeout):
                await asyncio.gather(*map(self.app.remove, added))

    async def _add(
        self, behavior: Behavior[Any], handler: Callable[[Message[Any]], object] | None = None
    ) -> None:
        await self.app.add(behavior, handler)
        self._added.append(behavior)

    def _behavior(self, operation: Operation) -> Behavior[Any]:
        pattern = operation.pattern(self._params)

        def own_subject(message: Message[Any], run: RunContext) -> StageResult:
            """A wildcard also hears the subjects that another operation spells out."""
            ours = best_fit(self._served, message.subject, self._params) is operation
            return Continue(message) if ours else Drop("other_operation")

        self.stats.append(Stats(operation.id, pattern, operation.queue or ""))
        receive: list[StageLike] = [
            f8.RespondStage(self.stats[-1]),
            f8.CheckEnvelopeStage(operation),
            self._replay,
        ]
        if "*" in pattern:
            receive.insert(0, own_subject)
        if self._authorize is not None:
            receive.append(f8.AuthorizeStage(self._authorize))
        if self._lease is not None and operation.leased:
            receive.append(f8.RequireLeaseStage(self._lease))
        return Behavior(
            f"f8:{pattern}",
            Envelope,
            emit=[NATS(pattern, operation.queue)],
            receive=[*receive, f8.CheckPayloadStage(), *self._stages],
            wire=EnvelopeWire(),
            reply=False,
            on_error=ErrorLog(),
            concurrency=_CONCURRENCY,
        )

    async def _from_http(self, operation: Operation, subject: str, request: Envelope) -> bytes:
        if (owner := best_fit(self._served, subject, self._params)) is None:
            raise F8Error("not-found", f"{subject} is not served here")
        result = await self.app.receive(
            encode(request), self._served[owner][0], subject=subject, headers=f8.OVER_HTTP
        )
        return f8.reply_to(request, result)


def _awaitable(function: Handler) -> Callable[[Context, Envelope], Awaitable[Any]]:
    if iscoroutinefunction(function):
        return function

    async def on_a_thread(context: Context, envelope: Envelope) -> Any:
        answer = await on_thread(function, context, envelope)
        return await answer if isawaitable(answer) else answer

    return on_a_thread


async def _handle(handler: Handler, message: Message[Request]) -> Drop | None:
    context, request = message.payload.context, message.payload.envelope
    try:
        try:
            answer = await handler(context, request)
        except F8Error as error:
            return f8.refusal(request, error)
        reply = answer if isinstance(answer, Envelope) else request.ok(answer)
        if reply.status == "error":
            return f8.answered(reply)
        if reply.status is None:
            raise TypeError("the handler returned a request; return envelope.ok(...)")
        message.payload.reply = encode(reply)
        return None
    except Unavailable as error:
        log.warning("%s: %s", context.operation.id, error)
        return f8.answered(request.error("unavailable", str(error)))
    except Exception as error:
        # The text of an exception can hold anything, so the caller learns only its class.
        log.exception("%s failed on %s", context.operation.id, request.msg_id)
        why = f"{context.operation.id} raised {type(error).__name__}; see the service's log"
        return f8.answered(request.error("internal", why))
