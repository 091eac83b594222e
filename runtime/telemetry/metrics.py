"""An app's numbers as metric families. All are read when asked for, never as messages pass."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from itertools import accumulate
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast
from weakref import WeakKeyDictionary

from stagewire.pipeline.errors import ConfigError, describe, how_to_install
from stagewire.runtime.app import Runtime
from stagewire.runtime.telemetry.meter import BOUNDS, Meter

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry
    from prometheus_client.registry import Collector

log = logging.getLogger("stagewire")

OUTCOMES = "stagewire_messages"
LATENCY = "stagewire_pipeline_seconds"
BACKLOG = "stagewire_queue_depth"
WORKERS = "stagewire_workers"

_CUMULATIVE = ("counter", "histogram", "summary")
_REASONS_PER_STAGE = 32
_MAX_REASON = 100
_NEEDS_EXTRA = f"metrics need prometheus-client: {how_to_install('metrics')}"

_registries: "WeakKeyDictionary[Runtime, CollectorRegistry]" = WeakKeyDictionary()

Labels: TypeAlias = dict[str, str]


class Sample(NamedTuple):
    name: str
    labels: Labels
    value: float


class Family(NamedTuple):
    name: str
    type: str
    help: str
    samples: list[Sample]

    @property
    def cumulative(self) -> bool:
        """Whether it stays true after the process that counted it has ended."""
        return self.type in _CUMULATIVE


def metrics_registry(app: Runtime) -> "CollectorRegistry":
    """The prometheus-client registry whose collectors join this app's `/metrics`.

    Across workers, counters and histograms are summed, and gauges get a `worker` label.
    """
    if find_spec("prometheus_client") is None:
        raise ConfigError(_NEEDS_EXTRA)
    from prometheus_client import CollectorRegistry

    return _registries.setdefault(app, CollectorRegistry(auto_describe=True))


def of_process(app: Runtime, meter: Meter) -> list[Family]:
    """What each worker counts for itself."""
    backlog = [Sample(BACKLOG, {"behavior": kind}, n) for kind, n in app.backlog().items()]
    return [
        Family(OUTCOMES, "counter", "How each try at a message ended.", _outcomes(app, meter)),
        Family(LATENCY, "histogram", "Time in a pipeline, from a sample.", [*_latency(meter)]),
        Family(BACKLOG, "gauge", "Received messages that wait in memory.", backlog),
        gauge(WORKERS, "Processes that serve this app.", 1),
        *_of_collectors(app),
    ]


def gauge(name: str, help: str, value: float) -> Family:
    return Family(name, "gauge", help, [Sample(name, {}, value)])


def summed(families: Iterable[Family]) -> list[Family]:
    """One family for each name, with the samples that share their labels added up."""
    merged: dict[str, tuple[Family, dict[object, Sample]]] = {}
    for family in families:
        _, samples = merged.setdefault(family.name, (family, {}))
        for name, labels, value in family.samples:
            key = (name, frozenset(labels.items()))
            before = samples[key].value if key in samples else 0
            samples[key] = Sample(name, labels, before + value)
    return [family._replace(samples=[*samples.values()]) for family, samples in merged.values()]


def exposition(families: Iterable[Family]) -> bytes:
    """The Prometheus text format."""
    if find_spec("prometheus_client") is None:
        raise ConfigError(_NEEDS_EXTRA)
    from prometheus_client import Metric, generate_latest

    metrics = []
    for family in families:
        metrics.append(Metric(family.name, family.help, family.type))
        for sample in family.samples:
            metrics[-1].add_sample(*sample)
    return generate_latest(cast("Collector", SimpleNamespace(collect=lambda: metrics)))


def _outcomes(app: Runtime, meter: Meter) -> list[Sample]:
    # Series that start at zero let `rate()` see their first message.
    counts = Counter({(kind, way, "ok", "", ""): 0 for kind, way in _declared(app, meter)})
    reasons: dict[tuple[str, str, str], set[str]] = {}
    # Tallies come in the order they first occurred, so a reason never moves to "other" later.
    for (kind, direction, status, stage, reason), count in app.outcomes().items():
        named = reasons.setdefault((kind, direction, stage), set())
        reason = reason[:_MAX_REASON]
        if len(named) < _REASONS_PER_STAGE:
            named.add(reason)
        counts[kind, direction, status, stage, reason if reason in named else "other"] += count
    names = ("behavior", "direction", "outcome", "stage", "reason")
    return [
        Sample(f"{OUTCOMES}_total", dict(zip(names, values, strict=True)), count)
        for values, count in counts.items()
    ]


def _declared(app: Runtime, meter: Meter) -> list[tuple[str, str]]:
    kinds = {behavior.kind for behavior in app.behaviors}
    return [(kind, direction) for kind, direction in meter.watches if kind in kinds]


def _latency(meter: Meter) -> Iterator[Sample]:
    for (kind, direction), watch in meter.watches.items():
        if count := sum(watch.buckets):
            labels = {"behavior": kind, "direction": direction}
            bounds = [*map(str, BOUNDS), "+Inf"]
            for bound, below in zip(bounds, accumulate(watch.buckets), strict=True):
                yield Sample(f"{LATENCY}_bucket", labels | {"le": bound}, below)
            yield Sample(f"{LATENCY}_count", labels, count)
            yield Sample(f"{LATENCY}_sum", labels, watch.seconds)


def _of_collectors(app: Runtime) -> Iterator[Family]:
    if find_spec("prometheus_client") is None:
        return
    from prometheus_client import REGISTRY

    worker = {} if app.settings.worker is None else {"worker": str(app.settings.worker)}
    for registry in (metrics_registry(app), REGISTRY):
        try:
            for metric in registry.collect():
                more = {} if metric.type in _CUMULATIVE else worker
                samples = [
                    Sample(name, {k: describe(v) for k, v in labels.items()} | more, float(value))
                    for name, labels, value, *_ in metric.samples
                    if name != f"{metric.name}_created"  # A sum of times would mean nothing.
                ]
                yield Family(metric.name, metric.type, metric.documentation, samples)
        except Exception as error:
            log.warning("a metrics collector failed: %s", describe(error))
