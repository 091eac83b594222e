"""Instance tokens, as both the daemon and the instance keep them."""

import hmac
import secrets
from datetime import UTC, datetime

import msgspec

TOKEN_TTL = 300.0
GRACE = 30.0


class Tokens(msgspec.Struct, frozen=True):
    """The newest token, and the one it replaced. Times are Unix seconds."""

    newest: str
    expires: float
    previous: str = ""
    previous_expires: float = 0

    def accepts(self, token: str, now: float) -> bool:
        return (matches(token, self.newest) and now < self.expires) or (
            matches(token, self.previous) and now < self.previous_expires
        )

    def followed_by(self, token: str, expires: float, now: float) -> "Tokens":
        """The old token lasts a little longer, unless its own time is up by then."""
        return Tokens(token, expires, self.newest, min(now + GRACE, self.expires))

    def reply(self) -> dict[str, object]:
        return {"token": self.newest, "expiresAt": datetime.fromtimestamp(self.expires, UTC)}

    def __repr__(self) -> str:
        return "Tokens(...)"


def new_token() -> str:
    return secrets.token_hex(24)


def matches(given: object, secret: str | None) -> bool:
    """Compare in constant time. Nothing matches an empty secret."""
    if not (secret and isinstance(given, str)):
        return False
    return hmac.compare_digest(given.encode(), secret.encode(errors="surrogateescape"))
