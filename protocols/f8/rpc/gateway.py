"""HTTP into NATS, for debugging with Swagger or curl."""

import msgspec

from stagewire import Service
from stagewire.protocols.f8.rpc.client import REQUEST, exchange
from stagewire.protocols.f8.rpc.contract import Contract, Operation, f8_contract
from stagewire.protocols.f8.rpc.envelope import Envelope
from stagewire.protocols.f8.rpc.http import Listener
from stagewire.protocols.f8.rpc.wire import encode


class Gateway(Service):
    """Forwards each route of `contract` to its subject, once: retrying is the caller's choice."""

    behaviors = (REQUEST,)

    def __init__(self, http: str = "127.0.0.1:8080", contract: Contract | None = None) -> None:
        self._listener = Listener(http, contract or f8_contract(), self._forward)

    @property
    def url(self) -> str | None:
        """Where it listens, once started."""
        return self._listener.url

    async def start(self) -> None:
        await self._listener.start(self.app)

    async def stop(self) -> None:
        await self._listener.stop()

    async def _forward(self, operation: Operation, subject: str, request: Envelope) -> bytes:
        onward = msgspec.structs.replace(request, hop=request.hop + 1)
        return encode(await exchange(self.app, subject, onward, operation.timeout))
