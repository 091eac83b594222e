"""Turning OpenTelemetry on. Until then none of it is imported, and no pipeline has changed."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from stagewire.pipeline.errors import ConfigError, how_to_install
from stagewire.runtime.app import Runtime

if TYPE_CHECKING:
    from opentelemetry.sdk.trace.export import SpanExporter
    from opentelemetry.trace import TracerProvider

_EXPORTERS = {"http/protobuf": "http", "grpc": "grpc"}


def trace(app: Runtime, provider: "TracerProvider | None" = None) -> None:
    """Give each emit, receive and handler of `app` a span. Call it before the app starts.

    Spans go to `provider`, else to the global one. If none is set, one is set that exports
    by OTLP, as the `OTEL_*` variables say.
    """
    try:
        from stagewire.runtime.telemetry.spans import Spans

        spans = Spans(provider or _global_provider(app.name))
    except ModuleNotFoundError as error:
        raise ConfigError(f"tracing needs {error.name}: {how_to_install('otel')}") from None
    others = [probe for probe in app.settings.probes if not isinstance(probe, Spans)]
    app.configure(probes=[*others, spans])


def _global_provider(service: str) -> "TracerProvider":
    from opentelemetry import trace as api

    if isinstance(api.get_tracer_provider(), api.ProxyTracerProvider):
        api.set_tracer_provider(_exporting_provider(service))
    return api.get_tracer_provider()


def _exporting_provider(service: str) -> "TracerProvider":
    from opentelemetry.sdk.resources import SERVICE_NAME, OTELResourceDetector, Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter

    wanted = os.environ.get("OTEL_TRACES_EXPORTER") or "otlp"
    if wanted not in ("otlp", "console", "none"):
        raise ConfigError(
            f"OTEL_TRACES_EXPORTER is otlp, console or none, not {wanted!r}; "
            "for another exporter, set a tracer provider in the app's module"
        )
    resource = Resource.create({SERVICE_NAME: service}).merge(OTELResourceDetector().detect())
    provider = TracerProvider(resource=resource)
    if wanted != "none":
        exporter = _otlp_exporter() if wanted == "otlp" else ConsoleSpanExporter()
        provider.add_span_processor(BatchSpanProcessor(exporter))
    return provider


def _otlp_exporter() -> "SpanExporter":
    names = ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL")
    name = next((name for name in names if os.environ.get(name, "").strip()), names[1])
    protocol = os.environ.get(name, "").strip().lower() or "http/protobuf"
    if (kind := _EXPORTERS.get(protocol)) is None:
        raise ConfigError(f"{name} is http/protobuf or grpc, not {protocol!r}")
    try:
        module = import_module(f"opentelemetry.exporter.otlp.proto.{kind}.trace_exporter")
    except ModuleNotFoundError:
        if kind == "http":
            raise
        raise ConfigError(f"{name}=grpc needs opentelemetry-exporter-otlp-proto-grpc") from None
    exporter: SpanExporter = module.OTLPSpanExporter()
    return exporter
