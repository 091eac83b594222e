"""The BeamLine router, and helpers for the gateways, extensions and workers around it."""

from importlib.util import find_spec

from stagewire import ConfigError

if not all(map(find_spec, ("prometheus_client", "google", "google.protobuf"))):
    raise ConfigError(
        "BeamLine needs its extra: run `pip install '.[beamline]'` in Stagewire's source folder"
    )

from stagewire.protocols.beamline.errors import JobRefused, RouterError
from stagewire.protocols.beamline.operations.alerts import Alerts
from stagewire.protocols.beamline.policies.registry import Extension
from stagewire.protocols.beamline.router import Router, app
from stagewire.protocols.beamline.routing.extensions import CallProvider, Extensions
from stagewire.protocols.beamline.sdk.caf_worker import worker
from stagewire.protocols.beamline.sdk.client import Client
from stagewire.protocols.beamline.sdk.decorators import (
    post_processor,
    pre_processor,
    provider,
    raw_provider,
    usage_listener,
    validator,
)
from stagewire.protocols.beamline.wire.messages import (
    Assignment,
    Decision,
    ExtensionRequest,
    ProviderRequest,
    Usage,
)

__all__ = [
    "Alerts",
    "Assignment",
    "CallProvider",
    "Client",
    "Decision",
    "Extension",
    "ExtensionRequest",
    "Extensions",
    "JobRefused",
    "ProviderRequest",
    "Router",
    "RouterError",
    "Usage",
    "app",
    "post_processor",
    "pre_processor",
    "provider",
    "raw_provider",
    "usage_listener",
    "validator",
    "worker",
]
