"""Who a node is: its key, and the ID that nara derives from it."""

import hmac
import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgspec
from nacl import bindings
from nacl.exceptions import CryptoError

from stagewire.behaviors.wires.base58 import base58
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.runtime.keys.environment import given_seeds
from stagewire.runtime.support.files import read_text, write_private

_SEED_SIZE = 32
_NONCE_SIZE = 24


class Sealed(NamedTuple):
    """Data that only the identity that sealed it can open."""

    nonce: bytes
    ciphertext: bytes


class Key(msgspec.Struct, frozen=True, omit_defaults=True):
    """One that a node has had. Its seed is kept only to open what was encrypted with it."""

    id: str
    public_key: bytes
    seed: bytes | None = None

    def __repr__(self) -> str:
        return f"Key({self.id!r})"


class _Saved(msgspec.Struct, kw_only=True):
    name: str
    seed: bytes | None = None
    public_key: bytes | None = None  # in its place, where the seed is given at each start
    id: str = ""  # beside the public key
    former: list[Key] = []
    format: int = 1


class Identity:
    """What `app.identity` is: an Ed25519 key pair, made from a secret seed and a name."""

    def __init__(self, name: str, seed: bytes | None = None) -> None:
        self.name = name
        self.lasting = seed is not None  # false if the key ends with this process
        self.former: list[Key] = []  # the keys that it had before, the newest first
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
    def load(
        cls, name: str, folder: Path | None, seed: bytes | None, *, rotate: bool = False
    ) -> "Identity":
        """The identity kept in `folder`, made on first use. Renaming the app keeps its ID.

        With `rotate`, the key there makes way for that of `seed`, or for a new one.
        """
        seeds = given_seeds() if seed is not None else []
        earlier = seeds[1:] if seeds[:1] == [seed] else []
        if folder is None:
            return cls(name, seed)._after([cls(name, each)._key() for each in earlier])
        path = folder / "identity.json"
        if not path.exists():
            cls(name, seed)._save(path, with_seed=seed is None, replace=False)
        saved = _read(path)
        if seed is None and saved.seed is None:
            raise ConfigError(
                f"{path} belongs to a key that was given as a seed: "
                "give it again, in STAGEWIRE_SEED or seed="
            )
        given = [cls(saved.name, each)._key() for each in earlier]
        kept = cls(saved.name, saved.seed)._key() if saved.seed else None
        kept = kept or Key(id=saved.id, public_key=saved.public_key or b"")
        identity = cls(saved.name, seed or (None if rotate else saved.seed))
        if identity.public_key == kept.public_key:
            return identity._after([*given, *saved.former])

        matching = [key for key in given if key.public_key == kept.public_key]
        if not (matching or (rotate and kept.id)):
            raise ConfigError(
                f"{path} holds another key than seed= or STAGEWIRE_SEED gives; to replace it, "
                + ("run `stagewire rotate`" if kept.id else "give both, as STAGEWIRE_SEED=NEW,OLD")
            )
        kept = msgspec.structs.replace(kept, id=kept.id or matching[0].id)
        identity._after([kept, *saved.former])._save(path, with_seed=seed is None, replace=True)
        identity.lasting = True
        return identity._after([*given, *identity.former])

    def sign(self, data: bytes) -> bytes:
        """The Ed25519 signature of `data`."""
        return bindings.crypto_sign(data, self.secret_key)[: bindings.crypto_sign_BYTES]

    def seal(self, data: bytes) -> Sealed:
        """Encrypt `data` to ourselves, with XChaCha20-Poly1305."""
        nonce = os.urandom(_NONCE_SIZE)
        encrypt = bindings.crypto_aead_xchacha20poly1305_ietf_encrypt
        return Sealed(nonce, encrypt(data, None, nonce, _cipher_key(self.seed)))

    def open(self, nonce: bytes, ciphertext: bytes) -> bytes:
        """Decrypt what `seal` made, or raise `InvalidMessage`."""
        decrypt = bindings.crypto_aead_xchacha20poly1305_ietf_decrypt
        for seed in filter(None, (self.seed, *(key.seed for key in self.former))):
            with suppress(CryptoError, ValueError, OverflowError):
                return decrypt(ciphertext, None, nonce, _cipher_key(seed))
        raise InvalidMessage("cannot_open", "it is damaged, or sealed by another key")

    def _key(self) -> Key:
        return Key(self.id, self.public_key, self.seed)

    def _after(self, former: list[Key]) -> "Identity":
        self.former = [key for key in former if key.id != self.id]
        return self

    def _save(self, path: Path, *, with_seed: bool, replace: bool) -> None:
        key = {"seed": self.seed} if with_seed else {"public_key": self.public_key, "id": self.id}
        former = {"former": self.former} if self.former else {}
        saved = {"name": self.name, **key, **former, "format": 1}
        write_private(path, msgspec.json.encode(saved), replace=replace)

    def __repr__(self) -> str:
        return f"Identity({self.name!r}, id={self.id!r})"


def saved_public_key(folder: Path) -> bytes | None:
    """That of the identity that the folder belongs to, if it does yet."""
    if not (path := folder / "identity.json").exists():
        return None
    saved = _read(path)
    return Identity(saved.name, saved.seed).public_key if saved.seed else saved.public_key


def _read(path: Path) -> _Saved:
    try:
        saved = msgspec.json.decode(read_text(path), type=_Saved)
        if saved.seed is None and saved.public_key is None:
            raise ConfigError("it holds no key")
        Identity(saved.name, saved.seed)
    except (msgspec.MsgspecError, ConfigError) as error:
        raise ConfigError(f"the key file {path} is damaged, and left as it is: {error}") from None
    return saved


def _cipher_key(seed: bytes) -> bytes:
    # HKDF-SHA256, whose first block is all we need.
    extracted = hmac.digest(b"nara:stash:v1", seed, sha256)
    return hmac.digest(extracted, b"symmetric\x01", sha256)
