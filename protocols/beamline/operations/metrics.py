"""The router's Prometheus counters, under the names that BeamLine gives them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.core import CounterMetricFamily

from stagewire import Behavior, Runtime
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

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"router_{name}_total", text, labels, registry=self.registry)

        self._dead = counter("dlq", "Dead letters.", "reason", "tenant_id")
        self.violations = counter("nats_contract_violations", "Unfit headers.", "subject")
        self.results = counter("results", "Results taken.", "status")
        self.acks = counter("acks", "Acks taken.", "status")
        self.usage = counter("usage_emitted", "Usage events sent.", "status")
        self.workers = Gauge("router_workers", "Workers.", ["status"], registry=self.registry)

    def watch(self, app: Runtime, consumers: Iterable[Behavior[Any]]) -> None:
        self._sources = {each.kind: each.kind.removeprefix("beamline:") for each in consumers}
        self._app = app
        self.registry.register(self)

    def dead_letter(self, reason: str, tenant_id: str | None) -> None:
        self._dead.labels(reason, self._label(tenant_id or "unknown")).inc()

    def collect(self) -> Iterator[CounterMetricFamily]:
        """The counters that follow from the engine's own, and so cost nothing until a scrape."""
        settled, retried = 0, defaultdict[tuple[str, str], int](int)
        for tally, count in self._app.outcomes().items():
            if tally.direction == "receive" and (source := self._sources.get(tally.kind)):
                if tally.status == "retrying":
                    retried[_REASONS.get(tally.reason, "processing_error"), source] += count
                else:
                    settled += count
        yield CounterMetricFamily("router_jetstream_ack", "Messages settled for good.", settled)
        naks = CounterMetricFamily("router_redelivery", "NAKs.", labels=["reason", "source"])
        for labels, count in retried.items():
            naks.add_metric(labels, count)
        yield naks

    def _label(self, tenant_id: str) -> str:
        """Anyone can make tenants up, so even with no allowlist the labels are bounded."""
        if self._listed is not None:
            return tenant_id if tenant_id in self._listed else "other"
        if len(self._seen) < _MAX_TENANT_LABELS:
            self._seen.add(tenant_id)
        return tenant_id if tenant_id in self._seen else "other"
