"""A dead letter's secret headers, encrypted to this node's key until the letter is replayed."""

from base64 import b64decode, b64encode
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.message import Packet
from stagewire.pipeline.schema import UNREADABLE
from stagewire.pipeline.secrecy import LOCKED_HEADER
from stagewire.pipeline.wire import Wire
from stagewire.runtime.core.records import digest
from stagewire.runtime.keys.identity import Identity

# For a node whose own key ends with its process, as the deploy that mends a fault would else
# make its letters useless. It is no secret: the letter's own stream held the same headers.
COMMON_KEY = Identity("dead letters", bytes(32))


class _Removed(msgspec.Struct, array_like=True):
    owner: bytes  # the digest of the letter's bytes, so that no other message gets these
    beside: dict[str, str]
    within: dict[str, str]


def locked(packet: Packet, wire: Wire, identity: Identity) -> Packet:
    """The redacted packet, with a header from which `unlocked` gets the secret ones back."""
    if (safe := wire.redact(packet)) == packet:
        return packet
    beside = dict(packet.headers.items() - safe.headers.items())
    within = dict(wire.inner_headers(packet).items() - wire.inner_headers(safe).items())
    if not (beside or within):
        return safe
    secret = identity.seal(msgspec.json.encode(_Removed(digest(safe.data), beside, within)))
    text = ".".join(b64encode(part).decode() for part in secret)
    return replace(safe, headers=safe.headers | {LOCKED_HEADER: text})


def unlocked(packet: Packet, wire: Wire, identity: Identity) -> Packet:
    """The packet as it first came. Without the key that locked it, it stays redacted."""
    if (text := packet.headers.get(LOCKED_HEADER)) is None:
        return packet
    headers = {name: value for name, value in packet.headers.items() if name != LOCKED_HEADER}
    removed = _opened(text, identity) or _opened(text, COMMON_KEY)
    if removed is None or removed.owner != digest(packet.data):
        return replace(packet, headers=headers)
    if removed.within:
        with suppress(*UNREADABLE):  # Its try will say what is wrong with it.
            packet = wire.with_inner_headers(packet, wire.inner_headers(packet) | removed.within)
    return replace(packet, headers=headers | removed.beside)


def _opened(text: str, identity: Identity) -> _Removed | None:
    try:
        nonce, ciphertext = map(b64decode, text.split("."))
        return msgspec.json.decode(identity.open(nonce, ciphertext), type=_Removed)
    except UNREADABLE:
        return None
