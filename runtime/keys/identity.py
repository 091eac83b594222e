"""Who a node is: its key, and the ID that nara derives from it."""

import hmac
import os
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgspec
from nacl import bindings
from nacl.exceptions import CryptoError

from stagewire.behaviors.wires.base58 import base58
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.runtime.support.files import read_text, write_private

_SEED_SIZE = 32
_NONCE_SIZE = 24


class Sealed(NamedTuple):
    """Data that only the identity that sealed it can open."""

    nonce: bytes
    ciphertext: bytes


class _Saved(msgspec.Struct, kw_only=True):
    name: str
    seed: bytes | None = None
    public_key: bytes | None = None  # in its place, where the seed is given at each start
    format: int = 1


class Identity:
    """What `app.identity` is: an Ed25519 key pair, made from a secret seed and a name."""

    def __init__(self, name: str, seed: bytes | None = None) -> None:
        self.name = name
        self.lasting = seed is not None  # false if the key ends with this process
        self.seed = os.urandom(_SEED_SIZE) if seed is None else seed
        if not isinstance(self.seed, bytes) or len(self.seed) != _SEED_SIZE:
            raise ConfigError(
                f"a seed is {_SEED_SIZE} bytes; `bytes.fromhex` reads one from keygen"
            )
        self.public_key, self.secret_key = bindings.crypto_sign_seed_keypair(self.seed)
        tag = hmac.digest(self.seed, f"nara:name:v2:{name}".encode(), sha256)[:8]
        self.soul = base58(self.seed + tag)
        self.id = base58(sha256(self.seed + tag + name.encode()).digest())

    @classmethod
    def load(cls, name: str, folder: Path | None, seed: bytes | None) -> "Identity":
        """The identity kept in `folder`, made on first use. Renaming the app keeps its ID."""
        fresh = cls(name, seed)
        if folder is None:
            return fresh
        path = folder / "identity.json"
        if not path.exists():
            key = {"seed": fresh.seed} if seed is None else {"public_key": fresh.public_key}
            write_private(
                path, msgspec.json.encode({"name": name, **key, "format": 1}), replace=False
            )
        try:
            saved = msgspec.json.decode(read_text(path), type=_Saved)
            kept = cls(saved.name, seed if saved.seed is None else saved.seed)
            if saved.seed is None and saved.public_key is None:
                raise ConfigError("it holds no key")
        except (msgspec.MsgspecError, ConfigError) as error:
            raise ConfigError(
                f"the key file {path} is damaged, and left as it is: {error}"
            ) from None
        if seed is None and saved.seed is None:
            raise ConfigError(
                f"{path} belongs to a key that was given as a seed: "
                "give it again, in STAGEWIRE_SEED or seed="
            )
        if seed not in (None, kept.seed) or saved.public_key not in (None, kept.public_key):
            raise ConfigError(f"{path} holds another key than seed= or STAGEWIRE_SEED gives")
        return kept

    def sign(self, data: bytes) -> bytes:
        """The Ed25519 signature of `data`."""
        return bindings.crypto_sign(data, self.secret_key)[: bindings.crypto_sign_BYTES]

    def seal(self, data: bytes) -> Sealed:
        """Encrypt `data` to ourselves, with XChaCha20-Poly1305."""
        nonce = os.urandom(_NONCE_SIZE)
        encrypt = bindings.crypto_aead_xchacha20poly1305_ietf_encrypt
        return Sealed(nonce, encrypt(data, None, nonce, self._seal_key()))

    def open(self, nonce: bytes, ciphertext: bytes) -> bytes:
        """Decrypt what `seal` made, or raise `InvalidMessage`."""
        decrypt = bindings.crypto_aead_xchacha20poly1305_ietf_decrypt
        try:
            return decrypt(ciphertext, None, nonce, self._seal_key())
        except (CryptoError, ValueError, OverflowError):
            raise InvalidMessage("cannot_open", "it is damaged, or sealed by another key") from None

    def _seal_key(self) -> bytes:
        # HKDF-SHA256, whose first block is all we need.
        extracted = hmac.digest(b"nara:stash:v1", self.seed, sha256)
        return hmac.digest(extracted, b"symmetric\x01", sha256)

    def __repr__(self) -> str:
        return f"Identity({self.name!r}, id={self.id!r})"
