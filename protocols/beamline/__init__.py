"""The BeamLine router, and helpers for the gateways, extensions and workers around it."""

from importlib.util import find_spec

from stagewire import ConfigError

if not all(map(find_spec, ("prometheus_client", "google", "google.protobuf"))):
    raise ConfigError(
        "BeamLine needs its extra: run `pip install '.[beamline]'` in Stagewire's source folder"
    )

from stagewire.protocols.beamline.alerts import Alerts
from stagewire.protocols.beamline.caf_worker import worker
from stagewire.protocols.beamline.client import Client
from stagewire.protocols.beamline.decorators import (
    post_processor,
    pre_processor,
    provider,
    raw_provider,
    usage_listener,
    validator,
)
from stagewire.protocols.beamline.errors import JobRefused, RouterError
from stagewire.protocols.beamline.extensions import CallProvider, Extensions
from stagewire.protocols.beamline.messages import (
    Assignment,
    Decision,
    ExtensionRequest,
    ProviderRequest,
    Usage,
)
from stagewire.protocols.beamline.registry import Extension
from stagewire.protocols.beamline.router import Router, app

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
