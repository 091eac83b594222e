"""A kernel's `storage/`: instances in grouped commits, and the audit file.

The commit comes first and is the truth. Each instance is then moved into `instances/` whole,
so a crash leaves at worst a committed instance that the next start puts in its place.
"""

import asyncio
import os
import re
import shutil
import threading
from collections import defaultdict
from pathlib import Path

import msgspec

from stagewire import ConfigError, LedgerError, StagewireError
from stagewire.extend import Lock, Tasks, describe, write_private
from stagewire.protocols.ckp.logs import Log
from stagewire.protocols.ckp.storage import repository
from stagewire.protocols.ckp.storage.adoption import adopt
from stagewire.protocols.ckp.storage.instances import MESSAGE, Instance
from stagewire.protocols.ckp.storage.repository import (
    GROUP_BYTES,
    INSTANCES,
    Files,
    Repository,
    files_in,
)
from stagewire.protocols.ckp.times import iso_time

INSTANCE_ID = re.compile(r"i-[A-Za-z0-9-]{1,120}")
OPEN_SINCE = ".git/stagewire/open-since"  # While it exists, later commits may lack their files.

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_TRACE_IN_ID = re.compile(r"i-(.+)-\d{9,}(?:-\d{1,8})?")
_QUIET = 0.5  # After so long without a commit, there is time to tidy.
_PACKS_WHEN_QUIET = 32
_MOST_PACKS, _MOST_BYTES = 1024, 512 << 20


class Storage:
    def __init__(self, folder: Path, author: str, log: Log) -> None:
        self.folder = folder
        self._author = author
        self._log = log
        self._instances = folder / INSTANCES
        self._drafts = folder / ".git/stagewire/drafts"
        self._lock: Lock | None = None
        self._opening = asyncio.Lock()
        self._taken: set[str] = set()
        self._reserving = threading.Lock()
        self._origins: dict[str, str] = {}
        self._by_trace: defaultdict[str, list[str]] = defaultdict(list)
        self._waiting: list[tuple[str, Files, asyncio.Future[None]]] = []
        self._files_are_missing = False  # from the folder, though they are committed

    @property
    def is_open(self) -> bool:
        return self._lock is not None

    async def open(self) -> None:
        """Take the folder for this process alone, and finish what a crash left undone."""
        async with self._opening:
            if not self.is_open:
                await self._open()

    async def _open(self) -> None:
        if (lock := Lock.take(self.folder / "ledger/lock")) is None:
            raise ConfigError(f"{self.folder} is in use by a running kernel")
        try:
            await asyncio.to_thread(self._recover)
        except BaseException as error:
            lock.release()
            if isinstance(error, OSError):
                raise ConfigError(f"cannot use {self.folder}: {describe(error)}") from None
            raise
        self._lock, self._closing = lock, False
        self._woken, self._tasks = asyncio.Event(), Tasks()
        self._tidying: asyncio.Task[None] | None = None
        self._tasks.spawn(self._commit_groups())

    async def close(self) -> None:
        if self._lock is None:
            return
        self._closing = True
        self._woken.set()
        try:
            await self._tasks.wait()
            if self._repository.head != self._opened_at:
                await self._tidy()
            if not self._files_are_missing:
                (self.folder / OPEN_SINCE).unlink(missing_ok=True)
        finally:
            self._lock.release()
            self._lock = None

    def reserve(self, trace_id: str, now_ns: int) -> str:
        """An instance ID that no other has. Any thread may call this."""
        name = plain = f"i-{trace_id}-{now_ns // 1_000_000_000}"
        clashes = 1
        with self._reserving:
            while name in self._taken:
                clashes += 1
                name = f"{plain}-{clashes}"
            self._taken.add(name)
            self._by_trace[trace_id].append(name)
        return name

    def commit(self, instance_id: str, files: Files) -> "asyncio.Future[None]":
        """The future is done once the files are committed and in `instances/`."""
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((instance_id, files, done))
        self._woken.set()
        return done

    async def made_by(self, trace_id: str, message_id: str) -> Instance | None:
        """The instance that this very message made, if it has been here before."""
        for name in list(self._by_trace.get(trace_id, ())):
            if name not in self._origins and name in self._placed:
                instance = await self.read(name)
                self._origins[name] = instance.transitions[0].get(MESSAGE, "") if instance else ""
            if self._origins.get(name) == message_id:
                return await self.read(name)
        return None

    async def read(self, instance_id: str) -> Instance | None:
        if instance_id not in self._taken:
            return None
        return await asyncio.to_thread(
            lambda: Instance.parse(files_in(self._instances / instance_id))
        )

    def audit(self, trace_id: str, user: str, action: str, code: int) -> None:
        now = iso_time(self._log.clock.now_ns())
        record = {"ts": now, "trace_id": trace_id, "user": user, "action": action, "code": code}
        try:
            (self.folder / "ledger").mkdir(0o700, parents=True, exist_ok=True)
            with (self.folder / "ledger/audit.jsonl").open("ab") as file:
                file.write(msgspec.json.encode(record) + b"\n")
        except OSError as error:
            self._log.write("error", "error.audit", error=describe(error), record=record)

    def _recover(self) -> None:
        repository.create(self.folder)
        self._repository = Repository(self.folder, self._author)
        marker = self.folder / OPEN_SINCE
        if marker.exists():
            self._repository.restore(since=marker.read_text())
        shutil.rmtree(self._drafts, ignore_errors=True)
        self._drafts.mkdir(parents=True)
        write_private(marker, b"HEAD")  # A crash in adoption leaves locks, but no file to restore.
        self._instances.mkdir(exist_ok=True)
        if count := adopt(self._repository, self._log.clock.now_ns() // 1_000_000_000):
            self._log.write("info", "storage.adopted", records=count)
        self._opened_at, self._files_are_missing = self._repository.head, False
        write_private(marker, self._opened_at.encode())
        self._taken = set(os.listdir(self._instances))
        self._placed = set(self._taken)
        self._by_trace.clear()
        for name in self._taken:
            if match := _TRACE_IN_ID.fullmatch(name):
                self._by_trace[match[1]].append(name)

    async def _commit_groups(self) -> None:
        untidy = False
        while self._waiting or not self._closing:
            if self._waiting:
                await self._commit_group()
                untidy, repo = True, self._repository
                if repo.fresh_packs > _MOST_PACKS or repo.fresh_bytes > _MOST_BYTES:
                    self._start_tidying()
            elif untidy:
                await self._log.clock.wait(self._woken, _QUIET)
                untidy = bool(self._waiting or self._closing) or not self._start_tidying()
            else:
                await self._woken.wait()
            self._woken.clear()

    async def _commit_group(self) -> None:
        size = count = 0
        while count < len(self._waiting) and size < GROUP_BYTES:
            size += sum(map(len, self._waiting[count][1].values()))
            count += 1
        group, self._waiting = self._waiting[:count], self._waiting[count:]
        failure = None
        try:
            await asyncio.to_thread(self._write, {name: files for name, files, _ in group})
        except Exception as error:
            failure = f"the instance was not stored: {describe(error)}"
        for *_, done in group:
            if done.cancelled():
                continue
            if failure is None:
                done.set_result(None)
            else:
                done.set_exception(LedgerError(failure))

    def _write(self, instances: dict[str, Files]) -> None:
        """Draft the files first: a full disk then fails the group before anything is committed."""
        drafts = str(self._drafts)
        try:
            for name, files in instances.items():
                _write_folder(f"{drafts}/{name}", files)
            self._repository.commit(instances, self._log.clock.now_ns() // 1_000_000_000)
        except BaseException:
            for name in instances:
                shutil.rmtree(f"{drafts}/{name}", ignore_errors=True)
            raise
        were_missing, self._files_are_missing = self._files_are_missing, True
        for name, files in instances.items():
            draft, place = f"{drafts}/{name}", f"{self._instances}/{name}"
            if name in self._placed:
                for file in files:
                    os.rename(f"{draft}/{file}", f"{place}/{file}")
                os.rmdir(draft)
            else:
                os.rename(draft, place)
                self._placed.add(name)
        self._files_are_missing = were_missing

    def _start_tidying(self) -> bool:
        if self._tidying is not None and not self._tidying.done():
            return False
        self._tidying = self._tasks.spawn(self._tidy())
        return True

    async def _tidy(self) -> None:
        try:
            await asyncio.to_thread(self._repository.update_index)
            if self._repository.fresh_packs >= _PACKS_WHEN_QUIET and not self._closing:
                await asyncio.to_thread(self._repository.repack)
        except StagewireError as error:
            self._log.write("warn", "storage.untidy", error=describe(error))


def _write_folder(folder: str, files: Files) -> None:
    os.mkdir(folder)
    for name, content in files.items():
        descriptor = os.open(f"{folder}/{name}", _NEW_FILE, 0o644)
        try:
            while content:
                content = content[os.write(descriptor, content) :]
        finally:
            os.close(descriptor)
