"""What a batch handler returns is never passed over in silence."""

import pytest

from stagewire import Behavior, Drop, Fail, Runtime
from stagewire.behaviors import NATS
from support import count

JOB = Behavior("job", int, emit=[NATS("jobs")])


async def refuse(message):
    return Drop("refused")


@pytest.mark.parametrize(
    ("handler", "status", "reason"),
    [
        (lambda batch: tuple(Drop("refused") for _ in batch), "dropped", "refused"),
        (lambda batch: [refuse(each) for each in batch], "dropped", "refused"),
        (lambda batch: [None] * len(batch) + [Fail(OSError())], "dead_lettered", "invalid_result"),
        (lambda batch: [Drop] * len(batch), "dead_lettered", "invalid_result"),
        (lambda batch: map(print, batch), "dead_lettered", "invalid_result"),
        (lambda batch: ["a row"] * 100, "ok", ""),
    ],
)
async def test_each_message_gets_its_outcome(network, handler, status, reason):
    app = Runtime("app", [JOB])
    app.on(JOB, batch=10)(handler)
    await network.start(app)
    await app.emit_many(JOB, range(10))
    await network.advance(1)
    assert count(app, status, direction="receive", reason=reason) == 10
