"""`$SRV` discovery, health and stats, in the words of NATS micro."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from stagewire import Behavior, CallError, Context, Continue, Drop, Message, Runtime, StageResult
from stagewire.behaviors import NATS, ErrorLog, NoDedupe
from stagewire.protocols.f8.rpc.stages import Stats, send_reply
from stagewire.protocols.f8.rpc.wire import BareWire, asking

PROBE = asking("f8:probe", bytes, BareWire())
_PING_TIMEOUT = 0.5


def subjects(slug: str, instance_id: str) -> list[str]:
    return ["$SRV.*", f"$SRV.*.{slug}", f"$SRV.*.{slug}.{instance_id}"]


async def answers_ping(app: Runtime, slug: str, instance_id: str) -> bool:
    try:
        await app.call(PROBE, b"", timeout=_PING_TIMEOUT, subject=f"$SRV.PING.{slug}.{instance_id}")
    except (CallError, TimeoutError):
        return False
    return True


class DiscoveryStage:
    """Answers PING, INFO and STATS for one instance."""

    def __init__(
        self, slug: str, instance_id: str, version: str, description: str, stats: Sequence[Stats]
    ) -> None:
        self._card = {"name": slug, "id": instance_id, "version": version, "metadata": {}}
        self._description = description
        self._stats = stats
        self._started = datetime.now(UTC)
        self.behaviors = [
            Behavior(
                f"f8:{instance_id}:{subject}",
                bytes,
                emit=[NATS(subject)],
                receive=[NoDedupe(), self],
                wire=BareWire(),
                reply=False,
                listen=True,
                on_error=ErrorLog(),  # A late answer to a probe is of no use.
            )
            for subject in subjects(slug, instance_id)
        ]

    async def process(self, message: Message[bytes], context: Context) -> StageResult:
        verb = message.subject.split(".")[1]
        if (details := self._details(verb)) is None:
            return Drop("unknown_verb")
        reply = {"type": f"io.nats.micro.v1.{verb.lower()}_response", **self._card, **details}
        await send_reply(message, msgspec.json.encode(reply), context)
        return Continue(message)

    def _details(self, verb: str) -> dict[str, Any] | None:
        if verb == "INFO":
            endpoints = [
                {"name": s.name, "subject": s.subject, "queue_group": s.queue_group, "metadata": {}}
                for s in self._stats
            ]
            return {"description": self._description, "endpoints": endpoints}
        if verb == "STATS":
            return {"started": self._started, "endpoints": self._stats}
        return {} if verb == "PING" else None
