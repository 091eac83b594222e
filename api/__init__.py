"""Declare how a message behaves, and Stagewire signs, stores, sends, verifies and handles it."""

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context, Personality
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import (
    CallError,
    ConfigError,
    InvalidMessage,
    LedgerError,
    LimitExceeded,
    NoResponders,
    OrderError,
    Panic,
    StagewireError,
    Unavailable,
)
from stagewire.pipeline.interfaces import Entry, State
from stagewire.pipeline.message import Message, Packet, Route
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role, Stage, StageLike
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.core.records import LetterGroup, Work
from stagewire.runtime.operating.on_call import OnCall
from stagewire.runtime.operating.reports import AppStatus, KindStatus
from stagewire.runtime.router import Router
from stagewire.runtime.service import Service
from stagewire.runtime.settings import Limits
from stagewire.runtime.transports.base import Delivery, Transport, Verdict
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.nats.server.embedded import EmbeddedServer
from stagewire.stages.keys import UNORDERED

PipelineContext = Context  # its name in the nara design

__all__ = [
    "UNORDERED",
    "Ability",
    "AppStatus",
    "Behavior",
    "CallError",
    "Clock",
    "ConfigError",
    "Context",
    "Continue",
    "Delivery",
    "Drop",
    "EmbeddedServer",
    "Entry",
    "Fail",
    "InvalidMessage",
    "KindStatus",
    "LedgerError",
    "LetterGroup",
    "LimitExceeded",
    "Limits",
    "MemoryTransport",
    "Message",
    "NoResponders",
    "OnCall",
    "OrderError",
    "Outcome",
    "Packet",
    "Panic",
    "Personality",
    "Pipeline",
    "PipelineContext",
    "Role",
    "Route",
    "Router",
    "Runtime",
    "Service",
    "Stage",
    "StageLike",
    "StageResult",
    "StagewireError",
    "State",
    "Transport",
    "Unavailable",
    "Verdict",
    "Work",
]
