"""The steps of measuring one behavior: a warm-up, the rounds, and then its stages."""

import gc
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import ceil
from time import perf_counter
from typing import NamedTuple

from stagewire.cli.commands.bench import bottleneck
from stagewire.cli.commands.bench.load import STALL, Ends, Load
from stagewire.cli.commands.bench.machine import Stopwatch, Usage, queued
from stagewire.cli.commands.bench.results import Latency, Measured, Point, Round, StageLoad
from stagewire.cli.commands.bench.rig import Rig
from stagewire.cli.commands.bench.stage_clock import StageClock
from stagewire.cli.commands.bench.workload import Workload
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.delivery.lane import WINDOW

_COUNT = 5000
_ROUND_SECONDS = 2
_STEADY_SECONDS = 5
_MOST_STEADY = 500_000
_IN_FLIGHT = 512
_WARM_UP = (1, 8, 64, 400)
_LONE = 300
_LOADS = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)  # of the capacity, a second each


class _Run(NamedTuple):
    ends: Ends
    usage: Usage
    least: float = 0  # the seconds over which it was offered

    @property
    def per_second(self) -> float:
        return self.ends.handled / max(self.usage.wall, self.least)

    def as_round(self) -> Round:
        handled, usage = self.ends.handled, self.usage
        quiet, quietest = (handled / max(s, self.least) for s in (usage.quiet, usage.quietest))
        cpu_us = usage.all_cpu / max(1, handled) * 1e6
        return Round(self.per_second, quiet, quietest, cpu_us, usage.calibration * 1e6)


class _NoRate(Exception):
    def __init__(self, ends: Ends) -> None:
        self.ends = ends


@dataclass
class Measuring:
    rig: Rig
    workload: Workload
    _largest: int = 0
    _ever_handled: bool = False

    async def measure(
        self, count: int | None, rounds: int, rate: float | None, *, curve: bool
    ) -> Measured:
        rig = self.rig
        found = Measured(rig.behavior.kind, rig.way, count or 0, 0, 0, 0, {}, {})
        found.handlers, found.rate = rig.handlers, rate
        has_own = rig.target.whole or rig.target.app._binding(rig.behavior).handles
        found.handlers_left_out = has_own and not rig.handlers
        try:
            pace = await self._warm_up(count or _COUNT)
            brief = min(count or _COUNT, _COUNT, _fitting(pace * _ROUND_SECONDS))
            steady = min(ceil(min(rate or 0, pace) * _STEADY_SECONDS), _MOST_STEADY)
            found.count = count or (steady if rate else brief)
            runs = [await self._round(found.count, rate) for _ in range(rounds)]
            middle = sorted(runs, key=lambda run: run.per_second)[(rounds - 1) // 2]
            found.per_second = found.capacity = middle.per_second
            found.handled, found.outcomes = middle.ends.handled, _outcomes(middle.ends)
            found.rounds = [run.as_round() for run in runs]
            latency = await self._lone_messages(found)
            if rate:
                latency = found.latency = Latency.of(t for run in runs for t in run.ends.latencies)
                found.capacity = (await self._round(brief)).per_second
            found.p50_us, found.p99_us = latency.p50_us, latency.p99_us
            found.p999_us = latency.p999_us
            await self._stages_under_load(found, brief)
            _blame_a_rate_limit(found, middle.ends)
            if curve:
                sent_a_second = found.capacity * found.count / found.handled
                most = count or _MOST_STEADY
                found.curve = [await self._point(each * sent_a_second, most) for each in _LOADS]
        except _NoRate as error:
            ends, loss = error.ends, error.ends.usual_loss
            found.per_second, found.handled, found.rounds = 0, ends.handled, []
            found.outcomes, found.problem = _outcomes(ends), self._why(ends)
            found.bottleneck = ends.held_by or (loss.stage if loss else "")
        except StagewireError as error:  # The other behaviors can still be measured.
            found.per_second, found.rounds, found.problem = 0, [], str(error)
        return found

    def _in_flight(self, rate: float | None = None) -> int:
        """Enough to keep the handlers busy or to keep to a rate, and no overflow of the backlog."""
        limits = self.rig.target.app.settings.limits
        room = min(limits.backlog, limits.backlog_bytes // (self._largest + 1024))
        return max(1, min(room, WINDOW, WINDOW if rate else max(_IN_FLIGHT, 2 * self.rig.width)))

    async def _warm_up(self, most: int) -> float:
        """Returns about how many messages end in a second."""
        async with self.rig.running(StageClock(lone=True)) as load:
            before = 0.0
            for number in sorted({min(most, step) for step in _WARM_UP}):
                messages, began, waited = self.workload.take(number), perf_counter(), queued()
                ends = self._sound(await load.offer(messages, self._in_flight()))
                seconds = perf_counter() - began
                # A busy machine gets longer rounds, as its hiccups would swamp short ones.
                seconds = max(seconds / 3, seconds - (queued() - waited))
                self._largest = max(self._largest, ends.largest)
                if before and seconds > max(0.5, 3 * before):  # More at once is no faster.
                    break
                before = seconds
        self.workload.all_new = ends.handled < number
        return number / seconds

    async def _round(self, count: int, rate: float | None = None) -> _Run:
        async with self.rig.running() as load:
            run = await self._timed(load, count, rate)
        if not run.ends.handled:
            raise _NoRate(run.ends)
        return run

    async def _timed(
        self, load: Load, count: int, rate: float | None = None, clock: StageClock | None = None
    ) -> _Run:
        messages = self.workload.take(count)
        gc.collect()
        stopwatch = Stopwatch()
        with ExitStack() as stack:
            if clock is not None:
                clock.start()
                stack.callback(clock.stop)
            elif not rate:  # A sample would add to some message's latency.
                stack.callback(load.app.watch(stopwatch.sample))
            ends = await load.offer(messages, self._in_flight(rate), rate)
        return _Run(self._sound(ends), stopwatch.stop(), count / rate if rate else 0)

    async def _point(self, rate: float, most: int) -> Point:
        async with self.rig.running() as load:
            run = await self._timed(load, min(max(3, ceil(rate)), most), rate)
        return Point(rate, run.per_second, Latency.of(run.ends.latencies))

    async def _lone_messages(self, found: Measured) -> Latency:
        """Sets `stage_us`."""
        clock, times = StageClock(lone=True), []
        async with self.rig.running(clock) as load:
            clock.start()
            messages, began = self.workload.take(min(found.count, _LONE)), perf_counter()
            for message in messages:
                times += self._sound(await load.offer([message], 1)).latencies
                if times and perf_counter() - began > _ROUND_SECONDS:
                    break
        found.stage_us = {
            f"{each.direction} {each.name}": each.wall / each.calls * 1e6
            for each in clock.accounts.values()
            if each.calls
        }
        return Latency.of(times)

    async def _stages_under_load(self, found: Measured, count: int) -> None:
        """Sets `under_load` and the bottleneck. Timing each stage would slow the rounds."""
        clock = StageClock()
        async with self.rig.running(clock) as load:
            usage = (await self._timed(load, count, clock=clock)).usage
            stages = [replace(each) for each in clock.accounts.values() if each.calls]
            outside, seconds = replace(clock.outside), clock.seconds
        threads_cpu = max(0, usage.own_cpu - usage.loop_cpu - clock.handler_threads)
        via = self.rig.behavior.transport
        profile = bottleneck.Profile(
            stages,
            outside.cpu,
            count,
            seconds,
            seconds - usage.others_queued,
            threads_cpu=threads_cpu,
            handler_threads=clock.handler_threads,
            broker=self.rig.broker,
            concurrency=self.rig.behavior.concurrency,
            hottest_key=max(clock.keys.values(), default=0) / count,
            in_flight=min(count, self._in_flight()),
            keyed=self.rig.behavior.ordering_key is not None,
            partitioned=bool(via and getattr(via.route.options, "partitions", 0)),
        )
        found.bottleneck, found.bound_by, found.cause, found.advice = bottleneck.find(profile)
        for each in stages:
            waited = max(0, each.wall - each.cpu - each.blocked)
            cpu, blocked, waited = (s / count * 1e6 for s in (each.cpu, each.blocked, waited))
            row = StageLoad(each.name, each.direction, cpu, blocked, waited, each.in_turn)
            found.under_load.append(row)
        found.under_load.append(StageLoad(outside.name, "", outside.cpu / count * 1e6))
        if threads_cpu > profile.busy / 20:
            found.under_load.append(StageLoad("(other threads)", "", threads_cpu / count * 1e6))

    def _sound(self, ends: Ends) -> Ends:
        if ends.stalled:
            raise _NoRate(ends)
        self._ever_handled = self._ever_handled or ends.handled > 0
        return ends

    def _why(self, ends: Ends) -> str:
        loss, hints = ends.usual_loss, []
        why = f"no message ended in {STALL:g} s" if ends.stalled else "no message was handled"
        if ends.held_by:
            why += f", as {ends.held_by} does not return"
        elif loss is not None:
            detail = ends.details.get(loss)
            why += f": {ends.counts[loss]:,} {loss}" + (f": {detail}" if detail else "")
        if self._ever_handled and not ends.stalled:
            hints.append("Some were at first, so a stage may remember them from round to round.")
        if loss is not None and self.workload.made_up:
            hints.append("The payloads were made up: give real ones with --samples FILE.")
        leans_on_the_app = self.rig.target.app.settings.lifespan or (
            loss and loss.status != "dropped"
        )
        if leans_on_the_app and not (self.rig.handlers or self.rig.target.whole):
            hints.append("The app's lifespan and other behaviors run only with --handlers.")
        return " ".join([why.removesuffix(".") + ".", *hints])


def _fitting(messages: float) -> int:
    """A round number, near this one."""
    return max(10, int(float(f"{messages:.1g}")))


def _outcomes(ends: Ends) -> dict[str, int]:
    return {str(end): number for end, number in ends.counts.most_common()}


def _blame_a_rate_limit(found: Measured, ends: Ends) -> None:
    loss = ends.usual_loss
    if loss is not None and loss.reason == "rate_limited":
        found.bottleneck, found.bound_by = loss.stage, "rate_limit"
        found.cause = f"It turned away {ends.counts[loss]:,} of {found.count:,} messages."
        found.advice = "All came from one sender. Raise its `max` to measure what lies behind it."
