"""The policies and extensions in the config folder, kept up to date.

They are found by listing the folder, so no ID from a request is ever part of a path.
"""

import asyncio
import logging
from pathlib import Path

from stagewire import ConfigError, Service
from stagewire.extend import Tasks, WatchedFiles, every
from stagewire.protocols.beamline.policies.documents import read_json
from stagewire.protocols.beamline.policies.policy import Policy, parse_policy
from stagewire.protocols.beamline.policies.registry import (
    MAX_EXTENSIONS,
    Extension,
    parse_extensions,
)

log = logging.getLogger("stagewire.beamline")

_JSON = "[jJ][sS][oO][nN]"


class Catalog(Service):
    def __init__(self, folder: Path | None, interval: float) -> None:
        self.policies: dict[str, dict[str, Policy]] = {}  # by tenant, then by policy ID
        self.extensions: dict[str, Extension] = {}
        self.longest_calls = 0.0  # the seconds that one decision can wait for extensions
        self._interval = interval
        self._policy_files = WatchedFiles(folder, f"policies/*/*.{_JSON}", _read_policy)
        self._extension_files = WatchedFiles(folder, f"extensions/*.{_JSON}", _read_extensions)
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
            if self._policy_files.refresh(faults.append):
                self.policies = self._by_tenant()
            if self._extension_files.refresh(faults.append):
                self.extensions = self._by_id()
                waits = [e.timeout_ms / 1000 * (e.retry + 1) for e in self.extensions.values()]
                self.longest_calls = sum(sorted(waits)[-MAX_EXTENSIONS:])
        except ConfigError as fault:
            faults.append(fault)
        except OSError as error:
            faults.append(ConfigError(f"cannot read {error.filename}: {error.strerror}"))
        return faults

    def _by_tenant(self) -> dict[str, dict[str, Policy]]:
        policies: dict[str, dict[str, Policy]] = {}
        for path, policy in self._policy_files.found.items():
            policies.setdefault(path.parent.name, {})[path.stem] = policy
        return policies

    def _by_id(self) -> dict[str, Extension]:
        extensions: dict[str, Extension] = {}
        homes: dict[str, Path] = {}
        for path, entries in self._extension_files.found.items():
            for entry in entries:
                if (home := homes.setdefault(entry.id, path)) != path:
                    raise ConfigError(f"{path}: id: {entry.id!r} is also in {home}")
                extensions[entry.id] = entry
        return extensions


def _read_policy(path: Path) -> Policy:
    return parse_policy(read_json(path), path)


def _read_extensions(path: Path) -> list[Extension]:
    return parse_extensions(read_json(path), path)
