"""Signing."""

from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.stage import Role


class DefaultSignStage:
    """Sign with this node's Ed25519 key."""

    role = Role.SIGN

    def process(self, message: Message[Any], context: Context) -> StageResult:
        if context.keys is None:
            return Fail(ConfigError("the context has no key to sign with"))
        signature = context.keys.sign(context.wire.signable(message))
        return Continue(message.replace(signature=signature))
