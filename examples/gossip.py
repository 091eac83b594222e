"""Six nodes and no broker. Each knows the address of one other, and all end up with every note.

Run `python examples/gossip.py`. The last node starts late, and catches up.
"""

import asyncio
import socket
import sys
from contextlib import AsyncExitStack

import msgspec

from stagewire import Message, Runtime, Service
from stagewire.behaviors import StoredEvent

NAMES = ("ada", "bea", "cato", "dov", "eli", "fen")
NOTES_EACH = 20
INTERVAL = 0.2
MOST_ROUNDS = 100


class Note(msgspec.Struct):
    text: str


note = StoredEvent("note", "Something that all should know", priority=2).WithPayload(Note)


class Notebook(Service):
    behaviors = (note,)

    def init(self) -> None:
        self.notes: list[str] = []
        self.app.on(note)(self.write_down)

    async def write_down(self, message: Message[Note]) -> None:
        self.notes.append(message.payload.text)


def node(name: str, notebook: Notebook) -> Runtime:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return Runtime(name, services=[notebook], mesh=f"127.0.0.1:{port}", gossip_interval=INTERVAL)


async def converge(notebooks: list[Notebook], written: list[str]) -> bool:
    for _ in range(MOST_ROUNDS):
        print("  " + "  ".join(f"{book.app.name} {len(book.notes):3}" for book in notebooks))
        if all(sorted(book.notes) == sorted(written) for book in notebooks):
            return True
        await asyncio.sleep(INTERVAL)
    return False


async def main() -> bool:
    notebooks = [Notebook() for _ in NAMES]
    apps = [node(name, notebook) for name, notebook in zip(NAMES, notebooks, strict=True)]
    for index, app in enumerate(apps):
        # A node needs the key of every author, and the address of only a neighbor.
        for other in apps:
            if other is not app:
                url = other.settings.mesh if other is apps[index - 1] else None
                app.trust(other.id, other.public_key, url, name=other.name)

    *early, late = apps
    written = []
    async with AsyncExitStack() as running:
        for app in early:
            await running.enter_async_context(app)
        for app in early:
            for number in range(NOTES_EACH):
                written.append(f"note {number} of {app.name}")
                await app.emit(note, Note(written[-1]))
        print(f"{len(early)} nodes wrote {NOTES_EACH} notes each. Notes held, as time passes:")
        if not await converge(notebooks[:-1], written):
            return False
        print(f"{late.name} joins:")
        await running.enter_async_context(late)
        if not await converge(notebooks, written):
            return False
    print(f"all {len(apps)} nodes handled each of the {len(written)} notes once")
    return True


if __name__ == "__main__":
    sys.exit(0 if asyncio.run(main()) else "the nodes did not converge")
