"""The router's settings: router.toml, overruled by the environment."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, field, structs

from stagewire import ConfigError
from stagewire.extend import read_text
from stagewire.protocols.beamline.policies.documents import check_subject, convert, unknown_keys
from stagewire.protocols.beamline.policies.policy import CircuitBreaker, Count, Span
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.messages import Text

_Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+\Z")]
_Waits = Annotated[list[Annotated[float, Meta(ge=0, le=10**6)]], Meta(min_length=1)]
_HEARD = (subjects.DECIDE, subjects.ACK, subjects.RESULT, subjects.INGRESS)


class ExtensionBreaker(CircuitBreaker, forbid_unknown_fields=True):
    enabled: bool = True
    success_threshold: Count = 1


class Config(Struct, kw_only=True):
    nats_js_durable_group_decide: _Name = "router-decide-consumer"
    nats_js_durable_group_acks: _Name = "router-acks"
    nats_js_durable_group_results: _Name = "router-results"
    nats_js_deliver_group_decide: _Name = "router-decide-group"
    nats_js_deliver_group_acks: _Name = "router-acks-group"
    nats_js_deliver_group_results: _Name = "router-results-group"
    nats_js_max_deliver: Count | None = None
    nats_js_backoff_seconds: _Waits = field(default_factory=lambda: [1, 2, 4])
    nats_js_replicas: Annotated[int, Meta(ge=1, le=5)] = 1
    nats_ack_wait_ms: Count = 30_000
    nats_max_payload_size: Count = 1 << 20
    nats_subject_allowlist: list[str] | None = None
    ack_enabled: bool = False
    assignment_subject: str = subjects.ASSIGN
    assignment_subject_allowlist: list[str] = []
    caf_push_assignment_enabled: bool = True
    caf_push_assignment_allowed_tenants: frozenset[str] | None = None
    tenant_validation_enabled: bool = True
    result_ack_allowed_tenants: frozenset[str] | None = None
    strict_trace_id: bool = False
    idempotency_ttl_seconds: Span = 3600
    dlq_enabled: bool = True
    dlq_include_full_message: bool = True
    dlq_subject_pattern: str = "{original_subject}.dlq"
    enable_usage_publish: bool = True
    metrics_tenant_label_allowlist: frozenset[str] | None = None
    admin_api_key: Text | None = None
    extension_breaker: ExtensionBreaker = field(default_factory=ExtensionBreaker)
    worker_timeout_seconds: Span = 15
    reload_seconds: Span = 1

    def __post_init__(self) -> None:
        for pattern in self.nats_subject_allowlist or ():
            check_subject(pattern, "nats_subject_allowlist", wildcards=True)
        for name, targets in {
            "assignment_subject": [self.assignment_subject],
            "assignment_subject_allowlist": self.assignment_subject_allowlist,
            "dlq_subject_pattern": [self.dlq_subject(subject) for subject in _HEARD],
        }.items():
            for subject in targets:
                check_subject(subject, name)
                if subject in _HEARD or not {"{", "}"}.isdisjoint(subject):
                    raise ValueError(f"{name}: the router cannot publish to {subject}")

    def __repr__(self) -> str:
        return "Config(...)"  # It holds the admin key.

    @property
    def assignment_subjects(self) -> list[str]:
        return list(dict.fromkeys([self.assignment_subject, *self.assignment_subject_allowlist]))

    def dlq_subject(self, original: str) -> str:
        return self.dlq_subject_pattern.replace("{original_subject}", original)

    def allows(self, tenant_id: str) -> bool:
        allowed = self.result_ack_allowed_tenants
        if allowed is None:
            allowed = self.caf_push_assignment_allowed_tenants
        return not self.tenant_validation_enabled or allowed is None or tenant_id in allowed

    def pushes_for(self, tenant_id: str) -> bool:
        allowed = self.caf_push_assignment_allowed_tenants
        return self.caf_push_assignment_enabled and (allowed is None or tenant_id in allowed)


def _listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


_VARIABLES: dict[str, tuple[str, Callable[[str], Any]]] = {
    "NATS_MAX_DELIVER": ("nats_js_max_deliver", int),
    "NATS_BACKOFF_MS": ("nats_js_backoff_seconds", lambda t: [int(n) / 1000 for n in _listed(t)]),
    "NATS_ACK_WAIT_MS": ("nats_ack_wait_ms", int),
    "NATS_SUBJECT_ALLOWLIST": ("nats_subject_allowlist", _listed),
    "ENABLE_USAGE_PUBLISH": ("enable_usage_publish", lambda text: text.lower() != "false"),
    "METRICS_TENANT_LABEL_ALLOWLIST": ("metrics_tenant_label_allowlist", _listed),
    "BEAMLINE_ADMIN_API_KEY": ("admin_api_key", str),
}


def load_config(folder: Path | None, environ: Mapping[str, str]) -> Config:
    document: dict[str, Any] = {}
    if folder is not None and (path := folder / "router.toml").exists():
        try:
            document = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise ConfigError(f"{path}: not valid TOML: {error}") from None
        if complaints := unknown_keys(document, (each.name for each in structs.fields(Config))):
            raise ConfigError(f"{path}: {complaints[0]}")
        convert(document, Config, path)
    for variable, (name, parse) in _VARIABLES.items():
        if text := environ.get(variable, "").strip():
            try:
                document[name] = parse(text)
            except ValueError:
                raise ConfigError(f"{variable}: it takes whole numbers, not {text!r}") from None
            convert(document, Config, variable)
    return convert(document, Config, "the settings")
