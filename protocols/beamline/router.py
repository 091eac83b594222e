"""The router: its parts, put together as one runtime."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Unpack

from stagewire import ConfigError, Limits, Runtime, Service
from stagewire.extend import Options
from stagewire.protocols.beamline.config import load_config
from stagewire.protocols.beamline.jobs.assignments import Assignments
from stagewire.protocols.beamline.jobs.failed_jobs import FailedJobs
from stagewire.protocols.beamline.jobs.heartbeats import Heartbeats
from stagewire.protocols.beamline.jobs.reports import Reports
from stagewire.protocols.beamline.operations.admin import Admin
from stagewire.protocols.beamline.operations.alerts import Alerts
from stagewire.protocols.beamline.operations.dead_letters import DeadLetters
from stagewire.protocols.beamline.operations.metrics import Metrics
from stagewire.protocols.beamline.policies.catalog import Catalog
from stagewire.protocols.beamline.routing.decide import Decide
from stagewire.protocols.beamline.routing.extensions import Extensions
from stagewire.protocols.beamline.routing.health import HealthBoard
from stagewire.protocols.beamline.routing.pipelines import Pipelines
from stagewire.protocols.beamline.routing.replies import Replies
from stagewire.protocols.beamline.wire.messages import Heartbeat
from stagewire.telemetry import metrics_registry

DATA_DIR = "var/beamline"
CONFIG_VARIABLE = "BEAMLINE_CONFIG"

# The router checks sizes itself, so that a request that is too large still gets its answer.
_LARGEST_IN_NATS = 64 << 20


class Router(Runtime):
    """The BeamLine router. Those on one NATS account are replicas, and share their state.

    `config` is the folder with router.toml, policies/ and extensions/. `environ` is where the
    environment variables are read, and the other options are those of `Runtime`.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | None = None,
        *,
        services: Iterable[Service] = (),
        environ: Mapping[str, str] = os.environ,
        **options: Unpack[Options],
    ) -> None:
        folder = None if config is None else Path(config).expanduser()
        if folder is not None and not folder.is_dir():
            raise ConfigError(f"{folder} is no folder; the router's config is one")
        settings = load_config(folder, environ)
        catalog = Catalog(folder, settings.reload_seconds)
        alerts, metrics = Alerts("router"), Metrics(settings)
        extensions = Extensions(lambda: catalog.extensions, settings.extension_breaker, "router")
        pipelines = Pipelines(catalog, extensions)
        # A sender may wait through each delivery of its request, and the pauses between them.
        one_try = settings.nats_ack_wait_ms / 1000 + max(settings.nats_js_backoff_seconds)
        tries = settings.nats_js_max_deliver or 3
        replies = Replies(lambda: 60 + tries * (one_try + catalog.longest_calls))
        assignments = Assignments(settings)
        dead_letters = DeadLetters(settings, alerts, metrics)
        decide = Decide(settings, pipelines, assignments, replies, dead_letters)
        reports = Reports(settings, catalog, alerts, metrics, dead_letters)
        failed_jobs = FailedJobs(settings, alerts, assignments)
        self._heartbeats = Heartbeats(settings.worker_timeout_seconds, alerts, metrics)
        board = HealthBoard(extensions.snapshots, settings.nats_js_replicas)
        admin = Admin(settings.admin_api_key, catalog, pipelines, board)

        # In this order, since the tap must be listening before the first request is decided.
        parts = [catalog, alerts, extensions, replies, assignments, dead_letters, decide, reports]
        defaults = Options(shared="nats", limits=Limits(message_size=_LARGEST_IN_NATS))
        super().__init__(
            "beamline-router",
            services=[*parts, failed_jobs, self._heartbeats, board, admin, *services],
            **defaults | options,
        )
        metrics.watch(self, [decide.decide, *reports.consumers])
        metrics_registry(self).register(metrics.registry)

    @property
    def workers(self) -> dict[str, Heartbeat]:
        """The last heartbeat of each worker that is alive."""
        return dict(self._heartbeats.workers)


def app() -> Router:
    """The router as the APP of other commands: `stagewire dlq list stagewire.protocols.beamline`.

    Its config folder is `$BEAMLINE_CONFIG`.
    """
    return Router(os.environ.get(CONFIG_VARIABLE) or None, data_dir=DATA_DIR)
