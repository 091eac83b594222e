"""A contender's stopwatch, and its line to the process that runs the benchmark."""

import asyncio
import json
import re
import resource
import time
from pathlib import Path


class Meter:
    """It runs from the first message to the last."""

    def __init__(self, count, keep_times=False):
        self.count = count
        self.seen = 0
        self.times = [] if keep_times else None
        self.done = asyncio.Event()

    def ready(self):
        print("ready", flush=True)

    def tick(self):
        self.seen += 1
        if self.times is not None:
            self.times.append(time.monotonic())
        if self.seen == 1:
            self.began = time.perf_counter(), time.process_time()
        elif self.seen == self.count:
            self.ended = time.perf_counter(), time.process_time()
            self.done.set()

    async def serve(self):
        self.ready()
        await self.done.wait()

    def report(self):
        assert self.seen == self.count, f"{self.seen} messages of {self.count}"
        seconds, cpu = (end - start for start, end in zip(self.began, self.ended, strict=True))
        figures = {"rate": (self.count - 1) / seconds, "cpu_us": cpu / self.count * 1e6}
        print(
            json.dumps({**figures, "peak_mb": _peak_kb() / 1024, "times": self.times}), flush=True
        )


def _peak_kb():
    status = Path("/proc/self/status")  # On Linux, getrusage counts the parent's peak too.
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
