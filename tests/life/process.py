"""A member in a process of its own. It answers a line of JSON with one, until its input ends."""

import asyncio
import json
import sys
from pathlib import Path

from life.diary import SharedDiary
from life.members import Member
from life.shape import Shape

from stagewire import Clock


class SteppedClock(Clock):
    def __init__(self, ahead):
        self.ahead = ahead

    def now_ns(self):
        return super().now_ns() + self.ahead * 10**9


class Hosted(Member):
    async def step_clock(self, seconds):
        self.app.settings.clock.ahead += seconds


async def serve(who, shape, folder, ahead, options):
    folder, clock = Path(folder), SteppedClock(ahead)
    diary = SharedDiary(folder / "diary")
    member = Hosted(who, Shape(**shape), diary, folder, clock=clock, drain_timeout=3, **options)
    async with member.app:
        while line := await asyncio.to_thread(sys.stdin.readline):
            method, *arguments = json.loads(line)
            print(json.dumps(await getattr(member, method)(*arguments)), flush=True)


if __name__ == "__main__":
    asyncio.run(serve(*json.loads(sys.argv[1])))
