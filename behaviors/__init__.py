"""What behaviors are made of: stages, templates, error strategies and wire formats."""

from stagewire.behaviors.strategies import ErrorDrop, ErrorLog, ErrorPanic, ErrorQueue, ErrorRetry
from stagewire.behaviors.templates import (
    BroadcastEvent,
    Ephemeral,
    Local,
    MeshRequest,
    Protocol,
    ProtocolUnverified,
    StoredEvent,
)
from stagewire.behaviors.wires.cloudevents import CloudEvents
from stagewire.behaviors.wires.nara import Nara
from stagewire.behaviors.wires.plain import Plain
from stagewire.stages.breaker import CircuitBreakerStage
from stagewire.stages.dedupe import ContentKeyDedupeStage, IDDedupeStage
from stagewire.stages.filter import Casual, Critical, ImportanceFilterStage, Normal
from stagewire.stages.gossip import GossipStage
from stagewire.stages.identify import ContentKeyStage, IDStage
from stagewire.stages.jetstream import JetStreamStage
from stagewire.stages.jwt import JWTStage
from stagewire.stages.mqtt import MQTTPerNaraStage, MQTTStage
from stagewire.stages.notify import NotifyStage
from stagewire.stages.rate_limit import RateLimitStage
from stagewire.stages.sign import DefaultSignStage
from stagewire.stages.skip import (
    NoContentKeyStage,
    NoDedupeStage,
    NoFilterStage,
    NoGossipStage,
    NoSignStage,
    NoStoreStage,
    NoTransportStage,
    NoVerifyStage,
)
from stagewire.stages.store import ContentKeyStoreStage, DefaultStoreStage
from stagewire.stages.timeout import TimeoutStage
from stagewire.stages.transport import (
    MeshOnlyStage,
    NATSStage,
    ViaStage,
)
from stagewire.stages.verify import CustomVerifyStage, DefaultVerifyStage, SelfAttestingVerifyStage

# A helper is its stage's class under a shorter name.
CircuitBreaker = CircuitBreakerStage
ContentKey = ContentKeyStage
ContentKeyDedupe = ContentKeyDedupeStage
ContentKeyStore = ContentKeyStoreStage
CustomVerify = CustomVerifyStage
DefaultSign = DefaultSignStage
DefaultStore = DefaultStoreStage
DefaultVerify = DefaultVerifyStage
Gossip = GossipStage
ID = IDStage
IDDedupe = IDDedupeStage
JWT = JWTStage
JetStream = JetStreamStage
MQTT = MQTTStage
MQTTPerNara = MQTTPerNaraStage
MeshOnly = MeshOnlyStage
NATS = NATSStage
NoContentKey = NoContentKeyStage
NoDedupe = NoDedupeStage
NoFilter = NoFilterStage
NoGossip = NoGossipStage
NoSign = NoSignStage
NoStore = NoStoreStage
NoTransport = NoTransportStage
NoVerify = NoVerifyStage
RateLimit = RateLimitStage
SelfAttesting = SelfAttestingVerifyStage
Timeout = TimeoutStage
Via = ViaStage

__all__ = [
    "ID",
    "JWT",
    "MQTT",
    "NATS",
    "BroadcastEvent",
    "Casual",
    "CircuitBreaker",
    "CircuitBreakerStage",
    "CloudEvents",
    "ContentKey",
    "ContentKeyDedupe",
    "ContentKeyDedupeStage",
    "ContentKeyStage",
    "ContentKeyStore",
    "ContentKeyStoreStage",
    "Critical",
    "CustomVerify",
    "CustomVerifyStage",
    "DefaultSign",
    "DefaultSignStage",
    "DefaultStore",
    "DefaultStoreStage",
    "DefaultVerify",
    "DefaultVerifyStage",
    "Ephemeral",
    "ErrorDrop",
    "ErrorLog",
    "ErrorPanic",
    "ErrorQueue",
    "ErrorRetry",
    "Gossip",
    "GossipStage",
    "IDDedupe",
    "IDDedupeStage",
    "IDStage",
    "ImportanceFilterStage",
    "JWTStage",
    "JetStream",
    "JetStreamStage",
    "Local",
    "MQTTPerNara",
    "MQTTPerNaraStage",
    "MQTTStage",
    "MeshOnly",
    "MeshOnlyStage",
    "MeshRequest",
    "NATSStage",
    "Nara",
    "NoContentKey",
    "NoContentKeyStage",
    "NoDedupe",
    "NoDedupeStage",
    "NoFilter",
    "NoFilterStage",
    "NoGossip",
    "NoGossipStage",
    "NoSign",
    "NoSignStage",
    "NoStore",
    "NoStoreStage",
    "NoTransport",
    "NoTransportStage",
    "NoVerify",
    "NoVerifyStage",
    "Normal",
    "NotifyStage",
    "Plain",
    "Protocol",
    "ProtocolUnverified",
    "RateLimit",
    "RateLimitStage",
    "SelfAttesting",
    "SelfAttestingVerifyStage",
    "StoredEvent",
    "Timeout",
    "TimeoutStage",
    "Via",
    "ViaStage",
]
