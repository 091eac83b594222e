"""Bearer tokens: verified against the keys that their issuer publishes."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from math import inf
from typing import Any, NamedTuple, TypeAlias

import msgspec

from stagewire.pipeline.clock import Clock, Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import (
    ConfigError,
    InvalidMessage,
    Unavailable,
    describe,
    how_to_install,
)
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Answer, Role
from stagewire.stages.arrival import taken_ns

log = logging.getLogger("stagewire")

Claims: TypeAlias = dict[str, Any]

_BY_KEY_TYPE = {
    "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    "P-256": ("ES256",),
    "P-384": ("ES384",),
    "P-521": ("ES512",),
    "Ed25519": ("EdDSA",),
    "Ed448": ("EdDSA",),
}
ALGORITHMS = tuple(dict.fromkeys(name for names in _BY_KEY_TYPE.values() for name in names))
_LONGEST_REST = 1  # that a token waits out, until the keys may be fetched again
_MOST_TRIED = 8  # keys, for a token that does not name one
_PUBLIC_FIELDS = ("kty", "crv", "n", "e", "x", "y")
_FETCH_SECONDS = 5
_MAX_DOCUMENT = 1 << 20
_MAX_TOKEN = 16 << 10
_REMEMBERED = 4096


class _UnknownKey(InvalidMessage):
    """The issuer may yet publish it."""


class _Key(NamedTuple):
    id: object
    algorithms: tuple[str, ...]
    public: Any


def bearer_token(headers: dict[str, str]) -> str | None:
    """The token in an `Authorization: Bearer` header, if there is one."""
    if not (value := headers.get("Authorization") or headers.get("authorization")):
        return None
    scheme, _, token = value.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


class JWTStage:
    """Require a bearer token from `issuer`. Drops `unauthorized`, and `forbidden` by `allow`.

    The claims go to `context.notes["claims"]`, and `sub` becomes the `from_id` of a message
    that has none. While no keys can be fetched, a durable source brings the message again.
    A token is judged at the time at which its stream, or else this node, took the message.

    issuer        its keys are found by OIDC discovery, and `iss` must name it
    audience      if given, `aud` must include it
    jwks_url      where the keys are, for an issuer without discovery
    required      with False, a message without a token passes, and has no claims
    allow         a test of the claims
    leeway        how far clocks may differ
    keys_max_age  how long a key that the issuer has withdrawn may still pass
    refetch_after the least time between two fetches, however many unknown keys are named
    """

    role = Role.VERIFY

    def __init__(
        self,
        issuer: str | None = None,
        audience: str | None = None,
        *,
        jwks_url: str | None = None,
        required: bool = True,
        allow: Callable[[Claims], bool] | None = None,
        leeway: Duration = 5,
        keys_max_age: Duration = 300,
        refetch_after: Duration = 1,
    ) -> None:
        if not (find_spec("jwt") and find_spec("cryptography")):
            raise ConfigError(f"JWT needs PyJWT: {how_to_install('jwt')}")
        if not (source := jwks_url or issuer or "").startswith(("https://", "http://")):
            raise ConfigError(f"JWT needs an http(s) URL as issuer or jwks_url, not {source!r}")
        self.issuer = issuer
        self.audience = audience
        self.jwks_url = jwks_url
        self.required = required
        self.allow = allow
        self.leeway = seconds(leeway)
        self.keys_max_age = seconds(keys_max_age)
        self.refetch_after = seconds(refetch_after)

    def process(self, message: Message[Any], context: Context) -> Answer:
        # A token proves itself, so one that a gateway has added beside a seal counts too.
        token = bearer_token(message.headers) or bearer_token(message.broker_headers)
        if token is not None:
            return self.check(token, message, context)
        return Drop("unauthorized", "no bearer token") if self.required else Continue(message)

    async def verify(self, token: str, context: Context) -> Claims:
        """The token's claims. Raises `InvalidMessage`, or `Unavailable` if there are no keys."""
        keys = context.memory(self, lambda: _IssuerKeys(self, context.clock))
        if keys.stale:
            await keys.refresh()
        if (claims := keys.verified.get(token)) is None:
            claims = await self._decode(token, keys)
            if len(keys.verified) >= _REMEMBERED:
                del keys.verified[next(iter(keys.verified))]
            keys.verified[token] = claims
        now = taken_ns(context) / 1e9
        if claims["exp"] <= now - self.leeway:
            raise InvalidMessage("unauthorized", "the token has expired")
        if claims.get("nbf", 0) > now + self.leeway:
            raise InvalidMessage("unauthorized", "the token is not valid yet")
        return dict(claims)

    async def check(self, token: str, message: Message[Any], context: Context) -> StageResult:
        """Judge a message by a token that you have taken from it yourself."""
        try:
            claims = await self.verify(token, context)
        except InvalidMessage as error:
            return Drop(error.reason, error.detail, curable=isinstance(error, _UnknownKey))
        except Unavailable as error:
            return Drop("unauthorized", str(error), retry_after=error.retry_after, curable=True)
        if self.allow is not None and not self.allow(claims):
            return Drop("forbidden", "the token's claims do not allow it")
        context.notes["claims"] = claims
        return Continue(message.replace(from_id=message.from_id or claims.get("sub", "")))

    async def _decode(self, token: str, keys: "_IssuerKeys") -> Claims:
        import jwt

        try:
            if len(token) > _MAX_TOKEN:
                raise jwt.DecodeError(f"the token is longer than {_MAX_TOKEN} characters")
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in ALGORITHMS:
                raise jwt.InvalidAlgorithmError(f"only {', '.join(ALGORITHMS)} are accepted")
            key = await keys.signer_of(token, header.get("kid"), header["alg"])
            claims: Claims = jwt.decode(
                token,
                key.public,
                algorithms=key.algorithms,  # The key decides, and never the token.
                audience=self.audience,
                issuer=self.issuer and [self.issuer.rstrip("/") + end for end in ("", "/")],
                options={
                    "require": ["exp"],
                    "verify_aud": self.audience is not None,
                    # Times are checked on each use, and by the context's clock.
                    "verify_exp": False,
                    "verify_nbf": False,
                    "verify_iat": False,
                },
            )
        except _UnknownKey:
            raise
        except (jwt.PyJWTError, ValueError, RecursionError) as error:
            raise InvalidMessage("unauthorized", str(error)[:200]) from None
        for time in (claims["exp"], claims.get("nbf", 0)):
            if type(time) not in (int, float) or not -inf < time < inf:
                raise InvalidMessage("unauthorized", "exp and nbf must be numbers")
        return claims


class _IssuerKeys:
    """One node's copy of an issuer's keys, and the tokens that they have verified."""

    def __init__(self, stage: JWTStage, clock: Clock) -> None:
        self.verified: dict[str, Claims] = {}
        self._stage = stage
        self._clock = clock
        self._keys: list[_Key] = []
        self._fetched = self._tried = -inf
        self._failed = False
        self._fetching: asyncio.Task[None] | None = None

    @property
    def stale(self) -> bool:
        return self._clock.monotonic() - self._fetched > self._stage.keys_max_age

    async def signer_of(self, token: str, key_id: str | None, algorithm: str) -> _Key:
        """The key whose signature the token bears. If we have none, the keys may have rotated."""
        if key := self._signer(token, key_id, algorithm):
            return key
        fetched, named = self._fetched, self._has(key_id)
        if not (named or self._failed):
            rest = self._tried + self._stage.refetch_after - self._clock.monotonic()
            if 0 < rest <= _LONGEST_REST:
                await self._clock.sleep(rest + 0.001)
        await self.refresh(wait=not named)
        if self._fetched != fetched and (key := self._signer(token, key_id, algorithm)):
            return key
        if self._has(key_id) or (key_id is None and self._fetched != fetched):
            raise ValueError("the token's signature does not verify")
        if self._failed:
            raise Unavailable("the issuer's keys cannot be fetched", self._stage.refetch_after)
        if self._fetched == fetched:  # It may have been published since.
            raise Unavailable("the token's key is not fetched yet", self._stage.refetch_after)
        raise _UnknownKey("unauthorized", "the issuer has no key with this token's kid")

    async def refresh(self, *, wait: bool = False) -> None:
        """Fetch, unless that was just tried. An issuer that is down holds up no known key."""
        rested = self._clock.monotonic() - self._tried >= self._stage.refetch_after
        if self._fetching is None and rested:
            self._fetching = asyncio.create_task(self._fetch())
        if self._fetching is not None and (wait or not self._failed):
            await asyncio.shield(self._fetching)

    def _has(self, key_id: str | None) -> bool:
        return key_id is not None and any(key.id == key_id for key in self._keys)

    def _signer(self, token: str, key_id: str | None, algorithm: str) -> _Key | None:
        """A `kid` is optional on both sides, and several keys may share one."""
        import jwt

        fitting = [
            key
            for key in self._keys
            if algorithm in key.algorithms and (key_id is None or key.id in (key_id, None))
        ]
        for key in fitting[:_MOST_TRIED]:
            with suppress(jwt.InvalidSignatureError):
                jwt.PyJWS().decode(token, key.public, key.algorithms)
                return key
        return None

    async def _fetch(self) -> None:
        try:
            url = self._stage.jwks_url or await _discover(self._stage.issuer or "")
            self._keys = _signing_keys((await _get_json(url))["keys"])
        except Exception as error:
            self._failed = True
            log.warning("cannot fetch the keys that verify tokens: %s", describe(error))
        else:
            self._failed, self._fetched = False, self._clock.monotonic()
            self.verified.clear()
        finally:
            self._fetching, self._tried = None, self._clock.monotonic()


async def _discover(issuer: str) -> str:
    issuer = issuer.rstrip("/")
    document = await _get_json(f"{issuer}/.well-known/openid-configuration")
    if document.get("issuer", issuer).rstrip("/") != issuer:
        raise ConfigError(f"{issuer} calls itself {document['issuer']!r}")
    url: str = document["jwks_uri"]
    if issuer.startswith("https:") and not url.startswith("https:"):
        raise ConfigError(f"{issuer} offers its keys without TLS")
    return url


async def _get_json(url: str) -> dict[str, Any]:
    import aiohttp

    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_FETCH_SECONDS)) as session,
        session.get(url, allow_redirects=False) as response,
    ):
        if response.status != 200:
            raise Unavailable(f"{url} answers {response.status}")
        body = b""
        async for chunk in response.content.iter_any():
            if len(body := body + chunk) > _MAX_DOCUMENT:
                raise Unavailable(f"{url} sends more than {_MAX_DOCUMENT} bytes")
    return msgspec.json.decode(body, type=dict[str, Any])


def _signing_keys(entries: list[Any]) -> list[_Key]:
    """Issuers also list keys for other jobs, and of types that we do not know."""
    import jwt

    if not isinstance(entries, list):
        raise ConfigError("the key set has no list of keys")
    keys = []
    for entry in entries:
        with suppress(jwt.PyJWTError, ValueError, LookupError, TypeError, AttributeError):
            algorithms = _BY_KEY_TYPE["RSA" if entry["kty"] == "RSA" else entry["crv"]]
            if entry.get("alg") not in (None, entry.get("crv")):  # RFC 9864 names EdDSA by curve.
                algorithms = (algorithms[algorithms.index(entry["alg"])],)
            signs = entry.get("use") in (None, "sig", "jwt-svid")
            if signs and {"verify", "sign"} & set(entry.get("key_ops") or ["verify"]):
                public = {name: entry[name] for name in _PUBLIC_FIELDS if name in entry}
                keys.append(
                    _Key(entry.get("kid"), algorithms, jwt.PyJWK(public, algorithms[0]).key)
                )
    return keys
