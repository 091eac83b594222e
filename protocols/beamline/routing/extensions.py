"""Calling extensions, each with its timeout, retries, breaker and record of health."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import msgspec

from stagewire import CallError, Context, Continue, Fail, InvalidMessage, Message, StageResult
from stagewire.behaviors import ErrorDrop, ErrorRetry
from stagewire.extend import Breaker, attempt, describe
from stagewire.protocols.beamline.config import ExtensionBreaker
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.operations.alerts import Alerts, now_ms
from stagewire.protocols.beamline.policies.registry import Extension, ExtensionType
from stagewire.protocols.beamline.routing.health import Health, Snapshot
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.messages import ProviderRequest

T = TypeVar("T")

_CALL = framing.behavior("extension", framing.ANY_SUBJECT, reply=Any, on_error=ErrorDrop())
_RETRIES = [ErrorRetry(n + 1, (0.1, 0.2, 0.4), jitter=0, on=TimeoutError) for n in range(4)]


class Extensions(Alerts):
    """A service that calls the given extensions. `CallProvider` stages need one."""

    behaviors = (*Alerts.behaviors, _CALL)

    def __init__(
        self,
        registry: Iterable[Extension] | Callable[[], Mapping[str, Extension]],
        breaker: ExtensionBreaker | None = None,
        component: str | None = None,
    ) -> None:
        super().__init__(component)
        self.registry = registry if callable(registry) else {e.id: e for e in registry}.copy
        self._breaker = breaker or ExtensionBreaker()
        self._health: dict[str, Health] = {}

    def find(self, extension_id: str, kind: ExtensionType) -> Extension:
        """The enabled extension with this ID and type. Raises `RouterError` if there is none."""
        found = self.registry().get(extension_id)
        if found is None or not found.enabled or found.type != kind:
            raise _error("not_found", extension_id, f"is not an enabled {kind} extension")
        return found

    def snapshots(self) -> dict[str, Snapshot]:
        """How the calls to each extension have gone in this process."""
        return {id: health.snapshot() for id, health in self._health.items()}

    def _health_of(self, extension_id: str) -> Health:
        if extension_id not in self._health:
            breaker = Breaker(self._breaker.policy(), self.app.settings.clock)
            self._health[extension_id] = Health(breaker)
        return self._health[extension_id]

    async def call(
        self,
        extension: Extension,
        request: Any,
        read: Callable[[bytes], T],
        headers: Mapping[str, str],
        *,
        dry_run: bool = False,
    ) -> T:
        """What `read` makes of the reply, or `RouterError`. A dry run leaves no record."""
        settings, health = self.app.settings, self._health_of(extension.id)
        breaker = health.breaker
        if not (breaker.state != "open" if dry_run else breaker.admit()):
            raise _error("unavailable", extension.id, "has an open circuit breaker")
        timeout, subject = extension.timeout_ms / 1000, extension.subject
        ask = partial(
            self.app.call, _CALL, request, None, timeout, subject=subject, headers=headers
        )
        began, succeeded = settings.clock.monotonic(), None
        try:
            retry = _RETRIES[min(extension.retry, 3)]
            reply = await attempt(ask, retry, settings)
            if failure := reply.headers.get("nats-service-error"):  # as NATS micro services fail
                raise InvalidMessage("error_reply", failure[:200])
            answer = read(reply.body)
            succeeded = True
            return answer
        except TimeoutError:
            succeeded = False
            why = f"gave no answer in {extension.timeout_ms} ms"
            raise _error("timeout", extension.id, why) from None
        except (CallError, InvalidMessage) as error:
            # A request that cannot be sent says nothing of the extension, and a client
            # must not be able to open its breaker with one.
            succeeded = None if error.__cause__ else False
            raise _error("error", extension.id, f"failed: {describe(error)}") from None
        finally:
            if not dry_run:
                await self._record(extension.id, succeeded, began)

    async def _record(self, extension_id: str, succeeded: bool | None, began: float) -> None:
        settings, health = self.app.settings, self._health_of(extension_id)
        if succeeded is not None:
            latency_ms = round((settings.clock.monotonic() - began) * 1000, 3)
            health.record(succeeded, latency_ms, now_ms(self.app))
        if self._breaker.enabled:
            before = health.breaker.state
            health.breaker.record(succeeded)
            await self.breaker_moved(before, health.breaker.state, extension_id=extension_id)


class CallProvider:
    """A stage that sends the payload to a provider, and goes on with its reply as the payload.

    The payload is a `ProviderRequest` or a dict of its fields, and the reply a dict. For a
    provider on `beamline.provider.v1.invoke`, bytes pass through untouched both ways.
    """

    def __init__(self, extensions: Extensions, provider_id: str) -> None:
        self.extensions = extensions
        self.provider_id = provider_id

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        request, tenant_id, trace_id = message.payload, None, None
        read: Callable[[bytes], Any] = bytes
        try:
            provider = self.extensions.find(self.provider_id, "provider")
            if provider.subject != subjects.INVOKE:
                request = framing.typed(msgspec.to_builtins(request), ProviderRequest)
                request.provider_id = request.provider_id or provider.id
                read, tenant_id, trace_id = framing.read_object, request.tenant_id, request.trace_id
            headers = framing.trace_headers(message.headers, tenant_id, trace_id)
            reply = await self.extensions.call(provider, request, read, headers)
        except (RouterError, InvalidMessage) as error:
            return Fail(error)
        return Continue(message.replace(payload=reply))


def _error(what: str, extension_id: str, why: str) -> RouterError:
    return RouterError(f"extension_{what}", f"{extension_id} {why}", {"extension_id": extension_id})
