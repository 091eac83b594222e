"""One contender in one run, in a process of its own: `python -m throughput.contender JSON`."""

import asyncio
import json
import sys
from importlib import import_module
from types import SimpleNamespace

import uvloop

from throughput.meter import Meter
from throughput.payloads import TYPES

if __name__ == "__main__":
    run = SimpleNamespace(**json.loads(sys.argv[1]))
    run.type = TYPES[run.payload]
    loop = asyncio if run.variant == "asyncio.run" else uvloop
    meter = Meter(run.count, keep_times=run.workload == "latency", tunes_gc=loop is uvloop)
    loop.run(getattr(import_module(f"throughput.{run.module}"), run.workload)(run, meter))
    meter.report()
