"""Which stage holds the rate down, and what would lift it. No I/O, and no clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from stagewire.cli.commands.bench.stage_clock import Account
from stagewire.pipeline.stage import Role

_FULL = 0.7  # of the time: so busy that it is the limit
_NEARLY_FULL = 0.5
_STANDS_OUT = 0.25


class Bottleneck(NamedTuple):
    stage: str
    bound_by: str
    cause: str
    advice: str


@dataclass
class Profile:
    """One load, in seconds without the waits for a core."""

    stages: Sequence[Account]
    outside: float  # the event loop's CPU in no stage
    messages: int
    seconds: float
    least_seconds: float  # also without the waits of other threads and processes
    threads_cpu: float = 0  # of other threads than the plain handlers'
    handler_threads: float = 0
    broker: bool = False
    concurrency: int = 1
    hottest_key: float = 0  # the share of the messages that have it
    in_flight: int = 1
    keyed: bool = False
    partitioned: bool = False

    @property
    def more_workers(self) -> str:
        """How to use more cores without mixing up the messages of a key."""
        if self.keyed and not self.partitioned:
            return "split its keys among workers, with `JetStream(..., partitions=N)`"
        workers = "add a worker for each free core, with `stagewire run --workers N`"
        in_order = self.concurrency == 1 and not self.keyed
        return workers + ", if its messages need not be handled in order" * in_order

    @property
    def busy(self) -> float:
        """Plain handlers count, as Python runs one thread at a time."""
        return self.outside + sum(map(_busy, self.stages))


def find(profile: Profile) -> Bottleneck:
    """A process has one event loop and so many turns. If neither is full, messages wait."""
    on_threads = profile.handler_threads > profile.busy / 2
    if profile.busy >= _FULL * (profile.least_seconds if on_threads else profile.seconds):
        return _the_loop(profile)
    if in_turn := [stage for stage in profile.stages if stage.in_turn and stage.calls]:
        slowest = max(in_turn, key=lambda stage: stage.wall)
        one_key = profile.hottest_key * profile.messages / slowest.calls
        narrowest = min(1, max(one_key, 1 / profile.concurrency))
        if sum(stage.wall for stage in in_turn) * narrowest >= _NEARLY_FULL * profile.seconds:
            return _the_turns(profile, slowest, by_key=one_key > 1 / profile.concurrency)
    if profile.busy >= max(_NEARLY_FULL * profile.least_seconds, profile.threads_cpu):
        return _the_loop(profile)
    return _a_wait(profile)


def duration(microseconds: float) -> str:
    if microseconds >= 1e6:
        return f"{microseconds / 1e6:,.1f} s"
    if microseconds >= 1e3:
        return f"{microseconds / 1e3:.{1 if microseconds < 1e5 else 0}f} ms"
    return f"{microseconds:.{1 if microseconds < 10 else 0}f} us"


def _the_loop(profile: Profile) -> Bottleneck:
    stage = max(profile.stages, key=_busy)
    share, each = _busy(stage) / profile.busy, duration(_busy(stage) / profile.messages * 1e6)
    of_all = f"{share:.0%} of the time that the process is busy"
    if stage.blocked > stage.cpu and share >= _STANDS_OUT:
        cause = f"It blocks the event loop for {each} a message, {of_all}."
        advice = (
            "Await what it waits for, in an `async def`, or hand that to `asyncio.to_thread`. "
            "Until then, more concurrency will not help."
        )
        return Bottleneck(stage.name, "blocking", cause, advice)
    cause = f"It takes {each} of CPU a message, {of_all}."
    if share < _STANDS_OUT:
        cause = f"No stage stands out: this is the dearest, at {each} a message, or {of_all}."
        advice = f"To go faster, {profile.more_workers}."
    elif stage.role in (Role.SIGN, Role.VERIFY):
        advice = f"Signatures may use two more cores. Beyond that, {profile.more_workers}."
    else:
        batch = ", share its work among many messages with `batch=100`" * _may_batch(stage)
        advice = f"Make it cheaper{batch}, or {profile.more_workers}."
    return Bottleneck(stage.name, "cpu", cause, f"{advice} More concurrency will not help.")


def _the_turns(profile: Profile, stage: Account, *, by_key: bool) -> Bottleneck:
    each = f"It takes {duration(stage.wall / stage.calls * 1e6)} a "
    each += "batch" if stage.batch else "message"
    if _threads_are_full(profile):
        return _on_a_thread(profile, stage)
    if by_key:
        cause = f"{each}, and {profile.hottest_key:.0%} of the messages have one ordering key."
        advice = (
            "Messages of one key go one at a time, so neither concurrency nor a worker will help. "
            "Make it quicker. If real keys differ more, measure with a file of real payloads."
        )
        return Bottleneck(stage.name, "ordering_key", cause, advice)
    now = profile.concurrency
    enough = max(2 * now, ceil(now * profile.seconds / profile.busy))
    advice = f"Raise the behavior's `concurrency`: about {enough:,} would fill this core."
    if now == 1 and not profile.keyed:
        advice += " That gives up their order, so first give it an `ordering_key` if order matters."
    if _may_batch(stage):
        advice += " Or wait once for many messages, with `batch=100`."
    elif stage.batch:
        advice += f" Or take a `batch` of more than {stage.batch:,}."
    cause = f"{each}, mostly waiting, and `concurrency` is {now:,}."
    return Bottleneck(stage.name, "concurrency", cause, advice)


def _a_wait(profile: Profile) -> Bottleneck:
    stage = longest = max(profile.stages, key=_waited)
    if longest.role is Role.TRANSPORT:  # A send to one peer lasts until that peer is done.
        received = [each for each in profile.stages if each.direction == "receive"]
        inner = max(received, key=_waited, default=longest)
        stage = inner if _waited(inner) >= _waited(longest) / 2 else longest
    if _waited(stage) < profile.seconds * _NEARLY_FULL:
        # No stage has a message in it for long, so they wait on their way.
        sends = [each for each in profile.stages if each.role is Role.TRANSPORT]
        if not (sends and profile.broker):
            return _the_loop(profile)
        cause = "The process is idle while messages are on their way."
        return Bottleneck(sends[0].name, "waiting", cause, "Measure again without --broker.")
    if _threads_are_full(profile):
        return _on_a_thread(profile, stage)
    cause = (
        f"A message waits {duration(_waited(stage) / stage.calls * 1e6)} in it, "
        f"with up to {profile.in_flight:,} in flight."
    )
    advice = "Let what it waits for serve more at once, or ask that for many messages in a batch."
    if stage.role is Role.STORE:
        advice = 'It waits for the disk. Use a faster one, or `synchronous="NORMAL"`.'
    elif stage.role is Role.TRANSPORT:
        advice = "It waits for the broker. Keep many emits in flight, as `emit_many` does."
    return Bottleneck(stage.name, "waiting", cause, advice)


def _threads_are_full(profile: Profile) -> bool:
    return profile.threads_cpu >= max(_FULL * profile.least_seconds, profile.busy)


def _on_a_thread(profile: Profile, stage: Account) -> Bottleneck:
    each = duration(profile.threads_cpu / profile.messages * 1e6)
    cause = f"It waits for other threads, which take {each} of CPU a message."
    return Bottleneck(
        stage.name, "cpu", cause, f"Make their work cheaper, or {profile.more_workers}."
    )


def _busy(stage: Account) -> float:
    return stage.cpu + stage.blocked


def _waited(stage: Account) -> float:
    return stage.wall - _busy(stage)


def _may_batch(stage: Account) -> bool:
    return stage.is_handler and not stage.batch
