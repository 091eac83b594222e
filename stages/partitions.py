"""Which partition a key belongs to, and the subject that says so."""

import msgspec

from stagewire.pipeline.message import Packet, Route
from stagewire.stages.keys import parts_of

MAX_PARTITIONS = 1024
PREFIX = "_PART"


def partition_of(key: object, count: int) -> int:
    """32-bit FNV-1a, as in the `partition` function of a NATS subject transform."""
    hashed = 0x811C9DC5
    for byte in b"".join(parts_of(key)):
        hashed = (hashed ^ byte) * 0x01000193 & 0xFFFFFFFF
    return hashed % count


def partition_subject(subject: str, count: int | str, partition: int | str) -> str:
    """The count is part of it, so that no stream takes what was split by another count."""
    return f"{PREFIX}.{count}.{partition}.{subject}"


def plain_subject(subject: str) -> str:
    return subject.split(".", 3)[3]


def unpartitioned(route: Route, packet: Packet) -> Packet:
    """The packet as it would be if its route had no partitions."""
    if not route.options.partitions:
        return packet
    return msgspec.structs.replace(packet, address=plain_subject(packet.address))
