"""What an incident costs, with a disk and without: python benchmarks/dead_letters.py [COUNT]

It makes COUNT dead letters in two groups, times what an operator asks, and replays them all.
"""

import asyncio
import logging
import os
import sys
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path
from subprocess import PIPE

import aiohttp

from stagewire import Behavior, EmbeddedServer, Message, Runtime
from stagewire.behaviors import ErrorQueue, JetStream, Plain
from stagewire.telemetry import Console

PAGE = ("api/overview", "api/groups", "api/recent", "api/due")
ledger, stream = (
    Runtime(
        name, [Behavior("job", dict, wire=Plain(), emit=[JetStream(name)], on_error=ErrorQueue())]
    )
    for name in ("ledger", "stream")
)


async def timed(label: str, work: Awaitable[object]) -> float:
    began, cpu = time.perf_counter(), time.process_time()
    await work
    cpu = time.process_time() - cpu
    print(f"  {label:<24}{time.perf_counter() - began:8.3f} s {cpu:8.3f} s of CPU", flush=True)
    return cpu


async def incident(app: Runtime, url: str, folder: Path | None, count: int) -> float:
    """Returns the CPU seconds of the replay."""
    name, [job], mended = app.name, app.behaviors, False
    app.configure(nats=url, data_dir=folder)

    @app.on(job)
    async def work(message: Message[dict[str, object]]) -> None:
        if not mended:
            raise (KeyError if message.payload["odd"] else ValueError)("no")

    async def until(status: str) -> None:
        wanted = ("receive", status)
        while sum(n for t, n in app.outcomes().items() if t[1:3] == wanted) < count:
            await asyncio.sleep(0.02)

    async def open_the_page() -> None:
        async with aiohttp.ClientSession(headers={"Authorization": "Bearer t"}) as session:
            for path in PAGE:
                await (await session.get(f"{console.url}/{path}", raise_for_status=True)).read()

    async def command() -> None:
        where = ["--data-dir", str(folder)] if folder else ["--nats", url]
        words = ["-m", "stagewire", "dlq", "groups", f"dead_letters:{name}", *where]
        before, here = os.times(), Path(__file__).parent
        child = await asyncio.create_subprocess_exec(sys.executable, *words, cwd=here, stdout=PIPE)
        assert f"{count // 2:,}".encode() in (await child.communicate())[0]
        print(f"  the command below took {sum(os.times()[2:4]) - sum(before[2:4]):.2f} s of CPU")

    async def replay() -> None:
        await app.replay()
        await until("ok")

    print(f"{name}, {count:,} dead letters")
    async with Console(app, ":0", token="t") as console, app:
        await app.emit_many(job, ({"odd": n % 2, "text": "x" * 200} for n in range(count)))
        await until("dead_lettered")
        await timed("groups", app.on_call.groups())
        group = (await app.on_call.groups())[0].group
        await timed("the newest 50 of one", app.on_call.dead_letters(group=group))
        [newest] = await app.on_call.dead_letters(limit=1)
        await timed("why", app.on_call.why(newest.id))
        await timed("dlq groups", command())
        await timed("the page", open_the_page())
        mended = True
        return await timed("replay all", replay())


def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 100_000
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch, EmbeddedServer(Path(scratch)) as server:
        url = server.addresses.nats
        with_disk = asyncio.run(incident(ledger, url, Path(scratch) / "app", count))
        without = asyncio.run(incident(stream, url, None, count))
    print(
        f"A replay with no disk takes {without / with_disk:.1f} times the CPU of one with a disk."
    )


if __name__ == "__main__":
    main()
