"""The nara mesh: signed HTTP from peer to peer, with no broker."""

import asyncio
import logging
from functools import partial
from http import HTTPStatus
from typing import Annotated, TypeAlias

import msgspec
from aiohttp import web

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import REPLY_HEADER, Packet, Route
from stagewire.pipeline.run import current_run
from stagewire.pipeline.schema import UNREADABLE
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer, Peers
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.http import host_and_port
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.mesh.auth import PROOF, Notary, Unproven
from stagewire.runtime.transports.mesh.base import MESSAGE_PATH, Answer, Mesh
from stagewire.runtime.transports.mesh.batching import BATCH_PATH, MOST_MESSAGES, PeerQueue
from stagewire.runtime.transports.mesh.client import PING_PATH, MeshClient, Pong, read_at_most

log = logging.getLogger("stagewire")

_LOG_EVERY = 10.0  # seconds between warnings of refused requests
_CLOSE_WAIT = 0.5
_PINGS_AT_ONCE = 64
_SHORTEST_WATCH = 1.0
_NO_PORT = "X-Stagewire-Send-Only"
_ASKS = REPLY_HEADER.encode()
_Batch: TypeAlias = Annotated[list[bytes], msgspec.Meta(max_length=MOST_MESSAGES)]


class _Thread(msgspec.Struct):
    id: str = ""
    in_reply_to: str = ""


class MeshTransport(Mesh):
    """Listens on `settings.mesh`. With none, or in a second process of a node, it only sends."""

    def __init__(self, settings: Settings, identity: Identity, peers: Peers) -> None:
        super().__init__(settings, identity, peers)
        self._listens = bool(settings.mesh) and settings.listen and not settings.worker
        self._notary = Notary(identity, peers, settings.clock)
        self._client = MeshClient(self._notary, settings, {} if self._listens else {_NO_PORT: "1"})
        self._replies: dict[tuple[str, str], bytes] = {}  # by caller and call, for the answer
        self._queues: dict[str, PeerQueue] = {}
        self._runner: web.ServerRunner | None = None
        self._tasks = Tasks()
        self._host = ""
        self._quiet_until = float("-inf")

    async def start(self) -> None:
        settings = self.settings
        if settings.listen:
            self._tasks.spawn(self._watch_peers())
        if not (settings.mesh and self._listens):
            return
        self._host, port = host_and_port(settings.mesh, "mesh")
        server = web.Server(self._serve, access_log=None, auto_decompress=False)
        self._runner = web.ServerRunner(server, shutdown_timeout=_CLOSE_WAIT)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._host, port, backlog=1024).start()
        except (OSError, UnicodeError) as error:
            raise ConfigError(f"the mesh cannot listen on {settings.mesh}: {error}") from None

    def reaches(self, peer: Peer) -> bool:
        return peer.url is not None

    async def send(self, route: Route, packet: Packet) -> None:
        if self._replies:
            call = (packet.address, _thread_of(packet.data).in_reply_to)
            if call in self._replies:
                self._replies[call] = packet.data
                return None
        # A handler must not wait for a slot, as those who hold them may be waiting for it.
        if current_run.get() is not None:
            return await super().send(route, packet)
        if (queue := self._queues.get(to := packet.address)) is None:
            queue = self._queues[to] = PeerQueue(
                partial(self.request, to), partial(self._is_stagewire, to), self._tasks
            )
        return self.take_answer(packet, await queue.post(packet.data))

    async def carry(self, peer: Peer, path: str, body: bytes) -> Answer:
        return await self._client.post(peer, path, body)

    async def close(self) -> None:
        await super().close()
        await self._tasks.cancel()
        try:
            if self._runner is not None:
                await self._runner.cleanup()
        finally:
            await self._client.close()

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        path, headers = request.path, request.headers
        if path not in (PING_PATH, BATCH_PATH) and path not in self.responders:
            return web.Response(status=HTTPStatus.NOT_FOUND)
        if request.method != (method := "GET" if path == PING_PATH else "POST"):
            return web.Response(status=HTTPStatus.METHOD_NOT_ALLOWED, headers={"Allow": method})
        if path == PING_PATH:
            me, now = self.identity, self.settings.clock.now_ns()
            pong = msgspec.json.encode(Pong(me.public_key, now, me.name, self._host))
            return web.Response(body=pong, content_type="application/json")
        try:
            peer = self._notary.caller(headers, path)
            limit = self.body_limit(path)
            if (body := await read_at_most(request.content, limit)) is None:
                text = f"the body is over the gossip_body limit of {limit} bytes"
                return web.Response(status=HTTPStatus.REQUEST_ENTITY_TOO_LARGE, text=text)
            self._notary.check_request(peer, headers, path, body)
        except Unproven as error:
            self._log_refusal(request, error)
            return web.Response(status=HTTPStatus.UNAUTHORIZED)
        except (ConnectionError, web.RequestPayloadError):
            return web.Response(status=HTTPStatus.BAD_REQUEST)
        rides = PROOF in headers and (_NO_PORT in headers or not peer.url)
        if path == BATCH_PATH:
            status, data = await self._answer_batch(peer, body, rides)
        elif path == MESSAGE_PATH and rides:
            status, data = await self._answer_with_reply(peer, body)
        else:
            status, data = await self.answer(peer, path, body)
        signed = self._notary.sign_response(headers, status, data)
        kind = "application/msgpack" if path == BATCH_PATH else "application/json"
        kind = kind if data and status == HTTPStatus.OK else "text/plain"
        return web.Response(status=status, body=data, headers=signed, content_type=kind)

    def _is_stagewire(self, peer_id: str) -> bool:
        return (peer := self.peers.get(peer_id)) is not None and self._notary.has_proved(peer)

    async def _answer_batch(self, peer: Peer, body: bytes, rides: bool) -> Answer:
        try:
            bodies = msgspec.msgpack.decode(body, type=_Batch)
        except UNREADABLE:
            return Answer(HTTPStatus.BAD_REQUEST)
        answering = (
            self._answer_with_reply(peer, each)
            if rides and _ASKS in each
            else self.answer(peer, MESSAGE_PATH, each)
            for each in bodies
        )
        return Answer(HTTPStatus.OK, msgspec.msgpack.encode(await asyncio.gather(*answering)))

    async def _answer_with_reply(self, peer: Peer, body: bytes) -> Answer:
        """For a caller to which we cannot post, the reply rides on the answer."""
        call = (peer.id, _thread_of(body).id)
        if not call[1] or call in self._replies:
            return await self.answer(peer, MESSAGE_PATH, body)
        self._replies[call] = b""
        try:
            status, _ = await self.answer(peer, MESSAGE_PATH, body)
            return Answer(status, self._replies[call])
        finally:
            del self._replies[call]

    async def _watch_peers(self) -> None:
        """Keep `Peer.online` true to life for peers with which we have no other traffic."""
        clock, slots = self.settings.clock, asyncio.Semaphore(_PINGS_AT_ONCE)

        async def check(peer: Peer) -> None:
            async with slots:
                if await self._client.is_alive(peer):
                    self.peers.heard(peer.id, clock.now_ns())
                else:
                    self.peers.lost(peer.id)

        while True:
            await clock.sleep(max(_SHORTEST_WATCH, self.settings.gossip_interval))
            await asyncio.gather(*(check(peer) for peer in self.peers if self.reaches(peer)))

    def _log_refusal(self, request: web.BaseRequest, error: Unproven) -> None:
        if (now := self.settings.clock.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _LOG_EVERY
            log.warning("the mesh refused a request from %s: %s", request.remote, error)


def _thread_of(data: bytes) -> _Thread:
    try:
        return msgspec.json.decode(data, type=_Thread)
    except UNREADABLE:
        return _Thread()
