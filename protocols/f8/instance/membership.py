"""An instance's place in the registry: joining, keeping its token fresh, and leaving."""

import logging
import sys
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from typing import Any

from stagewire import ConfigError, Runtime
from stagewire.behaviors import ErrorRetry
from stagewire.extend import attempt
from stagewire.protocols.f8.daemon.tokens import Tokens
from stagewire.protocols.f8.rpc.client import Client
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error
from stagewire.protocols.f8.rpc.stages import Context

log = logging.getLogger("stagewire")

_JOIN_ATTEMPTS = 20  # about nine seconds, as the daemon may be starting too
_LONGEST_PAUSE = 5.0


class Membership:
    def __init__(self, app: Runtime, slug: str, join_key: str | None) -> None:
        self.instance_id = ""
        self.bucket = ""
        self.tokens: Tokens | None = None  # None in dev mode
        self._slug = slug
        self._join_key = join_key
        self._settings = app.settings
        self._clock = app.settings.clock
        self._client, self._joining_client = Client(slug), Client(slug, attempts=_JOIN_ATTEMPTS)
        self._client.app = self._joining_client.app = app

    async def join(self, manifest: Mapping[str, Any], instance_id: str | None) -> None:
        request = {"manifest": manifest, "starting": True}
        request |= {"instanceId": instance_id} if instance_id else {}
        try:
            reply = await self._joining_client.call(
                "registerService", request, token=self._join_key
            )
        except F8Error as error:
            hint = "; is the daemon running?" if error.code == "unavailable" else ""
            raise ConfigError(f"{self._slug} cannot register: {error}{hint}") from error
        self.instance_id, self.bucket = reply["instanceId"], reply["kvBucket"]
        if reply.get("token"):
            self.tokens = Tokens(reply["token"], _expiry(reply))

    async def leave(self, cause: Envelope) -> None:
        request = {"serviceSlug": self._slug, "instanceId": self.instance_id}
        token = self.tokens.newest if self.tokens else None
        try:
            await self._client.call("unregisterService", request, token=token, cause=cause)
        except F8Error as error:
            if error.code != "not-found":
                raise

    def allows(self, context: Context, request: Envelope) -> bool:
        return self.tokens is None or self.tokens.accepts(request.bearer, self._now())

    async def keep_fresh(self) -> None:
        """Rotate the token at each half life."""
        while self.tokens is not None:
            half_life = max(self.tokens.expires - self._now(), 0.2) / 2
            await self._clock.sleep(half_life)
            # One request throughout: if its reply is lost, only its msgId can ask again.
            payload = {"instanceId": self.instance_id, "token": self.tokens.newest}
            request = Envelope.new(self._slug, payload, token=self._join_key)
            pause = min(half_life / 4, _LONGEST_PAUSE)
            for_good = ErrorRetry(sys.maxsize, pause, on=F8Error)
            reply = await attempt(partial(self._rotate, request), for_good, self._settings)
            self.tokens = self.tokens.followed_by(reply["token"], _expiry(reply), self._now())

    async def _rotate(self, request: Envelope) -> dict[str, Any]:
        try:
            return await self._client.send("rotateToken", request)
        except F8Error as error:
            log.warning("%s cannot renew its token: %s", self.instance_id, error)
            raise

    def _now(self) -> float:
        return self._clock.now_ns() / 1e9


def _expiry(reply: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(reply["expiresAt"]).timestamp()
