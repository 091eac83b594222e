"""The caller's side."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from stagewire import CallError, ConfigError, InvalidMessage, NoResponders, Runtime, Service
from stagewire.behaviors import ErrorRetry
from stagewire.extend import attempt, every
from stagewire.protocols.f8.rpc.contract import Contract, f8_contract
from stagewire.protocols.f8.rpc.envelope import MAX_HOPS, RETRYABLE, Envelope, F8Error, invalid
from stagewire.protocols.f8.rpc.wire import EnvelopeWire, asking

REQUEST = asking("f8:request", Envelope, EnvelopeWire())
_PINGS_PER_LEASE = 10 / 3


class Client(Service):
    """Calls f8 operations. Pass it in `Runtime(services=...)`.

    `token` is the bearer for calls that name none. After `timeout` or `unavailable`, and no
    other error, a request is sent again with the same `msgId`, `attempts` times in all.
    """

    behaviors = (REQUEST,)

    def __init__(
        self,
        client_id: str,
        *,
        token: str | None = None,
        contract: Contract | None = None,
        attempts: int = 4,
    ) -> None:
        self.client_id = client_id
        self.contract = contract or f8_contract()
        self._token = token
        self._retry = ErrorRetry(attempts, (0.1, 0.2, 0.4), jitter=0.5, on=_is_retryable)

    async def call(
        self,
        target: str,
        payload: Mapping[str, Any] | None = None,
        *,
        params: Mapping[str, str] | None = None,
        token: str | None = None,
        cause: Envelope | None = None,
    ) -> dict[str, Any]:
        """The payload of the reply. An error reply is raised as `F8Error`.

        `target` is a subject, or an operation's ID with its `params`. Within a handler, pass
        its envelope as `cause`, to keep the trace.
        """
        request = Envelope.new(self.client_id, payload, token=token or self._token, cause=cause)
        return await self.send(target, request, params=params)

    async def send(
        self, target: str, request: Envelope, *, params: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """Like `call`, with an envelope of your own."""
        if target in self.contract.operations:
            target = self.contract[target].subject_for(params or {})
        if (operation := self.contract.find(target)) is None:
            raise F8Error("not-found", f"{target!r} is no subject or operation of the contract")

        async def once() -> dict[str, Any]:
            reply = await exchange(self.app, target, request, operation.timeout)
            if reply.error_code is not None:
                raise F8Error(reply.error_code, reply.error_message or "", reply.payload)
            return reply.payload

        return await attempt(once, self._retry, self.app.settings)

    @asynccontextmanager
    async def lease(self, *, takeover: bool = False) -> AsyncIterator[dict[str, Any]]:
        """Be the daemon's one client for the length of the block. Gives the reply to `ping`."""
        pong = await self.call("ping", {"takeover": takeover})
        period = pong["leaseTtlMs"] / 1000 / _PINGS_PER_LEASE
        renew = partial(self.call, "ping")
        renewing = asyncio.create_task(every(period, renew, self.app.settings.clock))
        try:
            yield pong
        finally:
            renewing.cancel()
            await asyncio.wait([renewing])


async def exchange(app: Runtime, subject: str, request: Envelope, timeout: float) -> Envelope:
    """One try. Raises `F8Error` if no reply comes."""
    if request.hop > MAX_HOPS:
        raise invalid("envelope.hop", f"over {MAX_HOPS}")
    try:
        reply = (await app.call(REQUEST, request, timeout=timeout, subject=subject)).payload
    except TimeoutError:
        raise F8Error("timeout", f"no reply on {subject} in {timeout * 1000:g} ms") from None
    except NoResponders:
        raise F8Error("unavailable", f"nothing listens on {subject}") from None
    except CallError as error:
        if isinstance(error.__cause__, InvalidMessage):
            raise invalid("request", error.__cause__.detail) from None
        denied = isinstance(error.__cause__, ConfigError)
        why = str(error.__cause__ or error)
        raise F8Error("unauthorized" if denied else "unavailable", why) from None
    if not isinstance(reply, Envelope) or reply.status != ("error" if reply.error_code else "ok"):
        raise F8Error("internal", f"what answers on {subject} sent no f8 reply")
    return reply


def _is_retryable(error: Exception) -> bool:
    return isinstance(error, F8Error) and error.code in RETRYABLE
