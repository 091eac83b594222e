"""Write models.json: Pydantic and TypedDict messages, as the installed release signs them.

From tests/, with that release's Python: python -m core.released.models
"""

import asyncio
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import TypedDict
from uuid import UUID

import msgspec
import pydantic

from stagewire import Behavior, MemoryTransport, Runtime
from stagewire.behaviors import NATS, IDDedupe

FILE = Path(__file__).with_suffix(".json")


class Note(pydantic.BaseModel):
    text: str
    author: str = pydantic.Field(alias="by")
    at: datetime = datetime(2024, 1, 2, 3, 4, 5, 120000, UTC)
    span: timedelta = timedelta(days=400, microseconds=1)
    price: Decimal = Decimal("1.10")
    id: UUID = UUID(int=1)
    scores: dict[int, float] = {10: 1.0, 9: 1e-7}
    tags: frozenset[str] = frozenset("ba")

    @pydantic.computed_field
    def length(self) -> int:
        return len(self.text)


class Line(TypedDict):
    text: str
    author: str


class Folder(msgspec.Struct):
    notes: list[Note]
    line: Line


@pydantic.dataclasses.dataclass
class Scan:
    page: bytes
    text: bytes


@pydantic.dataclasses.dataclass
class Label:
    the_text: str = pydantic.Field("none", alias="theText")


NOTE, LINE = Note(text="<é>", by="ada"), Line(text="a", author="b")
PAYLOADS = {
    Note: NOTE,
    Line: LINE,
    Folder: Folder([NOTE], LINE),
    Scan: Scan(b"\xff\x00", b"hello"),
    Label: Label(theText="fragile"),
}
BEHAVIORS = {
    cls: Behavior(cls.__name__, cls, emit=[NATS("models")], receive=[IDDedupe(max_age=None)])
    for cls in PAYLOADS
}


async def main():
    async with Runtime("old", BEHAVIORS.values(), transports={"nats": MemoryTransport()}) as app:
        sent = [await app.emit(BEHAVIORS[cls], payload) for cls, payload in PAYLOADS.items()]
        card = {"id": app.id, "key": app.public_key.hex()}
    messages = [result.message.raw.decode() for result in sent]
    FILE.write_text(json.dumps({**card, "messages": messages}, indent=1) + "\n")


if __name__ == "__main__":
    asyncio.run(main())
