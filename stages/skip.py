"""Stages that fill a role and do nothing, so that leaving a step out is written down."""

from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Role


class _Skip:
    noop = True

    def process(self, message: Message[Any], context: Context) -> StageResult:
        return Continue(message)


class NoContentKeyStage(_Skip):
    """Give messages no content key."""

    role = Role.CONTENT_KEY


class NoSignStage(_Skip):
    """Send messages unsigned."""

    role = Role.SIGN


class NoVerifyStage(_Skip):
    """Accept messages from anyone, signed or not."""

    role = Role.VERIFY


class NoDedupeStage(_Skip):
    """Handle every copy of a message, however old."""

    role = Role.DEDUPE


class NoFilterStage(_Skip):
    """Filter nothing."""

    role = Role.FILTER


class NoStoreStage(_Skip):
    """Keep no record in the ledger."""

    role = Role.STORE


class NoGossipStage(_Skip):
    """Do not spread messages to peers."""

    role = Role.GOSSIP


class NoTransportStage(_Skip):
    """Send messages nowhere."""

    role = Role.TRANSPORT
