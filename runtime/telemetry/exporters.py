"""The span exporters that `OTEL_TRACES_EXPORTER` names."""

import json
import os
from base64 import b64decode
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SpanExporter, SpanExportResult

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.logs import log

_PROTOCOLS = {"http/protobuf": "http", "grpc": "grpc"}
_ALIASES = {"logging": "console", "zipkin": "zipkin_json"}


def chosen_exporters() -> list[SpanExporter]:
    """By OpenTelemetry's specification: a list, in any case. An unknown name is a warning."""
    words = os.environ.get("OTEL_TRACES_EXPORTER", "").lower().split(",")
    names = [_ALIASES.get(name, name) for name in map(str.strip, words) if name] or ["otlp"]
    own = {"otlp": _otlp, "console": ConsoleSpanExporter, "otlp/stdout": _JsonLines}
    exporters: list[SpanExporter] = []
    for name in dict.fromkeys(names):
        if name in own:
            exporters.append(own[name]())
        elif installed := entry_points(group="opentelemetry_traces_exporter", name=name):
            exporters.append(installed[name].load()())
        elif name != "none":
            log.warning("OTEL_TRACES_EXPORTER: no exporter called %r is installed", name)
    return exporters


def _otlp() -> SpanExporter:
    names = ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL")
    name = next((name for name in names if os.environ.get(name, "").strip()), names[1])
    protocol = os.environ.get(name, "").strip().lower() or "http/protobuf"
    if (kind := _PROTOCOLS.get(protocol)) is None:
        raise ConfigError(f"{name} is http/protobuf or grpc, not {protocol!r}")
    try:
        module = import_module(f"opentelemetry.exporter.otlp.proto.{kind}.trace_exporter")
    except ModuleNotFoundError:
        if kind == "http":
            raise
        raise ConfigError(f"{name}=grpc needs opentelemetry-exporter-otlp-proto-grpc") from None
    exporter: SpanExporter = module.OTLPSpanExporter()
    return exporter


class _JsonLines(SpanExporter):
    """Prints each batch as one line of OTLP's JSON."""

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        from google.protobuf.json_format import MessageToJson
        from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans

        text = MessageToJson(encode_spans(spans), use_integers_for_enums=True)
        print(json.dumps(json.loads(text, object_hook=_with_hex_ids)), flush=True)
        return SpanExportResult.SUCCESS


def _with_hex_ids(fields: dict[str, Any]) -> dict[str, Any]:
    """OTLP differs here from protobuf's own JSON, which has base64."""
    ids = fields.keys() & {"traceId", "spanId", "parentSpanId"}
    return fields | {name: b64decode(fields[name]).hex() for name in ids}
