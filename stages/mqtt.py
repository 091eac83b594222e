"""Stages that send by MQTT."""

from typing import Any

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.stages.addresses import TOPIC
from stagewire.stages.transport import ViaStage


class MQTTStage(ViaStage):
    """Publish at QoS 1. Receivers that name the same `queue` share a subscription."""

    syntax = TOPIC
    abilities = Ability.DURABLE | Ability.REPLIES | Ability.FAILS_AS_ONE

    def __init__(self, topic: str, queue: str | None = None) -> None:
        super().__init__("mqtt", topic, queue)


class MQTTPerNaraStage(ViaStage):
    """Publish to `pattern` with the sender's name for `%s`, and receive from every sender."""

    syntax = TOPIC
    abilities = MQTTStage.abilities

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        if pattern.count("%s") != 1 or TOPIC.is_pattern(pattern):
            raise ConfigError(f"{pattern!r} needs one %s, for the sender's name, and no wildcard")
        super().__init__("mqtt", "/".join("+" if "%s" in level else level for level in levels))
        self.pattern = pattern

    def address(self, message: Message[Any], context: Context) -> str:
        return self.pattern.replace("%s", TOPIC.token(context.node_name))
