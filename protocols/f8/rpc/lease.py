"""The daemon's one client."""

from math import ceil, inf

from stagewire.protocols.f8.rpc.envelope import F8Error


class Lease:
    """Held by one `clientId` at a time, for `ttl` seconds from its last ping."""

    def __init__(self, ttl: float) -> None:
        self.ttl = ttl
        self._holder = ""
        self._ends = -inf

    def take(self, client_id: str, now: float, *, takeover: bool) -> None:
        if not takeover:
            self._refuse_others(client_id, now)
        self._holder, self._ends = client_id, now + self.ttl

    def require(self, client_id: str, now: float) -> None:
        self._refuse_others(client_id, now)
        if now >= self._ends:
            raise F8Error("conflict", "this needs the lease: ping first", {"retryAfterMs": 0})

    def _refuse_others(self, client_id: str, now: float) -> None:
        if now < self._ends and client_id != self._holder:
            wait = {"retryAfterMs": ceil((self._ends - now) * 1000)}
            raise F8Error("conflict", "another client holds the lease", wait)
