"""The rounds: when a node talks, and to whom."""

import asyncio
import logging
from functools import partial
from http import HTTPStatus
from typing import Any, get_args

from stagewire.pipeline.errors import ConfigError, InvalidMessage, StagewireError, Unreachable
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop
from stagewire.runtime.gossip.envelopes import SYNC_PATH, ZINE_PATH, Mode
from stagewire.runtime.gossip.exchange import Exchanges
from stagewire.runtime.gossip.incoming import BATCH, Incoming
from stagewire.runtime.gossip.log import Log
from stagewire.runtime.gossip.member import Member
from stagewire.runtime.gossip.recent import Recent
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.mesh.base import Answer, Mesh, Responder
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.gossip import GossipStage

_GRACE = 0.5  # how long a stop waits for the other peers, once one has our news
_HEARD_KEY = "gossip/heard"


class Gossiper:
    def __init__(self, member: Member, transports: Transports) -> None:
        self._transports = transports
        self._member = member
        self._settings = settings = member.settings
        self._log = Log(member)
        self._recent = Recent(settings.clock, settings.limits.backlog_bytes)
        self._incoming = Incoming(member, self._log)
        self._link: tuple[Mesh, Exchanges] | None = None
        # Of a node's processes, one speaks for the ledger. The others only pass on their own.
        self._leads = settings.listen and not settings.worker
        self._starting = asyncio.Lock()
        self._loops, self._exchanges = Tasks(), Tasks()
        self.tasks = [self._loops, self._exchanges, self._incoming.tasks]
        self._talks: dict[str, asyncio.Task[bool]] = {}
        self._troubles: dict[str, str] = {}
        self._has_news = False
        self._emitted = asyncio.Event()
        self._heard_stored = self._heard_recent = 0

    def add(self, message: Message[Any], raw: bytes) -> None:
        ours = message.from_id == self._member.identity.id
        in_log = message.kind in (self._log.emitted_kinds if ours else self._log.relayed_kinds)
        if not (in_log and self._settings.listen):
            self._recent.add(message, raw)
        self._has_news = True
        if ours and not message.raw:
            self._emitted.set()

    async def start(self) -> None:
        """Begin the rounds, or take up a behavior that was added since."""
        async with self._starting:
            mesh = await self._transports.get(GossipStage.route.transport)
            if not isinstance(mesh, Mesh) or self._member.status.stopping:
                return
            if (self._log.note_kinds() or not self._log.name) and self._leads:
                await self._log.begin_run()
            if self._link is None:
                exchanges = Exchanges(self._member, mesh, self._log, self._recent, self._incoming)
                self._link = (mesh, exchanges)
                if self._leads:
                    mesh.responders[ZINE_PATH] = partial(self._answer, exchanges.answer_zine)
                    mesh.responders[SYNC_PATH] = partial(self._answer, exchanges.answer_sync)
                    saved = await self._member.ledger.state.get(_HEARD_KEY)
                    self._heard_stored = int(saved.value) if saved else 0
                if self._settings.listen:
                    self._loops.spawn(self._hear_ourselves_always())
                self._loops.spawn(self._run_rounds())
            self._link[1].note_kinds()

    async def lead(self) -> None:
        """Speak for the ledger from now on, as the process that did so has ended."""
        await self._loops.cancel()
        self._leads, self._link = True, None
        await self.start()

    async def round(self) -> None:
        """Talk to some peers now, and wait for every exchange that is under way."""
        self._begin_round()
        if self._talks:
            await asyncio.wait(self._talks.values())

    async def sync(self, peer_id: str, mode: Mode, size: int) -> int:
        if mode not in get_args(Mode) or not isinstance(size, int) or size < 0:
            raise ConfigError(f"sync takes page, recent or sample, and a size: {mode!r}, {size!r}")
        peer = self._member.peers.get(peer_id)
        if peer is None or self._link is None:
            raise Unreachable(f"sync from {peer_id}: it is no trusted mesh peer")
        try:
            return await self._link[1].sync(peer, mode, size)
        except InvalidMessage as error:
            raise Unreachable(f"sync from {peer}: {error}") from None

    async def last_round(self) -> None:
        """Finish what is in hand, and see that some peer has our news."""
        await self._loops.cancel()
        await self._exchanges.cancel()
        await self._incoming.tasks.wait()
        if self._link is None:
            return
        if self._settings.listen:
            await self._hear_ourselves()
        untried = self._neighbors()
        self._settings.random.shuffle(untried)
        untried.sort(key=lambda peer: peer.online is False)
        fanout, talks = self._settings.gossip_fanout, set[asyncio.Task[bool]]()
        while self._has_news and (untried or talks):
            while untried and len(talks) < fanout:
                talks.add(self._begin_talk(untried.pop(0)))
            done, talks = await asyncio.wait(talks, return_when=asyncio.FIRST_COMPLETED)
            if any(talk.result() for talk in done):
                break
        if talks:
            await asyncio.wait(talks, timeout=_GRACE)

    async def _run_rounds(self) -> None:
        while True:
            self._begin_round()
            await self._settings.clock.sleep(self._settings.gossip_interval)

    def _begin_round(self) -> None:
        """Nobody waits for these exchanges, and a peer that is still in one takes no place."""
        if self._link is None or self._member.status.stopping:
            return
        self._link[1].new_round()
        self._emitted.set()  # Another process may have added to the ledger.
        if not self._leads and self._recent.last == 0:
            return
        idle = [peer for peer in self._neighbors() if peer.id not in self._talks]
        sound = [peer for peer in idle if peer.id not in self._troubles]
        failing = [peer for peer in idle if peer.id in self._troubles]
        fanout, draw = self._settings.gossip_fanout, self._settings.random.sample
        chosen = draw(sound, min(fanout, len(sound)))
        # At least one that failed before is tried as well, so that a partition heals.
        for peer in chosen + draw(failing, min(len(failing), max(1, fanout - len(chosen)))):
            self._begin_talk(peer)

    def _neighbors(self) -> list[Peer]:
        assert self._link is not None
        me, (mesh, _) = self._member.identity.id, self._link
        trusted = (peer for peer in self._member.peers if peer.kinds is None)
        return [peer for peer in trusted if peer.id != me and mesh.reaches(peer)]

    def _begin_talk(self, peer: Peer) -> "asyncio.Task[bool]":
        talk = self._talks[peer.id] = self._exchanges.spawn(self._talk(peer))
        talk.add_done_callback(lambda _: self._talks.pop(peer.id))
        return talk

    async def _talk(self, peer: Peer) -> bool:
        assert self._link is not None
        try:
            await self._link[1].talk_to(peer)
        except StagewireError as error:
            # Once for each trouble, and not in every round.
            if self._troubles.get(peer.id) != str(error) and not self._member.status.stopping:
                level = logging.INFO if isinstance(error, Unreachable) else logging.WARNING
                log.log(level, "no gossip with %s: %s", peer, error)
            self._troubles[peer.id] = str(error)
            return False
        self._troubles.pop(peer.id, None)
        return True

    async def _answer(self, respond: Responder, peer: Peer, body: bytes) -> Answer:
        if self._member.status.stopping:
            return Answer(HTTPStatus.SERVICE_UNAVAILABLE)
        try:
            return await respond(peer, body)
        except InvalidMessage as error:
            self._member.outcomes.stray(Drop(error.reason, error.detail, stage="gossip"))
            forged = error.reason == "invalid_signature"
            status = HTTPStatus.FORBIDDEN if forged else HTTPStatus.BAD_REQUEST
            return Answer(status, error.detail.encode(errors="replace"))
        except StagewireError as error:
            if not self._member.status.stopping:
                log.warning("no gossip with %s: %s", peer, error)
            return Answer(HTTPStatus.SERVICE_UNAVAILABLE)

    async def _hear_ourselves_always(self) -> None:
        while True:
            await self._emitted.wait()
            self._emitted.clear()
            try:
                await self._hear_ourselves()
            except StagewireError as error:
                log.warning("this node's own gossip is held up: %s", error)

    async def _hear_ourselves(self) -> None:
        """A node handles its own broadcast like anyone's, and no peer need send it back."""
        me = self._member.identity.id
        while items := self._recent.after(self._heard_recent)[:BATCH]:
            self._heard_recent = items[-1].number
            await self._incoming.receive([item.raw for item in items if item.from_id == me])
        while self._leads and self._heard_stored < self._log.length():
            entries, self._heard_stored = self._log.unheard(self._heard_stored, BATCH)
            if entries and await self._incoming.receive(self._log.events(entries)):
                await self._member.ledger.state.put(_HEARD_KEY, b"%d" % self._heard_stored)
            await asyncio.sleep(0)
