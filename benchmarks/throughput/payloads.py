"""What is sent: 200-byte readings, or real earthquake reports."""

from pathlib import Path

import msgspec

QUAKES = Path(__file__).resolve().parents[3] / "shared" / "data" / "earthquakes.jsonl"
SEED = b"b" * 32


class Reading(msgspec.Struct):
    number: int
    sensor: str
    value: float
    note: str


class Properties(msgspec.Struct):
    mag: float | None
    place: str | None
    time: int


class Quake(msgspec.Struct):
    id: str
    properties: Properties


TYPES = {"200B": Reading, "quakes": Quake}


def bodies(name, count):
    if name == "quakes":
        lines = QUAKES.read_bytes().splitlines()
        return (lines[number % len(lines)] for number in range(count))
    return (msgspec.json.encode(reading(number)) for number in range(count))


def reading(number):
    return Reading(1_000_000 + number, "north-7", 21.5, "x" * 140)
