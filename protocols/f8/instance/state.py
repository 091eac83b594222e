"""An instance's live state: in memory for its ticks, and in its bucket for everyone else."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import msgspec

from stagewire import Entry, InvalidMessage
from stagewire.extend import UNREADABLE, Bucket
from stagewire.protocols.f8.graph.profiles import Field, same
from stagewire.protocols.f8.rpc.envelope import F8Error

_WRITES_AT_ONCE = 128


class Change(msgspec.Struct, frozen=True):
    k: str
    v: Any
    rev: int


class StateLayout(NamedTuple):
    """The state keys of one graph."""

    fields: dict[str, Field]
    fed_by: dict[str, str]  # the ID of the edge that feeds a key
    feeds: dict[str, list[str]]  # the keys in this instance that follow a key


class State:
    """`values` is what nodes see. `saved` is what the bucket has, and all that is published.

    Whatever writes to the bucket, the graph included, holds `lock`.
    """

    def __init__(
        self,
        bucket: Bucket,
        announce: Callable[[Sequence[Change]], Awaitable[None]],
        report: Callable[[str], None],
    ) -> None:
        self.lock = asyncio.Lock()
        self.unsaved = asyncio.Event()
        self.layout = StateLayout({}, {}, {})
        self.values: dict[str, Any] = {}
        self.saved: dict[str, Change] = {}
        self.on_change: Callable[[str], None] = lambda key: None
        self._bucket = bucket
        self._announce = announce
        self._report = report
        self._to_save: dict[str, None] = {}

    def load(self, entries: Mapping[str, Entry]) -> None:
        for key, entry in entries.items():
            try:
                value = msgspec.json.decode(entry.value)
            except UNREADABLE:
                value = None
            self.saved[key] = Change(key, value, entry.revision)
            if value is not None:
                self.values[key] = value

    def revision(self, key: str) -> int:
        return self.saved[key].rev if key in self.saved else 0

    def published(self) -> list[Change]:
        return [change for change in self.saved.values() if self._is_public(change.k)]

    def rearrange(
        self, layout: StateLayout, initial: Mapping[str, Any], *, keep_others: bool
    ) -> None:
        """Take up a new graph's keys. `initial` has those to set afresh, or with None, to clear."""
        self.layout = layout
        if not keep_others:
            for key in (self.values.keys() | self.saved.keys()) - layout.fields.keys():
                self._put(key, None)
        for key, value in initial.items():
            self._put(key, value)
        for key in layout.feeds:
            self._pass_on(key)

    def assign(self, key: str, value: Any) -> None:
        """Set a checked value now, with all that follow it, and save them soon."""
        if not same(self.values.get(key), value):
            self._put(key, value)
            self._pass_on(key)

    async def write(self, key: str, value: Any) -> int:
        """Like `assign`, but nothing changes unless the bucket takes it. Returns its revision."""
        if same(self.values.get(key), value):
            await self.save()
            return self.revision(key)
        change = await self._store(key, value)
        self.saved[key], self.values[key] = change, value
        self._to_save.pop(key, None)
        self.on_change(key)
        self._pass_on(key)
        await self._announce([change] if self._is_public(key) else [])
        return change.rev

    async def save(self) -> None:
        """Write what has changed to the bucket, and then announce it."""
        keys = list(self._to_save)
        for start in range(0, len(keys), _WRITES_AT_ONCE):
            await self._save_batch(keys[start : start + _WRITES_AT_ONCE])

    async def _save_batch(self, keys: list[str]) -> None:
        values = {key: self.values.get(key) for key in keys}
        writes = (self._store(key, value) for key, value in values.items())
        results = await asyncio.gather(*writes, return_exceptions=True)
        changes, failure = [], None
        for key, result in zip(keys, results, strict=True):
            if isinstance(result, InvalidMessage):
                self._report(f"{key} cannot be saved: {result.detail}")
            elif isinstance(result, BaseException):
                failure = result
                continue
            elif values[key] is None:
                self.saved.pop(key, None)
            else:
                self.saved[key] = result
                changes.append(result)
            if self.values.get(key) is values[key]:  # Else it changed again meanwhile.
                del self._to_save[key]
        await self._announce([change for change in changes if self._is_public(change.k)])
        if failure is not None:
            raise failure

    async def _store(self, key: str, value: Any) -> Change:
        if value is None:
            if key in self.saved:
                await self._bucket.delete(key)
            return Change(key, None, 0)
        # Others read the bucket, so a write-only field has a revision there, and no value.
        shown = value if self._is_public(key) else None
        return Change(key, shown, await self._bucket.put(key, msgspec.json.encode(shown)) or 0)

    def _is_public(self, key: str) -> bool:
        field = self.layout.fields.get(key)
        return field is not None and field.access != "wo"

    def _put(self, key: str, value: Any) -> None:
        if value is None:
            self.values.pop(key, None)
        else:
            self.values[key] = value
        self._to_save[key] = None
        self.unsaved.set()
        self.on_change(key)

    def _pass_on(self, first: str) -> None:
        sources = [first] if first in self.values else []
        while sources:
            value = self.values[source := sources.pop()]
            for key in self.layout.feeds.get(source, ()):
                if not same(self.values.get(key), value):
                    try:
                        self._put(key, self.layout.fields[key].check(value, key))
                        sources.append(key)
                    except F8Error as error:
                        self._report(f"edge {self.layout.fed_by[key]}: {error.message}")


class Fields(Mapping[str, Any]):
    """The state fields of one node or service, by name, as their owner sees them.

    Assigning checks the value, takes effect at once, and is saved and published soon after.
    """

    def __init__(self, state: State, prefix: str) -> None:
        self._state = state
        self._prefix = prefix

    def __getitem__(self, name: str) -> Any:
        if "/" in name:  # That would be a field of a node, and not of the service.
            raise KeyError(name)
        value = self._state.values[self._prefix + name]
        return deepcopy(value) if isinstance(value, dict | list) else value

    def __setitem__(self, name: str, value: Any) -> None:
        key, layout = self._prefix + name, self._state.layout
        if "/" in name or key not in layout.fields:
            raise F8Error("not-found", f"there is no field {key}")
        if key in layout.fed_by:
            raise F8Error("conflict", f"the edge {layout.fed_by[key]} feeds {key}")
        self._state.assign(key, layout.fields[key].check(value, key))

    def __iter__(self) -> Iterator[str]:
        own = (key for key in self._state.values if key.startswith(self._prefix))
        names = [key.removeprefix(self._prefix) for key in own]
        return (name for name in names if "/" not in name)

    def __len__(self) -> int:
        return sum(1 for _ in self)
