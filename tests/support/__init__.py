"""What tests share: real servers on free loopback ports, and waiting on conditions."""

import asyncio
import inspect
import json
import socket
import time
from pathlib import Path

import pytest

from stagewire.pipeline.errors import KeptForRetry

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared_file(name):
    """An outside test file. The test is skipped where it is absent."""
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def shared_json(name):
    return json.loads(shared_file(name).read_text())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition, timeout=20):
    """Wait until `condition()`, plain or async, is true, and return its value."""
    deadline = time.monotonic() + timeout
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        if time.monotonic() > deadline:
            pytest.fail(f"still false after {timeout} s: {inspect.getsource(condition).strip()}")
        await asyncio.sleep(0.005)


def count(app, status, **fields):
    """How many of an app's outcomes have this status, and these values in other fields."""
    return sum(
        number
        for tally, number in app.outcomes().items()
        if tally.status == status and all(getattr(tally, k) == v for k, v in fields.items())
    )


async def letters(app):
    """A running app's dead letters and parked messages, from its ledger or its stream."""
    return [work for shelf in app._running.letters.shelves for work in await shelf.find()]


def retried(result):
    """Whether a failed emit will be tried again, also if that is only from memory."""
    return isinstance(result.error, KeptForRetry)


def introduce(*apps):
    """Make all the apps trust each other."""
    for app in apps:
        for other in apps:
            if other is not app:
                app.trust(other.id, other.public_key, other.settings.mesh, name=other.name)


def inbox(app, behavior):
    """Handle a behavior by collecting its messages in the returned list."""
    messages = []

    @app.on(behavior, replace=True)
    async def collect(message):
        messages.append(message)

    return messages
