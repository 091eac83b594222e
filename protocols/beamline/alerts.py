"""Alerts, for whoever watches the system."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, Literal
from uuid import UUID

from stagewire import Behavior, Runtime, Service
from stagewire.behaviors import NATS
from stagewire.protocols.beamline import subjects
from stagewire.protocols.beamline.wire import behavior

log = logging.getLogger("stagewire.beamline")

Severity = Literal["critical", "warning", "info"]

_LEVELS = {"critical": logging.ERROR, "warning": logging.WARNING, "info": logging.INFO}
_ALERT = behavior("alert", NATS(f"{subjects.ALERT}.*"))


def new_uuid(app: Runtime) -> str:
    return str(UUID(int=app.settings.random.getrandbits(128), version=4))


def now_ms(app: Runtime) -> int:
    return app.settings.clock.now_ns() // 1_000_000


def now(app: Runtime) -> datetime:
    return datetime.fromtimestamp(now_ms(app) / 1000, UTC)


class Alerts(Service):
    behaviors: Sequence[Behavior[Any]] = (_ALERT,)

    async def send(self, severity: Severity, text: str, **metadata: Any) -> None:
        log.log(_LEVELS[severity], "%s: %r", text, metadata)
        alert = {
            "alert_id": new_uuid(self.app),
            "severity": severity,
            "component": "router",
            "message": text,
            "timestamp": now(self.app),
            "metadata": metadata,
        }
        await self.app.emit(_ALERT, alert, subject=f"{subjects.ALERT}.{severity}")

    async def breaker_moved(self, before: str, after: str, **metadata: Any) -> None:
        if after == "open" != before:
            await self.send("warning", "a circuit breaker has opened", **metadata)
        elif after == "closed" != before:
            await self.send("info", "a circuit breaker has closed again", **metadata)
