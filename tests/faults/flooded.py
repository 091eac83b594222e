"""The app that test_flood.py floods: `stagewire run flooded:app`."""

import os
from pathlib import Path

from stagewire import Behavior, Limits, Runtime
from stagewire.behaviors import JetStream

FOLDER = Path(os.environ["FOLDER"])
FRIEND = Runtime("friend", seed=b"f" * 32)

job = Behavior("job", int, emit=[JetStream("jobs")])
limits = Limits(parked=int(os.environ["PARKED"]))
app = Runtime("flooded", [job], nats=os.environ["NATS"], data_dir=FOLDER / "data", limits=limits)
app.trust(FRIEND.id, FRIEND.public_key)


@app.on(job)
async def handle(message):
    """Notes the number, and how many messages have been pushed out so far."""
    pushed_out = sum(
        number
        for tally, number in app.outcomes().items()
        if (tally.status, tally.stage, tally.reason) == ("dropped", "parking", "pushed_out")
    )
    with (FOLDER / "handled").open("a") as log:
        log.write(f"{message.payload} {pushed_out}\n")
