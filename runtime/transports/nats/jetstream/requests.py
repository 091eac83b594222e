"""Requests to the JetStream API of one domain."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream import errors
from stagewire.runtime.transports.nats.jetstream.errors import Refused, read_answer

T = TypeVar("T")

_NOT_FOUND = 404
_OWN_SIZES = (64 << 20, 8 << 20, 1 << 20)


class Requests:
    def __init__(self, nats: NATSTransport, domain: str | None = None) -> None:
        self.nats = nats
        self.prefix = f"$JS.{domain}.API" if domain else "$JS.API"
        self._domain = domain
        self._where = f" in the domain {domain}" if domain else ""

    @property
    def is_across_a_leaf(self) -> bool:
        """Whether this JetStream is on another server than ours, or its cluster."""
        return self.nats.client is not None and not self.nats.client.serves(self._domain)

    async def ask(self, operation: str, request: dict[str, Any] | None = None) -> dict[str, Any]:
        """Raises `Unavailable`, `Refused`, or `Denied` if the login may not ask that."""
        data = msgspec.json.encode(request) if request else b""
        answer = await self.nats.request(f"{self.prefix}.{operation}", data, {}, quiet=True)
        return read_answer(answer, operation + self._where)

    async def find(self, operation: str, request: dict[str, Any] | None = None) -> Any:
        """Like `ask`, with None for what does not exist."""
        try:
            return await self.ask(operation, request)
        except Refused as refusal:
            if refusal.code != _NOT_FOUND:
                raise
            return None

    async def ensure(self, info: str, create: str, request: dict[str, Any]) -> dict[str, Any]:
        """What exists, else what this or another app creates."""
        found: dict[str, Any] | None = await self.find(info)
        return found or await self.create(info, self.ask(create, request))

    async def create(self, info: str, creating: Awaitable[dict[str, Any]]) -> dict[str, Any]:
        """What `creating` makes, or what another app made a moment before."""
        try:
            return await creating
        except Refused as refusal:
            found: dict[str, Any] | None = await self.find(info)
            if found:
                return found
            if refusal.err_code in errors.NAME_TAKEN:
                raise Unavailable(f"another app is still making it: {refusal}") from None
            raise

    async def ensure_own_stream(self, config: dict[str, Any]) -> dict[str, Any]:
        """A stream for the runtime's own notes. It gets a size where the account demands one."""
        info, create = (f"STREAM.{verb}.{config['name']}" for verb in ("INFO", "CREATE"))
        config = {"allow_direct": True, **config}  # for large messages across a leaf node
        size, sizes = dict[str, int](), list(_OWN_SIZES)
        while True:
            try:
                return await self.ensure(info, create, size | config)
            except Refused as refusal:
                curable = errors.NO_ROOM if size else (errors.NEEDS_MAX_BYTES,)
                if refusal.err_code not in curable or not sizes:
                    raise
                size = {"max_bytes": sizes.pop(0)}


async def patiently(attempt: Callable[[], Awaitable[T]], seconds: float) -> T:
    """Try until the time is up, since a cluster may be electing a leader."""
    deadline = asyncio.get_running_loop().time() + seconds
    while True:
        try:
            return await attempt()
        except Unavailable:
            if asyncio.get_running_loop().time() > deadline:
                raise
            await asyncio.sleep(0.2)


def compare(what: str, wanted: dict[str, Any], found: dict[str, Any]) -> None:
    """Raise `ConfigError`, naming each field that is not as it is wanted."""
    conflicts = [
        f"{field} = {found.get(field)!r} (this app asks for {value!r})"
        for field, value in wanted.items()
        if not _fits(value, found.get(field))
    ]
    if conflicts:
        raise ConfigError(
            f"{what} exists with {', '.join(conflicts)}: change it, or use another name"
        )


def _fits(wanted: Any, found: Any) -> bool:
    """The server leaves out what is empty, and adds keys of its own."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        return all(_fits(value, found.get(key)) for key, value in wanted.items())
    if isinstance(wanted, list) and isinstance(found, list):
        return len(wanted) == len(found) and all(map(_fits, wanted, found))
    return bool((wanted or None) == (found or None))
