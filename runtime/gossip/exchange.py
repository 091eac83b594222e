"""What two nodes say to each other.

They take turns, and each turn is a zine. In both directions at once, one side offers the IDs
that it has stored since the other's bookmark, the other asks for those it lacks, and they
come with the next offers. With no news, that is one small request.

A peer that adds no turn to its zines gets what nara prescribes: the last five minutes.
"""

from dataclasses import dataclass
from http import HTTPStatus

import msgspec

from stagewire.pipeline.errors import Unreachable
from stagewire.pipeline.results import Continue, Drop
from stagewire.runtime.gossip import envelopes
from stagewire.runtime.gossip.bookmark import Bookmark
from stagewire.runtime.gossip.envelopes import (
    SYNC_PATH,
    ZINE_PATH,
    Ask,
    Give,
    Mode,
    SyncRequest,
    Turn,
    Zine,
)
from stagewire.runtime.gossip.incoming import Incoming
from stagewire.runtime.gossip.log import Log
from stagewire.runtime.gossip.member import Member
from stagewire.runtime.gossip.page import Page
from stagewire.runtime.gossip.recent import FRESH_NS, Recent
from stagewire.runtime.gossip.sync import Archive
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.transports.mesh.base import Answer, Mesh, explain

_ZINE_EVENTS = 5_000
_ASKED_KEPT = 100_000
_SIZE_FIELDS = {"page": "page_size", "recent": "limit", "sample": "sample_size"}
_UNTRUSTED = ("unknown_sender", "revoked_sender", "key_changed", "seal_missing")


class Stopped(Unreachable):
    """This node began to stop in the middle of an exchange."""


@dataclass
class _Contact:
    bookmark: Bookmark
    saved: bytes  # the bookmark as the ledger has it
    recent_sent: int = 0
    # Only for a peer that takes no turns:
    log_sent: int = 0
    synced_ns: int | None = None


class Exchanges:
    def __init__(
        self, member: Member, mesh: Mesh, log: Log, recent: Recent, incoming: Incoming
    ) -> None:
        self._member = member
        self._mesh = mesh
        self._log = log
        self._recent = recent
        self._incoming = incoming
        self._archive = Archive(member, log)
        self._clock = member.settings.clock
        self._room = member.settings.limits.gossip_body
        self._contacts: dict[str, _Contact] = {}
        self._tastes = ""
        self._asked: set[tuple[str, str]] = set()  # this round, so that one peer sends it, not all

    @property
    def _takes_messages(self) -> bool:
        return bool(self._log.name) and not self._member.status.stopping

    @property
    def _room_for_peers(self) -> int:
        return self._room if self._takes_messages else 0

    def new_round(self) -> None:
        self._asked = set()

    def note_kinds(self) -> None:
        """With other kinds or versions, what was passed over may be wanted: read all again."""
        receivers = self._incoming.receivers()
        tastes = repr(sorted((kind, sorted(r.behavior.types)) for kind, r in receivers.items()))
        if tastes != self._tastes:
            self._tastes = tastes
            self._contacts.clear()

    async def talk_to(self, peer: Peer) -> None:
        """One exchange, until neither side has more to ask for."""
        contact = await self._contact(peer)
        ask = contact.bookmark.open() if self._takes_messages else None
        head = (self._log.name, self._log.length())
        body, recent_sent = self._zine(peer, [], Turn(self._room_for_peers, head, ask)), 0
        while True:
            zine = envelopes.read_zine(await self._request(peer, ZINE_PATH, body), peer)
            contact.recent_sent = max(contact.recent_sent, recent_sent)
            ask = await self._read(peer, contact, zine)
            if zine.turn is None:
                return await self._talk_plainly(peer, contact)
            theirs = zine.turn
            unsent = theirs.room > 0 and contact.recent_sent < self._recent.last
            if ask is None and not (theirs.ask and self._log.name) and not unsent:
                return None
            body, recent_sent = self._write(peer, contact, theirs, ask)

    async def sync(self, peer: Peer, mode: Mode, size: int) -> int:
        """Fetch from `/events/sync`. Returns how many messages were new and passed."""
        request = SyncRequest(
            sender=self._member.identity.name,
            services=sorted(self._incoming.receivers()),
            mode=mode,
            room=self._room,
        )
        setattr(request, _SIZE_FIELDS[mode], size)
        taken = 0
        while True:
            body = await self._request(peer, SYNC_PATH, msgspec.json.encode(request))
            response = envelopes.read_sync(body, peer)
            if (results := await self._incoming.merge(response.events)) is None:
                raise Stopped("this node is stopping")
            taken += sum(isinstance(result, Continue) for result in results)
            if mode != "page" or response.next_cursor in ("", request.cursor):
                return taken
            request.cursor = response.next_cursor

    async def answer_zine(self, peer: Peer, body: bytes) -> Answer:
        zine = envelopes.read_zine(body, peer)
        contact = await self._contact(peer)
        ask = await self._read(peer, contact, zine)
        if zine.turn is None:
            return Answer(HTTPStatus.OK, self._zine(peer, self._last_minutes(peer), None))
        if zine.turn.head is not None:
            opening = contact.bookmark.open()
            ask = None if (opening.log, opening.after) == zine.turn.head else opening
        body, contact.recent_sent = self._write(peer, contact, zine.turn, ask)
        return Answer(HTTPStatus.OK, body)

    async def answer_sync(self, peer: Peer, body: bytes) -> Answer:
        request = envelopes.read(body, SyncRequest)
        room = min(self._room, request.room) if request.room > 0 else self._room
        events, cursor = await self._archive.select(request, room)
        events = [event for event in events if envelopes.is_for(event, peer.id)]
        me, now_s = self._member.identity, self._clock.now_ns() // 10**9
        return Answer(HTTPStatus.OK, envelopes.write_sync(me, now_s, events, cursor))

    def _write(
        self, peer: Peer, contact: _Contact, theirs: Turn, ask: Ask | None
    ) -> tuple[bytes, int]:
        """Our next zine, and how far it takes the peer through the recent messages."""
        room = min(self._room, theirs.room)
        turn = Turn(self._room_for_peers, ask=ask)
        if room <= 0:
            return self._zine(peer, [], turn), contact.recent_sent
        page = Page(room)
        stored: list[bytes] = []
        if theirs.ask is not None and self._log.name:
            turn.give, stored = self._log.give(theirs.ask, page, room)
        recent, sent = self._recent.fill(page, peer.id, contact.recent_sent)
        return self._zine(peer, stored + recent, turn), sent

    async def _read(self, peer: Peer, contact: _Contact, zine: Zine) -> Ask | None:
        """Take in a zine, and return what to ask for next."""
        if not self._takes_messages:
            return None
        bookmark, peers = contact.bookmark, self._member.peers
        place, revision = bookmark.place, peers.revision
        if (results := await self._incoming.merge(zine.events)) is None:
            raise Stopped("this node is stopping")
        if zine.turn is None or (give := zine.turn.give) is None:
            return None
        drops = [result for result in results if isinstance(result, Drop)]
        if any(drop.reason in _UNTRUSTED for drop in drops):
            bookmark.hold("untrusted", place, lambda: peers.revision != revision)
        if waits := [drop.retry_after for drop in drops if drop.retry_after is not None]:
            due = self._clock.monotonic() + min(waits)
            bookmark.hold("too early", place, lambda: self._clock.monotonic() >= due)
        if not bookmark.advance(give):
            return None
        leaving = zine.turn.room == 0
        ask = bookmark.ask(give, self._wanted(give, bookmark, insist=give.cut or leaving))
        await self._save(peer, contact)
        return ask

    def _wanted(self, give: Give, bookmark: Bookmark, *, insist: bool) -> list[int]:
        want, asked = [], self._asked
        for kind in sorted(give.offers.keys() & self._incoming.receivers().keys()):
            known = self._log.known(kind, (offer.id for offer in give.offers[kind]))
            for seq, message_id in give.offers[kind]:
                if message_id in known:
                    continue
                if (kind, message_id) in asked and seq > bookmark.again_until and not insist:
                    # The other peer may die, or send a forgery, so we look again next round.
                    bookmark.hold("asked", max(0, seq - 1), lambda: self._asked is not asked)
                    continue
                want.append(seq)
                if len(asked) < _ASKED_KEPT:
                    asked.add((kind, message_id))
        return sorted(want)

    async def _talk_plainly(self, peer: Peer, contact: _Contact) -> None:
        now = self._clock.now_ns()
        while True:
            page, length = Page(self._room), self._log.length()
            after = max(contact.log_sent, length - _ZINE_EVENTS)
            fresh = self._log.entries("seq > ? AND timestamp_ns > ?", after, now - FRESH_NS)
            entries = [entry for entry in fresh if page.take(entry.size)]
            log_sent = entries[-1].seq if page.is_full else length
            recent, recent_sent = self._recent.fill(page, peer.id, contact.recent_sent)
            if events := self._log.events(entries) + recent:
                await self._request(peer, ZINE_PATH, self._zine(peer, events, None))
            contact.log_sent, contact.recent_sent = log_sent, recent_sent
            if not page.is_full:
                break
        # Its zines reach back five minutes, so after a longer silence there may be a gap.
        if self._takes_messages and (contact.synced_ns or 0) < now - FRESH_NS:
            await self.sync(peer, "page", 0)
        contact.synced_ns = now

    def _last_minutes(self, peer: Peer) -> list[bytes]:
        page, since = Page(self._room, brief=False), self._clock.now_ns() - FRESH_NS
        after = self._log.length() - _ZINE_EVENTS
        newest = self._log.entries("seq > ? AND timestamp_ns > ?", after, since, order="seq DESC")
        stored = self._log.events([entry for entry in newest if page.take(entry.size)][::-1])
        return stored + self._recent.fill(page, peer.id, 0)[0]

    def _zine(self, peer: Peer, events: list[bytes], turn: Turn | None) -> bytes:
        events = [event for event in events if envelopes.is_for(event, peer.id)]
        now_s = self._clock.now_ns() // 10**9
        return envelopes.write_zine(self._member.identity, now_s, events, turn)

    async def _request(self, peer: Peer, path: str, body: bytes) -> bytes:
        status, answer = await self._mesh.request(peer.id, path, body)
        if status != HTTPStatus.OK:
            raise Unreachable(f"mesh send to {peer}: {explain(status)}")
        return answer

    async def _contact(self, peer: Peer) -> _Contact:
        if peer.id not in self._contacts:
            entry = await self._member.ledger.state.get(f"gossip/bookmark/{peer.id}")
            saved, bookmark = entry.value if entry else b"", Bookmark()
            if saved:
                tastes, log, place = msgspec.json.decode(saved, type=tuple[str, str, int])
                if tastes == self._tastes:
                    bookmark = Bookmark(log, place)
            self._contacts.setdefault(peer.id, _Contact(bookmark, saved))
        return self._contacts[peer.id]

    async def _save(self, peer: Peer, contact: _Contact) -> None:
        bookmark = contact.bookmark
        value = msgspec.json.encode((self._tastes, bookmark.log, bookmark.settled))
        if value != contact.saved and self._contacts.get(peer.id) is contact:
            contact.saved = value
            await self._member.ledger.state.put(f"gossip/bookmark/{peer.id}", value)
