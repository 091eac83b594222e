"""An f8 service as a target. Its requests are made from its contract's schemas."""

from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from stagewire.behaviors.behavior import Behavior
from stagewire.protocols.f8 import Contract, Daemon, Envelope, Server, ServiceHost
from stagewire.protocols.f8.rpc.contract import Operation
from stagewire.runtime.app import Runtime
from stagewire.testing.network.clock import EPOCH_NS
from stagewire.testing.payloads.addressing import Outgoing
from stagewire.testing.payloads.schemas import Shape, resolved
from stagewire.testing.targets.target import Target

_NOW = datetime.fromtimestamp(EPOCH_NS // 10**9, UTC)


class ServiceTarget(Target):
    """A payload is the `payload` of a request's envelope.

    A `ServiceHost` and the daemon need a real broker to start. So their verbs are served on the
    same pipelines, by handlers that only say `ok`.
    """

    def __init__(self, app: Runtime) -> None:
        if hosts := [each for each in app._services if isinstance(each, ServiceHost | Daemon)]:
            app = Runtime(app.name, services=[_verbs_of(host) for host in hosts])
        super().__init__(app)
        self._served = {
            behavior.kind: (server, operation)
            for server in app._services
            if isinstance(server, Server)
            for operation, (behavior, _) in server._served.items()
        }

    @property
    def behaviors(self) -> list[Behavior[Any]]:
        return [
            b for b in self.app.behaviors if b.kind in self._served or not b.kind.startswith("f8")
        ]

    def shape(self, behavior: Behavior[Any]) -> Shape | None:
        if behavior.kind not in self._served:
            return None
        server, operation = self._served[behavior.kind]
        contract = server.contract
        request = contract.document["paths"][operation.route]["post"].get("requestBody", {})
        content = contract._resolved(request).get("content", {})
        body = resolved(content.get("application/json", {}).get("schema", {}), contract.document)
        return {"type": "object", **body.get("properties", {}).get("payload", body)}

    def outgoing(
        self, behavior: Behavior[Any], payload: Any, number: int, sender: str = "alice"
    ) -> Outgoing:
        usual = super().outgoing(behavior, payload, number, sender)
        if behavior.kind not in self._served or isinstance(payload, Envelope):
            return usual
        own_id = str(UUID(int=number, version=4))
        return usual._replace(payload=Envelope(own_id, own_id, sender, 0, _NOW, "v1", payload))


def _verbs_of(host: ServiceHost | Daemon) -> Server:
    if isinstance(host, Daemon):
        server, operations = Server(host.contract), list(host._served)
    else:
        params = {"serviceSlug": host._profile.service_slug, "instanceId": host.instance_id or "a"}
        server = Server(Contract(), params=params)
        operations = list(filter(_is_of_an_instance, server.contract.operations.values()))
    for operation in operations:
        server.handler(operation.id)(_ok)
    return server


def _is_of_an_instance(operation: Operation) -> bool:
    return "instanceId" in operation.places


async def _ok(context: object, request: Envelope) -> Envelope:
    return request.ok()
