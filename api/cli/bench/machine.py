"""Telling our own time from the machine's: how fast it is now, and how long it made us wait."""

import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median
from time import perf_counter, process_time, thread_time
from typing import NamedTuple

_OWN = "/proc/thread-self/schedstat"  # Linux: nanoseconds on a core, and in the queue for one


class Calibration(NamedTuple):
    cpu: float  # the seconds of a fixed piece of work
    crowding: float  # the seconds spent waiting for a core, for each second on one


def calibrate() -> Calibration:
    began, times = perf_counter(), []
    for _ in range(15):
        before = thread_time()
        {str(number): [number] for number in range(5000)}
        times.append(thread_time() - before)
    return Calibration(median(times), max(0, (perf_counter() - began) / sum(times) - 1))


def queued() -> float | None:
    """The seconds for which this thread has waited for a core, if the system says."""
    return times[1] if (times := _scheduled(_OWN)) else None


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
        self._calibration = calibrate()
        self._others = dict(_other_threads())
        self._began = (perf_counter(), thread_time(), process_time())
        self._queued = queued()

    def stop(self) -> Usage:
        now, waited = (perf_counter(), thread_time(), process_time()), queued()
        wall, loop_cpu, own_cpu = (end - start for start, end in zip(self._began, now, strict=True))
        all_cpu, others_queued = own_cpu, 0.0
        for (process, thread), (cpu, wait) in _other_threads():
            cpu_before, wait_before = self._others.get((process, thread), (0, 0))
            others_queued += wait - wait_before
            all_cpu += 0 if process == os.getpid() else cpu - cpu_before
        before, after = self._calibration, calibrate()
        if waited is None or self._queued is None:
            loop_queued = loop_cpu * (before.crowding + after.crowding) / 2
        else:
            loop_queued = waited - self._queued
        speed = (before.cpu + after.cpu) / 2
        return Usage(wall, loop_cpu, own_cpu, all_cpu, loop_queued, others_queued, speed)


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
