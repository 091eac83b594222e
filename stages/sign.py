"""Signing and sealing."""

from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import Signed
from stagewire.pipeline.later import after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.seal import Seal
from stagewire.pipeline.stage import Answer, Role
from stagewire.stages.sealed_routes import blank_seal


class DefaultSignStage:
    """Sign and seal with this node's Ed25519 key."""

    role = Role.SIGN

    def process(self, message: Message[Any], context: Context) -> Answer:
        if context.keys is None:
            return Fail(ConfigError("the context has no key to sign with"))
        run, blank = context._run, blank_seal(message, context)
        run.sealable = run.wire.sealable(message, blank)
        can_wait = run.job is not None and run.job.in_fiber
        signed = context.keys.sign_and_seal(
            message, run.wire.signable(message), run.sealable, can_wait=can_wait
        )
        if isinstance(signed, tuple):
            return _signed(signed, message, blank)
        return after(signed, _signed, message, blank)


def _signed(signed: Signed | Exception, message: Message[Any], blank: Seal) -> StageResult:
    if isinstance(signed, Exception):
        return Fail(signed)
    signature, proof = signed
    seal = Seal(blank.subject, blank.params, blank.key, proof) if proof else None
    return Continue(message.replace(signature=signature, seal=seal))
