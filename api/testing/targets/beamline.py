"""The BeamLine router as a target, with stand-ins for the extensions that its policies call."""

from pathlib import Path
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.message import Message
from stagewire.protocols.beamline import Router
from stagewire.protocols.beamline.policies.catalog import Catalog
from stagewire.protocols.beamline.routing.decide import Decide
from stagewire.protocols.beamline.routing.health import HealthBoard
from stagewire.protocols.beamline.wire.framing import ID_HEADER, behavior
from stagewire.runtime.app import Runtime
from stagewire.runtime.service import Service
from stagewire.stages.transport import NATSStage
from stagewire.testing.payloads.addressing import Outgoing
from stagewire.testing.payloads.schemas import Shape, record
from stagewire.testing.targets.target import Target

_ID: Shape = {"type": "string", "minLength": 1, "maxLength": 64}
_TEXT: Shape = {"type": "string"}
_ONE: Shape = {"enum": ["1"]}


class RouterTarget(Target):
    """A payload is a message's JSON body."""

    whole = True
    never_fail = ("feed_breaker",)  # By then the result is billed, and a retry would bill nothing.

    def __init__(self, app: Runtime) -> None:
        super().__init__(app)
        catalog = next(part for part in app._services if isinstance(part, Catalog))
        config = next(part for part in app._services if isinstance(part, Decide))._config
        self._folder = catalog._policy_files._folder
        self._subjects = sorted({each.subject for each in catalog.extensions.values()})
        tenants = [tenant for tenant in sorted(catalog.policies) if config.allows(tenant)]
        policies = sorted({name for each in catalog.policies.values() for name in each})
        self._shapes = _shapes(tenants or ["acme"], policies or ["default"])

    @property
    def behaviors(self) -> list[Behavior[Any]]:
        return [each for each in self.app.behaviors if each.kind in self._shapes]

    def fresh(self, scratch: Path, *, handlers: bool = True) -> Runtime:
        router = Router(self._folder, services=[_Extensions(self._subjects)])
        # The board needs a real bucket, and takes no part in a message's way.
        router._services = [part for part in router._services if not isinstance(part, HealthBoard)]
        return router

    def shape(self, behavior: Behavior[Any]) -> Shape:
        return self._shapes[behavior.kind]

    def outgoing(
        self, behavior: Behavior[Any], payload: Any, number: int, sender: str = "alice"
    ) -> Outgoing:
        return Outgoing(payload, headers={ID_HEADER: f"message-{number}"})

    def unique(self, behavior: Behavior[Any], payload: Any, number: int) -> Any:
        names = ("request_id", "message_id", "assignment_id", "idempotency_key")
        return payload | {name: f"{payload[name]}-{number}" for name in names if payload.get(name)}


class _Extensions(Service):
    """Each passes every request, and changes nothing."""

    def __init__(self, subjects: list[str]) -> None:
        self.behaviors = [behavior(f"serve:{s}", NATSStage(s), reply=Any) for s in subjects]

    def init(self) -> None:
        for each in self.behaviors:
            self.app.on(each)(_pass)


async def _pass(message: Message[Any]) -> dict[str, str]:
    return {"status": "ok"}


def _shapes(tenants: list[str], policies: list[str]) -> dict[str, Shape]:
    whose = {"version": _ONE, "tenant_id": {"enum": tenants}}
    types = {"enum": ["chat", "completion", "embedding"]}
    ends = {"enum": ["success", "error", "timeout", "cancelled"]}
    return {
        "beamline:decide": record(
            whose | {"request_id": _ID, "task": record({"type": types, "payload": _TEXT})},
            {
                "policy_id": {"enum": policies},
                "push_assignment": {"type": "boolean"},
                "idempotency_key": _ID,
                "context": record({"user_id": _TEXT, "session_id": _TEXT}),
            },
        ),
        "beamline:ingress": record(
            whose | {"message_id": _ID, "type": types, "payload": record({"text": _TEXT})}
        ),
        "beamline:results": record(
            whose | {"assignment_id": _ID, "status": ends},
            {"provider_id": _ID, "cost": {"type": "number", "minimum": 0}},
        ),
        "beamline:acks": record(
            whose | {"assignment_id": _ID, "status": {"enum": ["accepted", "rejected", "error"]}}
        ),
        "beamline:heartbeat": record(
            {"worker_id": _ID, "status": {"enum": ["ready", "busy", "degraded"]}}
        ),
    }
