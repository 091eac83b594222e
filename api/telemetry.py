"""Watch a running app: health, metrics and the inspector over HTTP, traces, and JSON logs."""

from stagewire.runtime.telemetry.logs import JsonFormatter
from stagewire.runtime.telemetry.metrics import metrics_registry
from stagewire.runtime.telemetry.server import Console
from stagewire.runtime.telemetry.tracing import trace

__all__ = ["Console", "JsonFormatter", "metrics_registry", "trace"]
