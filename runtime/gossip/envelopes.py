"""The bodies of `/gossip/zine` and `/events/sync`, and their signatures. No I/O."""

from collections.abc import Iterable, Sequence
from hashlib import sha256
from typing import Annotated, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec

from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.schema import UNREADABLE
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.transports.mesh.auth import sign, signed_by

T = TypeVar("T")

ZINE_PATH = "/gossip/zine"
SYNC_PATH = "/events/sync"

Mode: TypeAlias = Literal["page", "recent", "sample"]
Seq: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
_Sender: TypeAlias = Annotated[str, msgspec.Meta(min_length=1)]


class Offer(NamedTuple):
    """A stored message, by its place in the log of the node that has it."""

    seq: Seq
    id: str


class Ask(msgspec.Struct, omit_defaults=True):
    """Send the messages I `want`, and offer me those that you stored `after` that place."""

    log: str = ""  # the log in which these places count
    after: Seq = 0
    want: list[Seq] = []
    lap: int = 0  # to be sent back, so that the asker can tell an outdated answer


class Give(msgspec.Struct, omit_defaults=True):
    """With this zine's events, you have all you wanted `through` that place."""

    log: Annotated[str, msgspec.Meta(max_length=64)]
    through: Seq = 0
    end: Seq = 0  # the offers cover the log from `through` to here
    offers: dict[str, list[Offer]] = {}  # by kind
    more: bool = False  # the log goes on after `end`
    cut: bool = False  # not all that you wanted fit, and the rest is offered again
    lap: int = 0


class Turn(msgspec.Struct, omit_defaults=True):
    """Our addition to a zine, with which two nodes send only what the other lacks."""

    room: int  # the largest body its sender takes; 0 if it takes no messages
    head: tuple[str, Seq] | None = None  # in the first turn: the name and length of its log
    ask: Ask | None = None
    give: Give | None = None


class Zine(msgspec.Struct, kw_only=True, omit_defaults=True):
    sender: _Sender = msgspec.field(name="from")
    created_at: int = 0
    events: list[msgspec.Raw] | None = None
    signature: str = ""
    turn: Turn | None = msgspec.field(default=None, name="stagewire")


class SyncRequest(msgspec.Struct, kw_only=True, omit_defaults=True):
    sender: _Sender = msgspec.field(name="from")
    services: list[str] | None = None  # kinds
    subjects: list[str] | None = None  # authors, by ID or name
    mode: Mode | Literal[""] = ""
    cursor: str = ""
    page_size: int = 0
    limit: int = 0
    sample_size: int = 0
    room: int = 0  # Our addition: the largest answer its sender takes.


class SyncResponse(msgspec.Struct, kw_only=True, omit_defaults=True):
    sender: str = msgspec.field(name="from")
    events: list[msgspec.Raw] | None = None
    next_cursor: str = ""
    ts: int = 0
    sig: str = ""


class Label(msgspec.Struct, gc=False):
    """What an event claims to be."""

    id: str = ""
    kind: str = ""
    to_id: str = ""


_decode_label = msgspec.json.Decoder(Label).decode


def label_of(event: msgspec.Raw | bytes) -> Label:
    try:
        return _decode_label(event)
    except UNREADABLE:
        return Label()


def is_for(event: bytes, peer_id: str) -> bool:
    """An event with a `to` is handed to that peer alone."""
    return b'"to_id"' not in event or label_of(event).to_id in ("", peer_id)


def read(body: bytes, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=shape)
    except UNREADABLE as error:
        raise InvalidMessage("malformed", f"it is no {shape.__name__}: {error}") from None


def write_zine(me: Identity, now_s: int, events: Sequence[bytes], turn: Turn | None) -> bytes:
    raws = [msgspec.Raw(event) for event in events]
    signature = sign(me, _digest(me.name, now_s, raws))
    zine = Zine(sender=me.name, created_at=now_s, events=raws, signature=signature, turn=turn)
    return msgspec.json.encode(zine)


def read_zine(body: bytes, peer: Peer) -> Zine:
    zine = read(body, Zine)
    _check(peer, _digest(zine.sender, zine.created_at, zine.events or ()), zine.signature)
    return zine


def write_sync(me: Identity, now_s: int, events: Sequence[bytes], cursor: str) -> bytes:
    raws = [msgspec.Raw(event) for event in events]
    signature = sign(me, _digest(me.name, now_s, raws))
    response = SyncResponse(
        sender=me.name, events=raws, next_cursor=cursor, ts=now_s, sig=signature
    )
    return msgspec.json.encode(response)


def read_sync(body: bytes, peer: Peer) -> SyncResponse:
    response = read(body, SyncResponse)
    _check(peer, _digest(response.sender, response.ts, response.events or ()), response.sig)
    return response


def _digest(name: str, time_s: int, events: Iterable[msgspec.Raw]) -> bytes:
    ids = "".join(label_of(event).id for event in events)
    return sha256(f"{name}:{time_s}:{ids}".encode()).digest()


def _check(peer: Peer, digest: bytes, signature: str) -> None:
    if not signed_by(peer, digest, signature):
        raise InvalidMessage("invalid_signature", f"{peer} did not sign this list of events")
