"""Claims among the workers of one ledger, a batch to a statement.

A held claim names its owner, whose lock file shows whether it lives. So it needs no renewing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from sqlite3 import Connection
from typing import TypeAlias

from stagewire.pipeline.later import Later
from stagewire.runtime.ledger.time import LedgerTime
from stagewire.runtime.ledger.writer import Writer
from stagewire.stages.claims import HELD

_MOST = 512
_End: TypeAlias = tuple[str, bytes | None, float]  # a key, what it is to say, and for how long


class Holds:
    def __init__(
        self, writer: Writer, time: LedgerTime, owner: int, lives: Callable[[int], bool]
    ) -> None:
        self._time = time
        self._ours = b"%b%d" % (HELD, owner)
        self._lives = lives
        self._ends = writer.batch(self._end)  # First, as a key may be let go and taken again.
        self._takes = writer.batch(self._take)

    def take(self, key: str) -> Later[bytes | None]:
        """None if the key is now ours, and else what it says."""
        return self._takes.commit(key)

    def end(self, key: str, value: bytes | None, ttl: float) -> None:
        """Soon let the key go, or have it say `value`. A crash before that lets it go too."""
        self._ends.later((key, value, ttl))

    def commit(self, key: str, value: bytes, ttl: float) -> Later[None]:
        return self._ends.commit((key, value, ttl))

    def _take(self, connection: Connection, names: list[str]) -> list[bytes | None]:
        execute, keys = connection.execute, _encoded(names)
        execute("DELETE FROM state WHERE expires_ns <= ?", (self._time.peek_ns(),))
        found: dict[bytes, bytes] = {}
        for rows, some, count in _in_lists(keys):
            insert = f"INSERT OR IGNORE INTO state SELECT column1, ?, 1, NULL FROM ({rows})"
            if execute(insert, (self._ours, *some)).rowcount < count:
                others = f"SELECT key, value FROM state WHERE value != ? AND key IN ({rows})"
                found.update(execute(others, (self._ours, *some)).fetchall())
        lives = cache(self._lives)
        for key, value in list(found.items()):
            if value.startswith(HELD) and value[1:] and not lives(int(value[1:])):
                execute("UPDATE state SET value = ? WHERE key = ?", (self._ours, key))
                del found[key]
        return list(map(found.get, keys))

    def _end(self, connection: Connection, ends: list[_End]) -> None:
        alike: dict[tuple[bytes | None, float], list[str]] = {}
        for name, value, ttl in ends:
            alike.setdefault((value, ttl), []).append(name)
        for (value, ttl), names in alike.items():
            change, given = "DELETE FROM state", list[object]()
            if value is not None:
                change = "UPDATE state SET value = ?, expires_ns = ?"
                given = [value, min(self._time.peek_ns() + int(ttl * 1e9), 2**63 - 1)]
            for rows, some, _ in _in_lists(_encoded(names)):
                statement = f"{change} WHERE value = ? AND key IN ({rows})"
                connection.execute(statement, (*given, self._ours, *some))


def _encoded(names: list[str]) -> list[bytes]:
    return [name.encode(errors="surrogatepass") for name in names]


def _in_lists(keys: Sequence[bytes]) -> Iterator[tuple[str, list[bytes], int]]:
    """SQL for some of the keys, its parameters, and how many keys those are."""
    for at in range(0, len(keys), _MOST):
        some = keys[at : at + _MOST]
        size = 1 << (len(some) - 1).bit_length()  # Few sizes, so few statements to compile.
        yield "VALUES " + ",".join(["(?)"] * size), [*some, *some[: size - len(some)]], len(some)
