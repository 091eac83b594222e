"""Telling our own time from the machine's: how fast it is now, and how long it made us wait."""

import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from time import perf_counter, process_time, thread_time
from typing import NamedTuple

_OWN = "/proc/thread-self/schedstat"  # Linux: nanoseconds on a core, and in the queue for one
_SAMPLE_EVERY = 0.01


def queued() -> float:
    """The seconds for which this thread has waited for a core, if the system says."""
    return times[1] if (times := _scheduled(_OWN)) else 0


class Usage(NamedTuple):
    """Seconds, from `Stopwatch.start` to `stop`."""

    wall: float
    loop_cpu: float
    own_cpu: float  # of all our threads
    all_cpu: float  # with the signers and the private broker
    loop_queued: float
    others_queued: float
    calibration: float

    @property
    def quiet(self) -> float:
        return max(self.loop_cpu, self.wall - self.loop_queued)

    @property
    def quietest(self) -> float:
        return max(self.loop_cpu, self.quiet - self.others_queued)


class Stopwatch:
    """Starts when it is made. Use it on the event loop's thread."""

    def __init__(self) -> None:
        self._samples, self._sampled = [_fixed_work() for _ in range(3)], perf_counter()
        self._others = dict(_other_threads())
        self._began = _times()

    def sample(self, _: object) -> None:
        """Call it often: a shared core can halve its speed from one moment to the next."""
        if (now := perf_counter()) - self._sampled > _SAMPLE_EVERY:
            self._samples.append(_fixed_work())
            self._sampled = now

    def stop(self) -> Usage:
        spans = (end - start for start, end in zip(self._began, _times(), strict=True))
        wall, loop_cpu, own_cpu, loop_queued = spans
        all_cpu, others_queued = own_cpu, 0.0
        for (process, thread), (cpu, wait) in _other_threads():
            cpu_before, wait_before = self._others.get((process, thread), (0, 0))
            others_queued += wait - wait_before
            all_cpu += 0 if process == os.getpid() else cpu - cpu_before
        calibration = fmean([*self._samples, _fixed_work()])
        return Usage(wall, loop_cpu, own_cpu, all_cpu, loop_queued, others_queued, calibration)


def _times() -> tuple[float, float, float, float]:
    return perf_counter(), thread_time(), process_time(), queued()


def _fixed_work() -> float:
    """Its CPU time, at the best of three, as the first meets cold caches."""
    times = []
    for _ in range(3):
        before = thread_time()
        {str(number): number for number in range(250)}
        times.append(thread_time() - before)
    return max(min(times), 1e-6)  # Some systems count CPU time coarsely.


def _other_threads() -> Iterator[tuple[tuple[int, int], tuple[float, float]]]:
    for process in _family():
        with suppress(OSError):  # It has ended, or this is not Linux.
            for thread in map(int, os.listdir(f"/proc/{process}/task")):
                times = _scheduled(f"/proc/{process}/task/{thread}/schedstat")
                if times and thread != threading.get_native_id():
                    yield (process, thread), times


def _family() -> Iterator[int]:
    """This process and its children."""
    yield (us := os.getpid())
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError, IndexError):
            if int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1]) == us:
                yield int(folder.name)


def _scheduled(path: str) -> tuple[float, float] | None:
    try:
        with open(path, "rb", buffering=0) as file:
            cpu, wait, turns = map(int, file.read(100).split())
    except (OSError, ValueError):
        return None
    return (cpu / 1e9, wait / 1e9) if turns else None
