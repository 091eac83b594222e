"""Ready-made behaviors. Each takes any payload until `.WithPayload(type)` narrows it."""

from typing import Any

from stagewire.behaviors.behavior import Behavior, R, Reply
from stagewire.behaviors.strategies import ErrorLog
from stagewire.pipeline.stage import StageLike
from stagewire.stages.filter import Critical
from stagewire.stages.gossip import GossipStage
from stagewire.stages.mqtt import MQTTStage
from stagewire.stages.skip import NoSignStage, NoVerifyStage
from stagewire.stages.store import DefaultStoreStage
from stagewire.stages.transport import MeshOnlyStage

_ANY: Any = Any


def Ephemeral(
    kind: str, description: str, topic: str, *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """An unsigned MQTT broadcast that nobody stores. One that fails is logged, and given up."""
    options = {"on_error": ErrorLog(), **options}
    emit: list[StageLike] = [NoSignStage(), MQTTStage(topic)]
    return _declare(kind, description, emit, [NoVerifyStage()], reply, options)


def Protocol(
    kind: str, description: str, topic: str, *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """A signed MQTT broadcast that is never filtered."""
    return _declare(kind, description, [MQTTStage(topic)], [Critical()], reply, options)


def ProtocolUnverified(
    kind: str, description: str, topic: str, *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """An unsigned MQTT broadcast that is never filtered."""
    return Ephemeral(kind, description, topic, reply=reply, **options).WithFilter(Critical())


def MeshRequest(
    kind: str, description: str = "", *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """A signed message to one mesh peer, never filtered."""
    return _declare(kind, description, [MeshOnlyStage()], [Critical()], reply, options)


def StoredEvent(
    kind: str, description: str, priority: int, *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """A signed event that every node stores, spread by gossip."""
    store = DefaultStoreStage(priority)
    return _declare(kind, description, [store, GossipStage()], [store], reply, options)


def BroadcastEvent(
    kind: str,
    description: str,
    priority: int,
    topic: str,
    *,
    reply: "Reply[R]" = _ANY,
    **options: Any,
) -> Behavior[Any, R]:
    """A signed event that every node stores, sent over MQTT and spread by gossip."""
    store = DefaultStoreStage(priority)
    emit: list[StageLike] = [store, GossipStage(), MQTTStage(topic)]
    return _declare(kind, description, emit, [store], reply, {"listen": True, **options})


def Local(
    kind: str, description: str = "", *, reply: "Reply[R]" = _ANY, **options: Any
) -> Behavior[Any, R]:
    """A message from this node to its own handler. From the network it is refused."""
    options = {"local": True, "on_error": ErrorLog(), **options}
    return _declare(kind, description, [NoSignStage()], [NoVerifyStage()], reply, options)


def _declare(
    kind: str,
    description: str,
    emit: list[StageLike],
    receive: list[StageLike],
    reply: "Reply[R]",
    options: dict[str, Any],
) -> Behavior[Any, R]:
    return Behavior(
        kind, description=description, emit=emit, receive=receive, reply=reply, **options
    )
