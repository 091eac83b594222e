"""Turning OpenTelemetry on. Until then none of it is imported, and no pipeline has changed."""

from typing import TYPE_CHECKING

from stagewire.pipeline.errors import ConfigError, how_to_install
from stagewire.runtime.app import Runtime

if TYPE_CHECKING:
    from opentelemetry.trace import TracerProvider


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
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    from stagewire.runtime.telemetry.exporters import chosen_exporters

    resource = Resource.create({SERVICE_NAME: service}).merge(OTELResourceDetector().detect())
    provider = TracerProvider(resource=resource)
    for exporter in chosen_exporters():
        provider.add_span_processor(BatchSpanProcessor(exporter))
    return provider
