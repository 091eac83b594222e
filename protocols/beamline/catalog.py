"""The policies and extensions in the config folder, kept up to date.

They are found by listing the folder, so no ID from a request is ever part of a path.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from stagewire.pipeline.errors import ConfigError
from stagewire.protocols.beamline.documents import read_json
from stagewire.protocols.beamline.policy import Policy, parse_policy
from stagewire.protocols.beamline.registry import Extension, parse_extensions
from stagewire.runtime.service import Service
from stagewire.runtime.support.repeat import every
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire.beamline")

T = TypeVar("T")


class _Files(Generic[T]):
    """The last good reading of each file that matches a pattern."""

    def __init__(self, folder: Path | None, pattern: str, parse: Callable[[Any, Path], T]) -> None:
        self.read: dict[Path, T] = {}
        self._folder = folder
        self._pattern = f"{pattern}.[jJ][sS][oO][nN]"
        self._parse = parse
        self._stamps: dict[Path, object] = {}

    def refresh(self, faults: list[ConfigError]) -> bool:
        """Read what has changed, and say whether anything has."""
        stamps = dict(self._scan())
        before, self._stamps = self._stamps, stamps
        self.read = {path: found for path, found in self.read.items() if path in stamps}
        for path, stamp in stamps.items():
            if before.get(path) != stamp:
                try:
                    self.read[path] = self._parse(read_json(path), path)
                except ConfigError as fault:
                    faults.append(fault)
        return stamps != before

    def _scan(self) -> Iterable[tuple[Path, object]]:
        for path in sorted(self._folder.glob(self._pattern)) if self._folder else ():
            if not (path.name.startswith(".") or path.parent.name.startswith(".")):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    yield path, (status.st_ino, status.st_ctime_ns, status.st_size)


class Catalog(Service):
    def __init__(self, folder: Path | None, interval: float) -> None:
        self.policies: dict[str, dict[str, Policy]] = {}  # by tenant, then by policy ID
        self.extensions: dict[str, Extension] = {}
        self._interval = interval
        self._policy_files = _Files(folder, "policies/*/*", parse_policy)
        self._extension_files = _Files(folder, "extensions/*", parse_extensions)
        if stray := folder and next(folder.glob("policies/[!.]*.json"), None):
            raise ConfigError(f"{stray}: a policy belongs in policies/TENANT/")
        if faults := self._refresh():
            raise faults[0]

    async def start(self) -> None:
        self._tasks = Tasks()
        self._tasks.spawn(every(self._interval, self._reload, self.app.settings.clock))

    async def stop(self) -> None:
        await self._tasks.cancel()

    async def _reload(self) -> None:
        for fault in await asyncio.to_thread(self._refresh):
            log.error("not reloaded, so what was there before stays: %s", fault)

    def _refresh(self) -> list[ConfigError]:
        faults: list[ConfigError] = []
        try:
            if self._policy_files.refresh(faults):
                self.policies = self._by_tenant()
            if self._extension_files.refresh(faults):
                self.extensions = self._by_id()
        except ConfigError as fault:
            faults.append(fault)
        except OSError as error:
            faults.append(ConfigError(f"cannot read {error.filename}: {error.strerror}"))
        return faults

    def _by_tenant(self) -> dict[str, dict[str, Policy]]:
        policies: dict[str, dict[str, Policy]] = {}
        for path, policy in self._policy_files.read.items():
            policies.setdefault(path.parent.name, {})[path.stem] = policy
        return policies

    def _by_id(self) -> dict[str, Extension]:
        extensions: dict[str, Extension] = {}
        homes: dict[str, Path] = {}
        for path, entries in self._extension_files.read.items():
            for entry in entries:
                if (home := homes.setdefault(entry.id, path)) != path:
                    raise ConfigError(f"{path}: id: {entry.id!r} is also in {home}")
                extensions[entry.id] = entry
        return extensions
