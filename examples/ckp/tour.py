"""Start the three kernels on a private server, and follow a quake through them.

It works on a copy, so that the instances it seals do not land in this folder.
"""

import asyncio
import shutil
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

from stagewire import EmbeddedServer
from stagewire.protocols.ckp import Client, NatsKernelLoop, verify

QUAKE = {"place": "Hualien", "mag": 6.1}


async def tour(home: Path, url: str) -> None:
    async with AsyncExitStack() as stack:
        for name in ("Quake.Intake", "Quake.Alerts", "Quake.Writer"):
            shutil.copytree(Path(__file__).parent / name, home / name)
        for folder in home.glob("Quake.*"):
            await stack.enter_async_context(NatsKernelLoop(folder, nats=url))
        client = await stack.enter_async_context(Client(url))

        result = await client.call("Quake.Intake", "quake.create", QUAKE)
        print("Sealed as", result["data"]["instance_id"])

        async for event in client.stream("Quake.Intake", "bulletin", QUAKE):
            print(event["data"]["text"] if "type" in event else "\n", end="", flush=True)

        while not (alerts := await client.call("Quake.Alerts", "alert.list"))["data"]["places"]:
            await asyncio.sleep(0.05)
        print("Alerts:", *alerts["data"]["places"])
    found = verify(home / "Quake.Intake")
    print(f"{found.checked} instances checked, {len(found.faults)} failed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, EmbeddedServer(Path(scratch)) as server:
        asyncio.run(tour(Path(scratch), server.addresses.nats))
