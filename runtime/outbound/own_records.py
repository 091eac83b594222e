"""Emits that we leave on a broker for later. Their record is signed, as a host must not put its
signature on what anyone else has written there.
"""

from dataclasses import dataclass

from stagewire.runtime.keys.ed25519 import SIGNATURE_SIZE
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.keyring import Keyring, is_signed

_DOMAIN = b"stagewire kept emits\0"


@dataclass
class OwnRecords:
    identity: Identity
    keys: Keyring

    def write(self, body: bytes, *, signed: bool) -> bytes:
        """Unsigned kinds are spared the cost."""
        return (self.identity.sign(_DOMAIN + body) if signed else bytes(SIGNATURE_SIZE)) + body

    @staticmethod
    def body(record: bytes) -> bytes:
        return record[SIGNATURE_SIZE:]

    def is_ours(self, record: bytes, stored_ns: int) -> bool:
        """A former key may have leaked, so it counts only for what was stored in its time."""
        signature, signed = record[:SIGNATURE_SIZE], _DOMAIN + self.body(record)
        former = (self.keys.key_at(each.id, "", stored_ns) for each in self.identity.former)
        keys = filter(None, (self.identity.public_key, *former))
        return any(is_signed(key, signed, signature) for key in keys)
