"""Stages that decide whether a message is from whom it says."""

from collections.abc import Awaitable, Callable, Collection
from inspect import isawaitable
from typing import Any, Generic, Literal

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, describe
from stagewire.pipeline.interfaces import Keys
from stagewire.pipeline.later import after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.seal import SIGNATURE_SIZE, leaf, signed_text
from stagewire.pipeline.stage import Answer, Role, T
from stagewire.stages.arrival import taken_ns
from stagewire.stages.sealed_routes import as_sealed, on_its_route

KEY_SIZE = 32


class DefaultVerifyStage:
    """Require the signature of a trusted peer, and its seal if that peer makes them.

    Drops `unknown_sender`, `invalid_signature` and `seal_missing`.
    """

    role = Role.VERIFY

    def process(self, message: Message[Any], context: Context) -> Answer:
        keys = context.keys
        if keys is None or (key := _key_for(message, context, keys)) is None:
            return _untrusted(message)
        context._run.trusted_at = keys.revision
        genuine = _is_signed(message, context, keys, key)
        if isinstance(genuine, bool):
            return _if_genuine(genuine, message, context, keys)
        return after(genuine, _if_genuine, message, context, keys)


class SelfAttestingVerifyStage(Generic[T]):
    """Verify with the key that `extract_key(payload)` finds, and pin it to the sender's ID.

    A first contact proves only that the sender holds that key, so the key opens only this kind.
    `admits` lists more kinds that it opens, or is "all".

    Drops `no_public_key_in_payload`, `invalid_signature`, `seal_missing`, `key_changed`,
    `revoked_sender` and `too_many_peers`.
    """

    role = Role.VERIFY
    name = "SelfAttesting"

    def __init__(
        self,
        extract_key: Callable[[T], bytes | None],
        *,
        admits: Literal["all"] | Collection[str] = (),
    ) -> None:
        if admits != "all" and (
            isinstance(admits, str) or not all(isinstance(k, str) for k in admits)
        ):
            raise ConfigError(f'admits is "all" or a list of the names of kinds, not {admits!r}')
        self.extract_key = extract_key
        self.admits = None if admits == "all" else tuple(admits)

    async def process(self, message: Message[T], context: Context) -> StageResult:
        if context.keys is None:
            return Fail("the context has no keys to verify with")
        try:
            key = self.extract_key(message.payload)
        except Exception as error:  # Anyone can send this payload, so it must not be a Fail.
            return Drop("no_public_key_in_payload", describe(error))
        if not isinstance(key, bytes) or len(key) != KEY_SIZE:
            return Drop("no_public_key_in_payload", f"expected a key of {KEY_SIZE} bytes")
        genuine = _is_signed(message, context, context.keys, key)
        if not (genuine if isinstance(genuine, bool) else await genuine):
            return _if_genuine(False, message, context, context.keys)
        kinds = None if self.admits is None else (message.kind, *self.admits)
        refusal = context.keys.pin(message.from_id, key, kinds)
        if refusal and _key_for(message, context, context.keys) != key:
            return Drop(refusal, curable=refusal == "too_many_peers")
        context._run.trusted_at = context.keys.revision
        return _if_genuine(True, message, context, context.keys)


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
    """Check its ID, recipient and route. Drops `invalid_id`, `wrong_recipient`, `wrong_subject`.

    Names and the content key travel unsigned, so ours replace them.
    """

    role = Role.ENVELOPE
    on_retry = True

    def process(self, message: Message[Any], context: Context) -> StageResult:
        run, keys = context._run, context.keys
        # An `id` that we derive from a sealed identity cannot be another sender's.
        is_derived = run.sealed and message.signed_id
        if not (is_derived or run.wire.has_true_id(message, stored=run.stores)):
            return Drop("invalid_id", "the ID is not the hash of the message")
        if (to := message.to_id) and to != context.node_id and not (keys and keys.was_ours(to)):
            return Drop("wrong_recipient", f"it is for {to!r}")
        if (seal := message.seal) and seal.subject != message.subject and run.via is not None:
            if (routed := on_its_route(message, seal, run.via)) is None:
                detail = f"it was sealed for {seal.subject!r}, and came on {message.subject!r}"
                return Drop("wrong_subject", detail, curable=True)
            message = routed
        from_name = keys.name_of(message.from_id) if keys else ""
        to_name = context.node_name if message.to_id else ""
        if (message.content_key, message.from_name, message.to_name) != ("", from_name, to_name):
            message = message.replace(content_key="", from_name=from_name, to_name=to_name)
        return Continue(message)


def withdrawn_trust(message: Message[Any], context: Context) -> Drop | None:
    """For a message that has waited since it was verified: its sender may be revoked by now."""
    keys, run = context.keys, context._run
    if keys is None or run.trusted_at in (0, keys.revision):
        return None
    sent = run.message or message
    return _untrusted(sent, "DefaultVerify") if _key_for(sent, context, keys) is None else None


def _key_for(message: Message[Any], context: Context, keys: Keys) -> bytes | None:
    sender, kind = message.from_id, message.kind
    return keys.key_of(sender, kind) or keys.key_at(sender, kind, taken_ns(context))


def _untrusted(message: Message[Any], stage: str = "") -> Drop:
    return Drop("unknown_sender", f"{message.from_id!r} is not trusted", curable=True, stage=stage)


def _is_signed(
    message: Message[Any], context: Context, keys: Keys, key: bytes
) -> bool | Awaitable[bool]:
    """A seal covers the signature and all that it does, so one check is enough."""
    wire, signature, seal = context._run.wire, message.signature, message.seal
    if len(signature) != SIGNATURE_SIZE:
        return False
    if seal is None:
        return keys.check(key, wire.signable(message), signature, is_shared=False)
    proof, sent = seal.proof, as_sealed(message, seal) if message.in_reply_to else message
    text = signed_text(leaf(signature, wire.sealable(sent, seal), message.body), proof)
    is_shared = len(proof) > SIGNATURE_SIZE
    return text is not None and keys.check(key, text, proof[:SIGNATURE_SIZE], is_shared=is_shared)


def _if_genuine(
    genuine: bool | Exception, message: Message[Any], context: Context, keys: Keys
) -> StageResult:
    if isinstance(genuine, Exception):
        return Fail(genuine)
    if not genuine:
        size = len(message.signature)
        detail = f"the signature has {size} bytes, not {SIGNATURE_SIZE}"
        return Drop("invalid_signature", "" if size == SIGNATURE_SIZE else detail)
    if message.seal is not None:
        context._run.sealed = True
        keys.note_sealed(message.from_id, message.timestamp_ns)
    elif keys.must_seal(message.from_id, message.timestamp_ns):
        detail = f"{message.from_id!r} seals its messages, and this one has no seal"
        return Drop("seal_missing", detail, curable=True)
    return Continue(message)
