"""Ready-made behaviors. Each takes any payload until `.WithPayload(type)` narrows it."""

from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.stage import StageLike
from stagewire.stages.filter import Critical
from stagewire.stages.gossip import GossipStage
from stagewire.stages.skip import NoSignStage, NoVerifyStage
from stagewire.stages.store import DefaultStoreStage
from stagewire.stages.transport import MeshOnlyStage, MQTTStage


def Ephemeral(kind: str, description: str, topic: str, **options: Any) -> Behavior[Any]:
    """An unsigned MQTT broadcast that nobody stores."""
    emit: list[StageLike] = [NoSignStage(), MQTTStage(topic)]
    return _declare(kind, description, emit, [NoVerifyStage()], options)


def Protocol(kind: str, description: str, topic: str, **options: Any) -> Behavior[Any]:
    """A signed MQTT broadcast that is never filtered."""
    return _declare(kind, description, [MQTTStage(topic)], [Critical()], options)


def ProtocolUnverified(kind: str, description: str, topic: str, **options: Any) -> Behavior[Any]:
    """An unsigned MQTT broadcast that is never filtered."""
    emit: list[StageLike] = [NoSignStage(), MQTTStage(topic)]
    return _declare(kind, description, emit, [NoVerifyStage(), Critical()], options)


def MeshRequest(kind: str, description: str = "", **options: Any) -> Behavior[Any]:
    """A signed message to one mesh peer, never filtered."""
    return _declare(kind, description, [MeshOnlyStage()], [Critical()], options)


def StoredEvent(kind: str, description: str, priority: int, **options: Any) -> Behavior[Any]:
    """A signed event that every node stores, spread by gossip."""
    store = DefaultStoreStage(priority)
    return _declare(kind, description, [store, GossipStage()], [store], options)


def BroadcastEvent(
    kind: str, description: str, priority: int, topic: str, **options: Any
) -> Behavior[Any]:
    """A signed event that every node stores, sent over MQTT and spread by gossip."""
    store = DefaultStoreStage(priority)
    emit: list[StageLike] = [store, GossipStage(), MQTTStage(topic)]
    return _declare(kind, description, emit, [store], {"listen": True, **options})


def Local(kind: str, description: str = "", **options: Any) -> Behavior[Any]:
    """A message from this node to its own handler. From the network it is refused."""
    return _declare(
        kind, description, [NoSignStage()], [NoVerifyStage()], {"local": True, **options}
    )


def _declare(
    kind: str,
    description: str,
    emit: list[StageLike],
    receive: list[StageLike],
    options: dict[str, Any],
) -> Behavior[Any]:
    return Behavior(kind, description=description, emit=emit, receive=receive, **options)
