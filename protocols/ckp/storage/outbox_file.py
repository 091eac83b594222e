"""`pending_events.jsonl`: where the runtime's outbox keeps a kernel's unsent messages.

The file is only appended to. `pending_events.sent` lists the IDs that have left since, and
both are emptied when nothing waits.
"""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import count, islice
from pathlib import Path
from typing import Any

import msgspec

from stagewire import LedgerError, LimitExceeded, Packet, Route, Work
from stagewire.extend import SUBJECT, UNREADABLE, describe
from stagewire.protocols.ckp.logs import Log
from stagewire.protocols.ckp.storage.packs import sync_folder
from stagewire.protocols.ckp.wire.envelope import ID_HEADER

DEGRADED_ABOVE = 1000
_MOST_BYTES = 1 << 30


class _Line(msgspec.Struct):
    subject: str
    headers: dict[str, str]
    body: msgspec.Raw
    kind: str = ""


class OutboxFile:
    """An `OutboxStore`. Past 1,000 waiting it is degraded, until `recovered` is called."""

    def __init__(self, folder: Path, routes: Mapping[str, Route], log: Log) -> None:
        self._routes = routes  # by kind
        self.limit = 1_000_000
        self.on_drained: Callable[[], object] = lambda: None
        self._log = log
        self._queue = folder / "pending_events.jsonl"
        self._sent = folder / "pending_events.sent"
        self._marker = folder / "degraded"
        self._lines: defaultdict[str, dict[int, Work]] = defaultdict(dict)
        self._bytes = 0
        self._numbers = count(1)
        self._unwritten: list[tuple[Work, asyncio.Future[None]]] = []
        self._writers: set[asyncio.Task[None]] = set()
        self.degraded = ""  # while degraded, the ID of the notice that will report it

    @property
    def waiting(self) -> int:
        return sum(map(len, self._lines.values()))

    @property
    def busy(self) -> bool:
        """Whether any message is in the file, or is being written to it."""
        return bool(self._bytes or self._writers)

    def load(self) -> None:
        """Take up what an earlier run left."""
        self._writing = asyncio.Lock()
        self._lines.clear()
        self._bytes = 0
        sent = set(_whole_lines(self._sent))
        for number, text in enumerate(_whole_lines(self._queue), 1):
            try:
                work = self._work_of(msgspec.json.decode(text, type=_Line), number)
            except UNREADABLE as error:
                self._set_aside(text, f"{self._queue}, line {number}: {describe(error)}")
                continue
            if work.id.encode() not in sent:
                self._hold(work)
        self.degraded = self._marker.read_text() if self._marker.exists() else ""
        self._note_degraded()
        if not self.waiting:
            self._empty()

    def recovered(self) -> None:
        self.degraded = ""
        self._marker.unlink(missing_ok=True)

    async def close(self) -> None:
        await asyncio.gather(*self._writers)

    async def save(self, work: Work) -> None:
        if work.number:  # It is in the file already, which does not record attempts.
            return
        if self.waiting + len(self._unwritten) >= self.limit or self._bytes > _MOST_BYTES:
            raise LimitExceeded(f"{self._queue} is at the waiting limit, or holds 1 GiB")
        written = asyncio.get_running_loop().create_future()
        self._unwritten.append((work, written))
        if len(self._unwritten) == 1:
            self._writers.add(writer := asyncio.create_task(self._write_group()))
            writer.add_done_callback(self._writers.discard)
        await asyncio.shield(written)

    async def lines(self) -> list[str]:
        return [name for name, works in self._lines.items() if works]

    async def first(self, line: str, count: int) -> list[Work]:
        return list(islice(self._lines[line].values(), count))

    async def remove(self, works: Sequence[Work]) -> None:
        if not works:
            return
        async with self._writing:
            for work in works:
                del self._lines[work.line][work.number]
                self._bytes -= len(work.packet.data)
            if self.waiting:
                ids = "".join(f"{work.id}\n" for work in works).encode()
                await asyncio.to_thread(_append, self._sent, ids)
            else:
                self._empty()
                self.on_drained()

    async def _write_group(self) -> None:
        async with self._writing:
            group, self._unwritten = self._unwritten, []
            try:
                text = b"".join(self._text_of(work) for work, _ in group)
                await asyncio.to_thread(_append, self._queue, text)
            except OSError as error:
                for _, written in group:
                    written.set_exception(LedgerError(f"{self._queue}: {error.strerror}"))
                return
            for work, written in group:
                self._hold(work)
                written.set_result(None)
            self._note_degraded()

    def _hold(self, work: Work) -> None:
        work.number = next(self._numbers)
        self._lines[work.line][work.number] = work
        self._bytes += len(work.packet.data)

    def _note_degraded(self) -> None:
        if not self.degraded and self.waiting > DEGRADED_ABOVE:
            self.degraded = os.urandom(16).hex()
            self._log.write("warn", "nats.degraded", queued=self.waiting)
            self._marker.write_text(self.degraded)

    def _empty(self) -> None:
        # In this order, a crash between the two sends nothing twice.
        for path in (self._queue, self._sent):
            if path.exists():
                os.truncate(path, 0)

    def _set_aside(self, text: bytes, cause: str) -> None:
        aside = self._queue.with_suffix(".unreadable")
        if text.strip() and text not in _whole_lines(aside):
            self._log.write("error", "error.queue", error=cause, kept_in=str(aside))
            _append(aside, text + b"\n")

    def _text_of(self, work: Work) -> bytes:
        packet = work.packet
        subject = packet.address or self._routes[work.kind].address
        line = _Line(subject, packet.headers, msgspec.Raw(packet.data), work.kind)
        return msgspec.json.encode(line) + b"\n"

    def _work_of(self, line: _Line, number: int) -> Work:
        msgspec.json.decode(body := bytes(line.body), type=dict[str, Any])
        fitting = [k for k, r in self._routes.items() if SUBJECT.matches(r.address, line.subject)]
        kind = next(iter(fitting), line.kind)
        if (route := self._routes.get(kind)) is None:
            raise ValueError(f"this kernel does not publish on {line.subject}")
        # If the kernel's subjects have changed meanwhile, it goes to the new one.
        packet = Packet(body, line.subject if fitting else "", line.headers)
        message_id = line.headers.get(ID_HEADER) or f"line-{number}"
        return Work(direction="emit", kind=kind, id=message_id, packet=packet, line=route.transport)


def _whole_lines(path: Path) -> list[bytes]:
    """The file's lines. One that a crash cut short is ended, so that the next starts clean."""
    text = path.read_bytes() if path.exists() else b""
    if text and not text.endswith(b"\n"):
        _append(path, b"\n")
    return text.splitlines()


def _append(path: Path, data: bytes) -> None:
    """Add all of `data` durably, or none of it."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise
    if not size:
        sync_folder(path.parent)
