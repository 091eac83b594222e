"""Signing."""

from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.later import after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role


class DefaultSignStage:
    """Sign with this node's Ed25519 key."""

    role = Role.SIGN

    def process(self, message: Message[Any], context: Context) -> Answer:
        if context.keys is None:
            return Fail(ConfigError("the context has no key to sign with"))
        signature = context.keys.sign(context._run.wire.signable(message))
        if isinstance(signature, bytes):
            return Continue(message.replace(signature=signature))
        return after(signature, _signed, message)


def _signed(signature: bytes | Exception, message: Message[Any]) -> StageResult:
    if isinstance(signature, Exception):
        return Fail(signature)
    return Continue(message.replace(signature=signature))
