"""A contender's stopwatch, and its line to the process that runs the benchmark."""

import asyncio
import gc
import json
import re
import resource
import time
from pathlib import Path


class Meter:
    """It runs from the first message to the last."""

    def __init__(self, count, keep_times=False, tunes_gc=True):
        self.tunes_gc = tunes_gc
        self.count = count
        self.seen = 0
        self.times = [] if keep_times else None
        self.done = asyncio.Event()

    def ready(self):
        if self.tunes_gc:  # As `stagewire run` does, and here for every contender alike.
            gc.freeze()
            gc.set_threshold(50_000, 20, 100)
        print("ready", flush=True)

    def tick(self, loop=None):
        """From another thread, give the event loop."""
        self.seen += 1
        if self.times is not None:
            self.times.append(time.monotonic())
        if self.seen == 1:
            self.began = time.perf_counter(), _cpu_seconds()
        elif self.seen == self.count:
            self.ended = time.perf_counter(), _cpu_seconds()
            self.peak_kb = _peak_kb()
            loop.call_soon_threadsafe(self.done.set) if loop else self.done.set()

    async def serve(self):
        self.ready()
        await self.done.wait()

    def report(self):
        assert self.seen == self.count, f"{self.seen} messages of {self.count}"
        seconds, cpu = (end - start for start, end in zip(self.began, self.ended, strict=True))
        figures = {"rate": (self.count - 1) / seconds, "cpu_us": cpu / self.count * 1e6}
        print(
            json.dumps({**figures, "peak_mb": self.peak_kb / 1024, "times": self.times}), flush=True
        )


def _family():
    """The /proc folders of this process and its children. Off Linux there are none."""
    lists = Path("/proc/self/task").glob("*/children")
    children = [Path("/proc", pid) for listed in lists for pid in listed.read_text().split()]
    return [Path("/proc/self"), *children] if Path("/proc/self").exists() else []


def _cpu_seconds():
    nanoseconds = (int((child / "schedstat").read_text().split()[0]) for child in _family()[1:])
    return time.process_time() + sum(nanoseconds) / 1e9


def _peak_kb():
    # On Linux, getrusage would count the peak of the process that started us.
    peaks = [int(re.search(r"VmHWM:\s*(\d+)", (p / "status").read_text())[1]) for p in _family()]
    return sum(peaks) or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
