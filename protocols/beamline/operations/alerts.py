"""Alerts, for whoever watches the system."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, Literal
from uuid import UUID

from stagewire import Behavior, ConfigError, Runtime, Service, StageResult
from stagewire.behaviors import NATS
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import behavior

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
    """A service that publishes alerts as `component`, which by default is its app's name."""

    behaviors: Sequence[Behavior[Any]] = (_ALERT,)

    def __init__(self, component: str | None = None) -> None:
        self._component = component

    async def send(self, severity: Severity, text: str, **metadata: Any) -> StageResult:
        """Log an alert and publish it. The result is that of the emit."""
        if severity not in _LEVELS:
            raise ConfigError(f"an alert is critical, warning or info, not {severity!r}")
        log.log(_LEVELS[severity], "%s: %r", text, metadata)
        alert = {
            "alert_id": new_uuid(self.app),
            "severity": severity,
            "component": self._component or self.app.name,
            "message": text,
            "timestamp": now(self.app),
            "metadata": metadata,
        }
        return await self.app.emit(_ALERT, alert, subject=f"{subjects.ALERT}.{severity}")

    async def breaker_moved(self, before: str, after: str, **metadata: Any) -> None:
        """Send an alert if a circuit breaker has opened, or closed again."""
        if after == "open" != before:
            await self.send("warning", "a circuit breaker has opened", **metadata)
        elif after == "closed" != before:
            await self.send("info", "a circuit breaker has closed again", **metadata)
