"""The router's Prometheus counters, under the names that BeamLine gives them."""

from collections.abc import Iterable
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge

from stagewire import Behavior, Outcome, Runtime
from stagewire.protocols.beamline.config import Config

_MAX_TENANT_LABELS = 100
_REASONS = {
    "TenantNotAllowed": "tenant_validation_failed",
    "SubjectNotAllowed": "subject_not_allowed",
    "PublishFailed": "publish_failed",
}


class Metrics:
    def __init__(self, config: Config) -> None:
        self.registry = CollectorRegistry()
        self._listed = config.metrics_tenant_label_allowlist
        self._seen: set[str] = set()
        self._sources: dict[str, str] = {}

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"router_{name}_total", text, labels, registry=self.registry)

        self._settled = counter("jetstream_ack", "Messages settled for good.")
        self._redelivered = counter("redelivery", "Messages NAKed.", "reason", "source")
        self._dead = counter("dlq", "Dead letters.", "reason", "tenant_id")
        self.violations = counter("nats_contract_violations", "Unfit headers.", "subject")
        self.results = counter("results", "Results taken.", "status")
        self.acks = counter("acks", "Acks taken.", "status")
        self.usage = counter("usage_emitted", "Usage events sent.", "status")
        self.workers = Gauge("router_workers", "Workers.", ["status"], registry=self.registry)

    def watch(self, app: Runtime, consumers: Iterable[Behavior[Any]]) -> None:
        self._sources = {each.kind: each.kind.removeprefix("beamline:") for each in consumers}
        app.watch(self._count)

    def dead_letter(self, reason: str, tenant_id: str | None) -> None:
        self._dead.labels(reason, self._label(tenant_id or "unknown")).inc()

    def _count(self, outcome: Outcome) -> None:
        if outcome.direction == "receive" and (source := self._sources.get(outcome.kind)):
            if outcome.status == "retrying":
                reason = _REASONS.get(outcome.reason, "processing_error")
                self._redelivered.labels(reason, source).inc()
            else:
                self._settled.inc()

    def _label(self, tenant_id: str) -> str:
        """Anyone can make tenants up, so even with no allowlist the labels are bounded."""
        if self._listed is not None:
            return tenant_id if tenant_id in self._listed else "other"
        if len(self._seen) < _MAX_TENANT_LABELS:
            self._seen.add(tenant_id)
        return tenant_id if tenant_id in self._seen else "other"
