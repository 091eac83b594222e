"""Run the throughput benchmarks: `make bench`, or `make bench ARGS="core verify"` for some.

Contenders take turns, round after round, on the same servers, payloads and event loop.
"""

import argparse
import json
import platform
import statistics
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from support.servers import MOSQUITTO, NatsServer, mqtt_broker
from throughput import runs
from throughput.chart import draw
from throughput.payloads import QUAKES

# How many messages each contender gets: enough for a few seconds.
COUNTS = {
    "relay": {"stagewire": 5_000, "faststream": 4_000},
    "atomic": {
        "stagewire": 15_000,
        "stagewire + asyncio.run": 15_000,
        "stagewire + def": 15_000,
        "faststream": 4_000,
    },
    "signed": {"stagewire": 30_000, "faststream": 10_000},
    "throttled": {"stagewire": 10_000, "by hand": 10_000},
    "delay": {"stagewire": 2_000, "by hand": 2_000},
    "chain": {"stagewire": 4_000, "faststream": 2_000},
    "produce": {"stagewire": 30_000, "faststream": 6_000},
    "plain": {"stagewire": 40_000, "faststream": 5_000},
    "insert": {"stagewire": 30_000, "stagewire + singly": 3_000},
    "mesh": {"stagewire": 5_000, "by hand": 10_000},
    "core": {
        "stagewire": 100_000,
        "stagewire + metrics": 100_000,
        "faststream": 20_000,
        "by hand": 100_000,
    },
    "jetstream": {
        "stagewire": 60_000,
        "stagewire + metrics": 60_000,
        "faststream": 10_000,
        "by hand": 40_000,
    },
    "request": {
        "stagewire": 40_000,
        "stagewire + metrics": 40_000,
        "faststream": 10_000,
        "by hand": 60_000,
    },
    "mqtt": {
        "stagewire": 30_000,
        "stagewire + metrics": 30_000,
        "faststream": 10_000,
        "by hand": 30_000,
    },
    "verify": {"stagewire": 40_000, "stagewire + metrics": 40_000, "by hand": 5_000},
    "publish": {"stagewire": 40_000, "stagewire + metrics": 40_000, "by hand": 5_000},
    "latency": {"stagewire": 100, "stagewire + metrics": 100, "by hand": 100},
}
WITH_QUAKES = ("core", "jetstream", "verify")
ONCE = ("scale", "limited", "slow")
LIBRARIES = ("stagewire", "faststream", "nats-py", "paho-mqtt", "msgspec", "pynacl", "uvloop")


def contests(brokers):
    """For each title, each contender's way to do one run."""
    run = partial(runs.run, brokers)
    yield "engine", {name: partial(runs.engine, name) for name in ("stagewire", "by hand")}
    for workload, counts in COUNTS.items():
        for payload in (
            ("200B", "quakes") if workload in WITH_QUAKES and QUAKES.exists() else ("200B",)
        ):
            fewer = 2 if payload == "quakes" else 1
            entries = {
                name: partial(run, workload, name, payload, n // fewer)
                for name, n in counts.items()
            }
            if workload == "verify":
                entries["PyNaCl alone"] = partial(runs.bare_verify, payload)
            yield f"{workload} {payload}", entries
    yield "import", {name: partial(runs.importing, name) for name in ("stagewire", "faststream")}
    yield (
        "scale",
        {f"{n:,} stored": partial(run, "scale", "stagewire", "200B", n) for n in (10**6, 10**5)},
    )
    yield (
        "limited",
        {
            f"{n:,} waiting": partial(run, "limited", "stagewire", "200B", n)
            for n in (10_000, 1_000)
        },
    )
    yield (
        "slow",
        {
            f"{n:,} waiting": partial(run, "jetstream", "stagewire", "200B", n, 0.001)
            for n in (30_000, 3_000)
        },
    )


def summary(figures):
    main = next(name for name in ("p50_us", "ms", "rate") if name in figures[0])
    values = [one[main] for one in figures]
    medians = {name: statistics.median(one[name] for one in figures) for name in figures[0]}
    return medians | {"unit": main, "value": medians[main], "low": min(values), "high": max(values)}


def show(title, results):
    print(f"\n{title}")
    ours = next(iter(results.values()))["value"]
    for name, it in results.items():
        unit = {"rate": "/s", "p50_us": "us p50", "ms": "ms"}[it["unit"]]
        line = f"  {name:<24}{it['value']:>11,.0f} {unit:<7}({it['low']:,.0f} to {it['high']:,.0f})"
        costs = f"{it['cpu_us']:>7.1f} us CPU {it['peak_mb']:>5.0f} MB" if "cpu_us" in it else ""
        print(f"{line:<70}{costs:<24} first/this {ours / it['value']:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="titles, or their first words")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", type=Path, help="save the figures here")
    parser.add_argument("--chart", type=Path, help="draw an SVG chart here")
    options = parser.parse_args()
    print(f"Python {platform.python_version()},", ", ".join(f"{n} {version(n)}" for n in LIBRARIES))
    print("MQTT broker:", "Mosquitto" if MOSQUITTO else "nats-server")
    if not QUAKES.exists():
        print("../shared/data/earthquakes.jsonl is absent, so its runs are skipped")
    saved = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        NatsServer(Path(folder, "nats"), "max_pending: 256MB") as nats,
        mqtt_broker(Path(folder, "mqtt")) as mqtt,
    ):
        for title, entries in contests({"nats": nats.url, "mqtt": mqtt.mqtt_url}):
            if options.only and not {title, title.split()[0]} & set(options.only):
                continue
            count = 1 if title in ONCE else options.rounds
            rounds = [{name: run() for name, run in entries.items()} for _ in range(count)]
            saved[title] = {name: summary([each[name] for each in rounds]) for name in entries}
            show(title, saved[title])
    if options.json:
        options.json.write_text(json.dumps(saved, indent=1))
    if options.chart:
        options.chart.write_text(draw(saved))


if __name__ == "__main__":
    main()
