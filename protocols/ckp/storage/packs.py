"""Git's pack format, as much of it as writing needs.

One pack holds a whole commit in two files. Loose objects would take five files an instance,
and the git libraries read and sort the whole `instances` tree again for each commit.
"""

import os
import struct
from collections.abc import Iterable
from hashlib import sha1
from itertools import accumulate
from pathlib import Path
from zlib import adler32, compress, crc32

COMMIT, TREE, BLOB = 1, 2, 3
FILE_MODE, FOLDER_MODE = b"100644", b"40000"

_NAMES = {COMMIT: b"commit", TREE: b"tree", BLOB: b"blob"}
_LONGEST_BLOCK = 0xFFFF
_block_header = struct.Struct("<3sHH").pack


def entry(mode: bytes, name: str, object_id: bytes) -> bytes:
    """One line of a tree."""
    return b"%b %b\0%b" % (mode, os.fsencode(name), object_id)


class Pack:
    """Objects are stored as they are. `git repack` compresses them when there is time."""

    def __init__(self) -> None:
        self._objects: dict[bytes, bytes] = {}

    def add(self, type: int, content: bytes) -> bytes:
        """Returns the object's ID."""
        size = len(content)
        hashed = sha1(b"%b %d\0" % (_NAMES[type], size), usedforsecurity=False)
        hashed.update(content)
        header, rest = [type << 4 | size & 15], size >> 4
        while rest:
            header[-1] |= 128
            header.append(rest & 127)
            rest >>= 7
        if size <= _LONGEST_BLOCK:  # Setting zlib up costs more than all the rest.
            block = _block_header(b"\x78\x01\x01", size, size ^ 0xFFFF)
            stored = b"".join((bytes(header), block, content, adler32(content).to_bytes(4)))
        else:
            stored = bytes(header) + compress(content, 0)
        self._objects[object_id := hashed.digest()] = stored
        return object_id

    def write(self, folder: Path) -> int:
        """Put the pack and its index on disk, durably. Returns the pack's size."""
        ids = sorted(self._objects)
        stored = [self._objects[object_id] for object_id in ids]
        pack = b"".join([b"PACK", _numbers([2, len(ids)]), *stored])
        checksum = sha1(pack, usedforsecurity=False).digest()
        starting_with = [0] * 256
        for object_id in ids:
            starting_with[object_id[0]] += 1
        index = b"".join(
            [
                b"\xfftOc\0\0\0\2",
                _numbers(accumulate(starting_with)),
                *ids,
                _numbers(map(crc32, stored)),
                _numbers(accumulate(map(len, stored[:-1]), initial=12)),
                checksum,
            ]
        )
        index += sha1(index, usedforsecurity=False).digest()
        # Git sees a pack once its index is there, so the index comes last and whole.
        name = f"{folder}/pack-{checksum.hex()}"
        write_durably(f"{name}.pack", pack, checksum)
        write_durably(f"{folder}/tmp_idx_stagewire", index)
        os.rename(f"{folder}/tmp_idx_stagewire", f"{name}.idx")
        sync_folder(folder)
        return len(pack)


def write_durably(path: str | Path, *parts: bytes) -> None:
    with open(path, "wb") as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _numbers(numbers: Iterable[int]) -> bytes:
    listed = list(numbers)
    return struct.pack(f">{len(listed)}I", *listed)
