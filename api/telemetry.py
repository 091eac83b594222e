"""Look at an app from outside: health, metrics, the inspector, traces, logs and AsyncAPI."""

from stagewire.runtime.telemetry.asyncapi import asyncapi_document
from stagewire.runtime.telemetry.logs import JsonFormatter
from stagewire.runtime.telemetry.metrics import metrics_registry
from stagewire.runtime.telemetry.server import Console
from stagewire.runtime.telemetry.tracing import trace

__all__ = ["Console", "JsonFormatter", "asyncapi_document", "metrics_registry", "trace"]
