"""Stages that send by MQTT."""

from typing import Any, NamedTuple

import msgspec

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message, Packet, Route
from stagewire.stages.addresses import TOPIC
from stagewire.stages.transport import ViaStage


class TopicOptions(NamedTuple):
    qos: int = 1
    retain: bool = False
    skip_retained: bool = False

    @staticmethod
    def of(route: Route) -> "TopicOptions":
        return route.options if isinstance(route.options, TopicOptions) else _USUAL


_USUAL = TopicOptions()


class MQTTStage(ViaStage):
    """Publish to `topic`. Receivers that name the same `queue` share a subscription.

    qos            0, 1 or 2, for sending and for subscribing
    retain         the broker keeps the last message sent, for those who subscribe later; on a
                   `Plain` wire, emitting None clears it
    skip_retained  leave out what the broker kept from before this app subscribed
    """

    syntax = TOPIC
    abilities = Ability.DURABLE | Ability.REPLIES | Ability.FAILS_AS_ONE
    retains = True  # Only its transport may say that a message was retained.

    def __init__(
        self,
        topic: str,
        queue: str | None = None,
        *,
        qos: int = 1,
        retain: bool = False,
        skip_retained: bool = False,
    ) -> None:
        if type(qos) is not int or qos not in (0, 1, 2):
            raise ConfigError(f"qos is 0, 1 or 2, not {qos!r}")
        if type(retain) is not bool or type(skip_retained) is not bool:
            raise ConfigError("retain and skip_retained are True or False")
        super().__init__("mqtt", topic, queue, TopicOptions(qos, retain, skip_retained))
        if not qos:
            self.abilities &= ~Ability.DURABLE

    def packet(self, message: Message[Any], context: Context) -> Packet:
        packet = super().packet(message, context)
        is_bare_none = message.payload is None and packet.data == message.body
        if is_bare_none and TopicOptions.of(self.route).retain:
            return msgspec.structs.replace(packet, data=b"")  # Only an empty payload clears.
        return packet

    def subscription(self, app: str, kind: str) -> Route:
        options = TopicOptions.of(self.route)._replace(retain=False)
        return msgspec.structs.replace(self.route, options=options)

    def asyncapi_bindings(self, *, receiving: bool) -> dict[str, Any]:
        qos, retain, _ = TopicOptions.of(self.route)
        return {"mqtt": {"qos": qos} | ({"retain": True} if retain and not receiving else {})}


class MQTTPerNaraStage(MQTTStage):
    """Publish to `pattern` with the sender's name for `%s`, and receive from every sender."""

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        if pattern.count("%s") != 1 or TOPIC.is_pattern(pattern):
            raise ConfigError(f"{pattern!r} needs one %s, for the sender's name, and no wildcard")
        super().__init__("/".join("+" if "%s" in level else level for level in levels))
        self.pattern = pattern

    def address(self, message: Message[Any], context: Context) -> str:
        return self.pattern.replace("%s", TOPIC.token(context.node_name))
