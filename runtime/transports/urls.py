"""Broker URLs, whose secrets must stay out of every message we write."""

from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from stagewire.pipeline.errors import ConfigError


@dataclass(frozen=True, repr=False)
class Broker:
    scheme: str
    host: str
    port: int
    path: str
    user: str | None
    password: str | None
    query: str = ""  # It may hold a token.

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def parse_broker(url: str, ports: Mapping[str, int]) -> Broker:
    """Read a URL with one of the schemes in `ports`. The first is the default."""
    default, url = next(iter(ports)), url.strip()
    try:
        parts = urlsplit(url if "://" in url else f"{default}://{url}")
        if parts.hostname and parts.scheme in ports:
            user, password = (unquote(s) if s else None for s in (parts.username, parts.password))
            port = parts.port or ports[parts.scheme]
            scheme, host = parts.scheme, parts.hostname
            return Broker(scheme, host, port, parts.path, user, password, parts.query)
    except ValueError:
        pass
    schemes = ", ".join(f"{scheme}://" for scheme in ports)
    raise ConfigError(f"the {default} URL needs a host, a valid port and one of {schemes}")
