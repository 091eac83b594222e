"""The calling side of the HTTP mesh.

A peer answers only once its handler has ended, so a request has no time limit. Instead, a
peer that keeps us waiting is pinged, and its requests fail when a ping does.
"""

import asyncio
import os
from collections.abc import Mapping
from http import HTTPStatus

import aiohttp
import msgspec

from stagewire.pipeline.errors import Unreachable, describe
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.mesh.auth import Notary, Unproven
from stagewire.runtime.transports.mesh.base import Answer
from stagewire.runtime.transports.mesh.batching import BATCH_PATH, MOST_MESSAGES

PING_PATH = "/ping"

_PONG_SIZE = 1 << 16


class Pong(msgspec.Struct):
    public_key: bytes
    t: int = 0
    name: str = msgspec.field(default="", name="from")
    mesh_ip: str = ""


class MeshClient:
    def __init__(self, notary: Notary, settings: Settings, extra: Mapping[str, str]) -> None:
        self._notary = notary
        self._patience = patience = settings.connect_timeout
        self._body_limit = max(settings.limits.gossip_body, settings.limits.message_size)
        # Each message of a batch may bring back a reply, with a few bytes around it.
        self._batch_limit = self._body_limit + MOST_MESSAGES * (settings.limits.message_size + 16)
        self._pings: dict[str, asyncio.Task[bool]] = {}
        self._tasks = Tasks()
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None, connect=patience),
            headers=extra,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=["Accept-Encoding"],
        )

    async def post(self, peer: Peer, path: str, body: bytes) -> Answer:
        loop = asyncio.get_running_loop()
        watch: asyncio.Task[None] | None = None

        def start_watching() -> None:
            nonlocal watch
            watch = self._tasks.spawn(self._expire_when_silent(peer, limit))

        timer = loop.call_later(self._patience, start_watching)
        try:
            async with asyncio.timeout(None) as limit:
                return await self._post(peer, path, body)
        except (aiohttp.ClientError, OSError, Unproven, UnicodeError) as error:
            raise Unreachable(f"mesh send to {peer}: {_why(error)}") from None
        finally:
            timer.cancel()
            if watch is not None:
                watch.cancel()

    async def is_alive(self, peer: Peer) -> bool:
        """Whether a node with that peer's key answers a ping. Callers share one ping."""
        ping = self._pings.get(peer.id)
        if ping is None or ping.done():
            ping = self._pings[peer.id] = self._tasks.spawn(self._ping(peer))
        return await asyncio.shield(ping)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self._session.close()

    async def _post(self, peer: Peer, path: str, body: bytes) -> Answer:
        signed = self._notary.sign_request(peer.id, path, body)
        async with self._session.post(
            f"{peer.url}{path}",
            data=aiohttp.BytesPayload(body, content_type="application/json"),
            headers=signed,
            allow_redirects=False,
        ) as response:
            if response.status != HTTPStatus.OK:
                return Answer(response.status)
            limit = self._batch_limit if path == BATCH_PATH else self._body_limit
            if (data := await read_at_most(response.content, limit)) is None:
                raise Unproven(f"its answer is over the gossip_body limit of {self._body_limit}")
            self._notary.check_response(peer, signed, response.status, response.headers, data)
            return Answer(response.status, data)

    async def _expire_when_silent(self, peer: Peer, limit: asyncio.Timeout) -> None:
        while await self.is_alive(peer):
            await asyncio.sleep(self._patience)
        limit.reschedule(0)

    async def _ping(self, peer: Peer) -> bool:
        try:
            async with (
                asyncio.timeout(self._patience),
                self._session.get(f"{peer.url}{PING_PATH}", allow_redirects=False) as response,
            ):
                data = await read_at_most(response.content, _PONG_SIZE)
            return msgspec.json.decode(data or b"", type=Pong).public_key == peer.public_key
        except (aiohttp.ClientError, OSError, ValueError, msgspec.MsgspecError, RecursionError):
            return False


async def read_at_most(stream: aiohttp.StreamReader, limit: int) -> bytes | None:
    """A whole body, or None as soon as it is over the limit."""
    chunks, size = [], 0
    async for chunk in stream.iter_any():
        if (size := size + len(chunk)) > limit:
            return None
        chunks.append(chunk)
    return b"".join(chunks)


def _why(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, aiohttp.ClientSSLError):
        return str(error)
    if isinstance(error, OSError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0).lower()
    # The text of a response error holds the URL, and with it any password.
    return error.message if isinstance(error, aiohttp.ClientResponseError) else describe(error)
