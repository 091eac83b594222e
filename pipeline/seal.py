"""The seal: one signature over the root of a hash tree, whose leaves are messages.

docs/seal.md specifies the format.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256

import msgspec

SIGNATURE_SIZE = 64
_HASH_SIZE = 32
_SECOND_HASH = SIGNATURE_SIZE + _HASH_SIZE
_MOST_LEVELS = 16
_LEAF, _NODE = b"\0", b"\1"
_DOMAIN = b"stagewire seal 1\0"  # All else that a node signs is printable text, or one hash.


class Seal(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """Proves a whole message, and the route on which it was sent."""

    subject: str = ""  # the subject or topic that its sender chose
    params: dict[str, str] = {}  # the values of the parameters in its sender's route
    key: bytes = b""  # its sender's public key, if that is a throwaway with no card elsewhere
    proof: bytes = b""  # the root's signature, and then the hashes on the way up from its leaf


def leaf(signature: bytes, fields: bytes, body: bytes) -> bytes:
    return sha256(b"".join((_LEAF, signature, fields, body))).digest()


def tree(leaves: Sequence[bytes]) -> tuple[bytes, list[bytes]]:
    """The text to sign, and each leaf's path to the root."""
    if len(leaves) == 1:
        return _DOMAIN + leaves[0], [b""]
    pairs = list(zip(leaves[::2], leaves[1::2], strict=False))
    odd = leaves[2 * len(pairs) :]
    text, above = tree([*(_node(*pair) for pair in pairs), *odd])
    paths: list[bytes] = []
    for (left, right), path in zip(pairs, above, strict=False):
        paths += (right + path, left + path)
    return text, paths + above[len(pairs) :]


def signed_text(node: bytes, proof: bytes) -> bytes | None:
    """What the proof's signature must be of, if `node` is its leaf. None if it is no proof."""
    levels, rest = divmod(len(proof) - SIGNATURE_SIZE, _HASH_SIZE)
    if rest or not 0 <= levels <= _MOST_LEVELS:
        return None
    if not levels:
        return _DOMAIN + node
    return _climb(_node(node, proof[SIGNATURE_SIZE:_SECOND_HASH]), proof[_SECOND_HASH:])


@lru_cache(1024)  # The paths of a batch soon meet, so a message costs two hashes on average.
def _climb(node: bytes, path: bytes) -> bytes:
    return _climb(_node(node, path[:_HASH_SIZE]), path[_HASH_SIZE:]) if path else _DOMAIN + node


def _node(one: bytes, other: bytes) -> bytes:
    # The two are sorted, so that a path need not say on which side each hash stands.
    return sha256(_NODE + one + other if one < other else _NODE + other + one).digest()
