"""The nara stash: a node leaves its sealed state in the memory of three peers.

Run `python examples/stash.py`. An owner saves its state, loses its disk, and gets the state
back with only its key and its list of peers, while one of the three is down.
"""

import asyncio
import os
import random
import shutil
import socket
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import msgspec

from stagewire import CallError, Drop, InvalidMessage, Message, Runtime, Service
from stagewire.behaviors import Ephemeral, ErrorDrop, MeshRequest

CONFIDANTS = 3
NONCE_SIZE = 24
TIMEOUT = 30


class Store(msgspec.Struct, kw_only=True, omit_defaults=True):
    owner_id: str
    owner: str = ""
    nonce: bytes | None  # Go writes null for unset bytes.
    ciphertext: bytes | None
    ts: int


class Ack(msgspec.Struct, omit_defaults=True):
    owner_id: str
    stored_at: int
    success: bool
    reason: str = ""


class Request(msgspec.Struct, omit_defaults=True):
    owner_id: str
    request_id: str = ""


class Response(msgspec.Struct, kw_only=True, omit_defaults=True):
    owner_id: str
    request_id: str = ""
    found: bool
    nonce: bytes | None = None
    ciphertext: bytes | None = None
    stored_at: int = 0


class Refresh(msgspec.Struct, omit_defaults=True):
    owner_id: str
    owner: str = ""


class Saved(msgspec.Struct):
    """What is sealed. The time is inside, where a confidant cannot change it."""

    saved_ns: int
    state: Any


# A peer that is down is routine here, and the caller hears of it, so it is not logged too.
ack = MeshRequest("stash:ack").WithPayload(Ack)
response = MeshRequest("stash:response").WithPayload(Response)
store = MeshRequest("stash:store", reply=ack, on_error=ErrorDrop()).WithPayload(Store)
request = MeshRequest("stash:request", reply=response, on_error=ErrorDrop()).WithPayload(Request)
refresh = Ephemeral("stash-refresh", "Who holds my stash?", "nara/plaza/stash_refresh").WithPayload(
    Refresh
)


class Stash(Service):
    """Both roles: the owner of `state`, and a confidant of up to `capacity` other owners.

    With `plaza`, it also answers `stash-refresh`, for which the app needs an MQTT broker.
    """

    def __init__(self, capacity: int = 20, *, plaza: bool = False) -> None:
        self.behaviors = [store, request, refresh] if plaza else [store, request]
        self.state: Any = None
        self.confidants: list[str] = []
        self.held: dict[str, Response] = {}
        self._capacity = capacity

    def init(self) -> None:
        self.app.on(store)(self._keep)
        self.app.on(request)(self._hand_back)
        self.app.on(response)(self._adopt)
        if refresh in self.behaviors:
            self.app.on(refresh)(self._push_on_request)

    async def start(self) -> None:
        self._watch = asyncio.create_task(self._push_to_returning_owners())

    async def stop(self) -> None:
        self._watch.cancel()
        await asyncio.wait([self._watch])

    async def save(self, state: Any) -> bool:
        """Leave `state` with up to three peers. One that takes it is a success."""
        self.state = state
        app = self.app
        nonce, ciphertext = app.identity.seal(msgspec.json.encode(Saved(time.time_ns(), state)))
        blob = Store(
            owner_id=app.id, owner=app.name, nonce=nonce, ciphertext=ciphertext, ts=int(time.time())
        )
        candidates, willing = self._candidates(), list[str]()
        while candidates and (missing := CONFIDANTS - len(willing)):
            asked, candidates = candidates[:missing], candidates[missing:]
            acks = await asyncio.gather(*(self._ask(store, blob, peer) for peer in asked))
            willing += [peer for peer, a in zip(asked, acks, strict=True) if a and a.success]
        self.confidants = willing
        return bool(willing)

    async def recover(self) -> bool:
        """Ask every peer, and take the newest copy: one may have missed the last save."""
        asking = (self._ask(request, Request(self.app.id), peer.id) for peer in self.app.peers)
        copies = [copy for found in await asyncio.gather(*asking) if (copy := self._open(found))]
        if copies:
            self.state = max(copies, key=lambda copy: copy.saved_ns).state
        return bool(copies)

    def _candidates(self) -> list[str]:
        """Present confidants, then the peer that has been up the longest, then any."""
        peers = self.app.peers
        random.shuffle(peers)
        steadiest = min(peers, key=lambda p: p.online_since_ns or float("inf"), default=None)
        peers.sort(key=lambda p: (p.online is False, p.id not in self.confidants, p != steadiest))
        return [peer.id for peer in peers]

    async def _ask(self, behavior: Any, payload: Any, peer_id: str) -> Any:
        try:
            return (await self.app.call(behavior, payload, to=peer_id, timeout=TIMEOUT)).payload
        except (CallError, TimeoutError):
            return None

    def _open(self, found: Response | None) -> Saved | None:
        if found is None or not (found.nonce and found.ciphertext):
            return None
        try:
            plain = self.app.identity.open(found.nonce, found.ciphertext)
            return msgspec.json.decode(plain, type=Saved)
        except (InvalidMessage, msgspec.DecodeError):
            return None

    async def _keep(self, message: Message[Store]) -> Ack:
        blob, now = message.payload, int(time.time())
        if blob.owner_id != message.from_id:
            return Ack(blob.owner_id, 0, False, "owner_id is not the sender")
        if len(blob.nonce or b"") != NONCE_SIZE or not blob.ciphertext:
            return Ack(blob.owner_id, 0, False, "it needs a 24-byte nonce and a ciphertext")
        if blob.owner_id not in self.held and len(self.held) >= self._capacity:
            return Ack(blob.owner_id, 0, False, "storage limit reached")
        self.held[blob.owner_id] = Response(
            owner_id=blob.owner_id,
            found=True,
            nonce=blob.nonce,
            ciphertext=blob.ciphertext,
            stored_at=now,
        )
        return Ack(blob.owner_id, now, True)

    async def _hand_back(self, message: Message[Request]) -> Response:
        owner_id = message.payload.owner_id
        held = self.held.get(owner_id) if owner_id == message.from_id else None
        answer = held or Response(owner_id=owner_id, found=False)
        return msgspec.structs.replace(answer, request_id=message.payload.request_id)

    async def _adopt(self, message: Message[Response]) -> Drop | None:
        if self.state is not None:
            return Drop("has_state")
        if (copy := self._open(message.payload)) is None:
            return Drop("cannot_open")
        self.state = copy.state
        return None

    async def _push_on_request(self, message: Message[Refresh]) -> None:
        await self._push(message.payload.owner_id)

    async def _push(self, owner_id: str) -> None:
        if owner_id in self.held:
            await self.app.emit(response, self.held[owner_id], to=owner_id)

    async def _push_to_returning_owners(self) -> None:
        away: set[str] = set()
        while True:
            await asyncio.sleep(min(1, self.app.settings.gossip_interval))
            before, away = away, {peer.id for peer in self.app.peers if peer.online is False}
            await asyncio.gather(*(self._push(owner_id) for owner_id in before - away))


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


async def main(disk: Path) -> bool:
    state = {"garden": ["fig", "quince"], "visits": 41}
    key = os.urandom(32)
    names = ("bea", "cato", "dov")
    peers = [Runtime(name, services=[Stash()], mesh=free_address()) for name in names]

    def owner(stash: Stash) -> Runtime:
        app = Runtime("ada", services=[stash], mesh=free_address(), seed=key, data_dir=disk)
        for peer in peers:
            app.trust(peer.id, peer.public_key, peer.settings.mesh, name=peer.name)
            peer.trust(app.id, app.public_key, app.settings.mesh, name=app.name)
        return app

    async with AsyncExitStack() as running:
        for peer in peers[1:]:
            await running.enter_async_context(peer)
        before, after = Stash(), Stash()
        async with peers[0], owner(before):
            await before.save(state)
            print(f"ada sealed {state} and left it with {len(before.confidants)} peers")

        shutil.rmtree(disk)
        print(f"ada lost her disk, and {peers[0].name} is down")

        async with owner(after) as app:
            await after.recover()
            for known in app.peers:
                print(f"  {known.name} is {'online' if known.online else 'offline'}")
            print(f"ada recovered {after.state}")
    return len(before.confidants) == CONFIDANTS and after.state == state


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if asyncio.run(main(Path(folder, "ada"))) else "the state was not recovered")
