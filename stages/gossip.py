"""Handing a message to the gossip rounds."""

from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Role
from stagewire.stages.transport import MeshOnlyStage


class GossipStage:
    """Queue the message for mesh peers, as the bytes its author signed."""

    role = Role.GOSSIP
    route = MeshOnlyStage().route  # A peer may also post such a message by itself.

    def process(self, message: Message[Any], context: Context) -> StageResult:
        if context.gossip is not None:
            context.gossip.add(message, context.packet(message).data)
        return Continue(message)
