"""How the workers of one app pool their numbers: each keeps a report in the data folder.

Counts outlive their worker: its successor starts from its last report. Gauges do not.
"""

import logging
import os
from pathlib import Path

import msgspec

from stagewire.runtime.core.records import Event
from stagewire.runtime.support.files import make_folder
from stagewire.runtime.telemetry.metrics import Family, summed

log = logging.getLogger("stagewire")


class Report(msgspec.Struct):
    families: list[Family]
    successes: list[Event]
    failing: list[str] = []  # the checks of its health
    pid: int = msgspec.field(default_factory=os.getpid)
    parent: int = msgspec.field(default_factory=os.getppid)  # It tells this run from the last.

    def lasting(self) -> "Report":
        """What stays true once its worker has ended."""
        families = [family for family in self.families if family.cumulative]
        return msgspec.structs.replace(self, families=families, failing=[])


class Board:
    """The reports of all workers, as one of them sees it."""

    def __init__(self, folder: Path, worker: int, *, fresh: bool = False) -> None:
        make_folder(folder)
        for stale in folder.glob("worker-*.report") if fresh else ():
            stale.unlink(missing_ok=True)
        self.folder = folder
        self._path = folder / f"worker-{worker}.report"
        self._parent = os.getppid()
        earlier = self._read(self._path)
        self._inherited = earlier.lasting().families if earlier else []
        self._failing = False

    def post(self, report: Report) -> Report:
        """Publish this worker's report, with its predecessors' counts added, and return that."""
        families = summed([*self._inherited, *report.families])
        report = Report(families, report.successes, report.failing, parent=self._parent)
        draft = self._path.with_suffix(".draft")
        try:
            # No fsync: a crash of the machine ends the run, and its counts with it.
            draft.write_bytes(msgspec.msgpack.encode(report))
            draft.replace(self._path)
        except OSError as error:
            if not self._failing:
                log.warning("this worker's metrics cannot be shared: %s", error)
            self._failing = True
        else:
            self._failing = False
        return report

    def others(self) -> list[Report]:
        paths = sorted(set(self.folder.glob("worker-*.report")) - {self._path})
        reports = filter(None, map(self._read, paths))
        return [report if _lives(report.pid) else report.lasting() for report in reports]

    def _read(self, path: Path) -> Report | None:
        try:
            report = msgspec.msgpack.decode(path.read_bytes(), type=Report)
        except (OSError, msgspec.DecodeError):
            return None
        return report if report.parent == self._parent else None


def _lives(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True
