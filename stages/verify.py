"""Stages that decide whether a message is from whom it says."""

from collections.abc import Awaitable, Callable
from inspect import isawaitable
from typing import Any, Generic

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import describe
from stagewire.pipeline.interfaces import Keys
from stagewire.pipeline.later import after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role, T

KEY_SIZE = 32
SIGNATURE_SIZE = 64


class DefaultVerifyStage:
    """Require the signature of a trusted peer. Drops `unknown_sender`, `invalid_signature`."""

    role = Role.VERIFY

    def process(self, message: Message[Any], context: Context) -> Answer:
        keys = context.keys
        if keys is None or (key := keys.key_of(message.from_id)) is None:
            return Drop("unknown_sender", f"{message.from_id!r} is not trusted", curable=True)
        return _check_signature(message, context, keys, key)


class SelfAttestingVerifyStage(Generic[T]):
    """Verify with the key that `extract_key(payload)` finds, and pin it to the sender's ID.

    Drops `no_public_key_in_payload`, `invalid_signature`, `key_changed`, `revoked_sender`
    and `too_many_peers`. A first contact proves only that the sender holds that key.
    """

    role = Role.VERIFY
    name = "SelfAttesting"

    def __init__(self, extract_key: Callable[[T], bytes | None]) -> None:
        self.extract_key = extract_key

    async def process(self, message: Message[T], context: Context) -> StageResult:
        if context.keys is None:
            return Fail("the context has no keys to verify with")
        try:
            key = self.extract_key(message.payload)
        except Exception as error:  # Anyone can send this payload, so it must not be a Fail.
            return Drop("no_public_key_in_payload", describe(error))
        if not isinstance(key, bytes) or len(key) != KEY_SIZE:
            return Drop("no_public_key_in_payload", f"expected a key of {KEY_SIZE} bytes")
        answer = _check_signature(message, context, context.keys, key)
        result = await answer if isawaitable(answer) else answer
        if isinstance(result, Continue) and (refusal := context.keys.pin(message.from_id, key)):
            return Drop(refusal, curable=refusal == "too_many_peers")
        return result


class CustomVerifyStage(Generic[T]):
    """Verify with `check(message, context)`, plain or async.

    It returns a stage result, or a boolean, where false drops `invalid_signature`.
    """

    role = Role.VERIFY

    def __init__(
        self,
        check: Callable[[Message[T], Context], bool | StageResult | Awaitable[bool | StageResult]],
    ) -> None:
        self.check = check

    async def process(self, message: Message[T], context: Context) -> StageResult:
        verdict = self.check(message, context)
        if isawaitable(verdict):
            verdict = await verdict
        if isinstance(verdict, bool):
            return Continue(message) if verdict else Drop("invalid_signature")
        return verdict


class EnvelopeStage:
    """Check what a signature does not prove. Drops `invalid_id` and `wrong_recipient`.

    Names and the content key travel unsigned, so ours replace them.
    """

    role = Role.ENVELOPE
    on_retry = True

    def process(self, message: Message[Any], context: Context) -> StageResult:
        if not context._run.wire.has_true_id(message, stored=context._run.stores):
            return Drop("invalid_id", "the ID is not the hash of the message")
        if message.to_id and message.to_id != context.node_id:
            return Drop("wrong_recipient", f"it is for {message.to_id!r}")
        from_name = context.keys.name_of(message.from_id) if context.keys else ""
        to_name = context.node_name if message.to_id else ""
        if (message.content_key, message.from_name, message.to_name) != ("", from_name, to_name):
            message = message.replace(content_key="", from_name=from_name, to_name=to_name)
        return Continue(message)


def _check_signature(message: Message[Any], context: Context, keys: Keys, key: bytes) -> Answer:
    if len(message.signature) != SIGNATURE_SIZE:
        detail = f"the signature has {len(message.signature)} bytes, not {SIGNATURE_SIZE}"
        return Drop("invalid_signature", detail)
    checking = keys.verify(key, context._run.wire.signable(message), message.signature)
    return after(checking, _if_genuine, message)


def _if_genuine(genuine: bool | Exception, message: Message[Any]) -> StageResult:
    if isinstance(genuine, Exception):
        return Fail(genuine)
    return Continue(message) if genuine else Drop("invalid_signature")
