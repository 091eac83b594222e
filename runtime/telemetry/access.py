"""Who may ask the console what."""

import hmac
import ipaddress
import re
from pathlib import Path

from aiohttp import web

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.tokens import own_token

# No other origin's code runs in our page, and no other page embeds what we serve.
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


TOKEN_FILE = "inspector.token"


class Access:
    """With no `token`, it serves loopback alone, and has one of its own in `folder`."""

    def __init__(self, host: str, token: str | None, folder: Path | None = None) -> None:
        if not token and not _is_loopback(host):
            raise ConfigError(
                f"{host} is not loopback, so serving HTTP there needs a token: "
                "set STAGEWIRE_HTTP_TOKEN or --http-token, or pass token= to Console"
            )
        if token and not re.fullmatch(r"[!-~]+", token):
            raise ConfigError("the HTTP token must be printable ASCII, with no spaces")
        self.is_own = not token
        self.path = folder / TOKEN_FILE if folder and not token else None
        self.token = token or own_token(self.path)

    def check(self, request: web.Request) -> None:
        """Raise the refusal of a request that may not see the app's data."""
        if _from_another_page(request):
            raise web.HTTPForbidden(text="other web pages may not use the inspector")
        # A site that points its own name at 127.0.0.1 is the same origin to a browser.
        if self.is_own and not _is_loopback(re.sub(r":\d+$", "", request.host).strip("[]")):
            raise web.HTTPForbidden(text="use localhost or a loopback address")
        if self.is_own and request.path == "/metrics":
            return
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        right = hmac.compare_digest(given.encode(errors="replace"), self.token.encode())
        if not (right and given.isascii() and scheme.lower() == "bearer"):
            raise web.HTTPUnauthorized(
                text="send the token as Authorization: Bearer TOKEN",
                headers={"WWW-Authenticate": "Bearer"},
            )


def _from_another_page(request: web.Request) -> bool:
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
