"""How each message ended: counted, told to watchers, and noted in the journal."""

from collections import defaultdict
from collections.abc import Callable
from inspect import isawaitable
from typing import Any, Literal, NamedTuple, TypeAlias

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.engine import tell
from stagewire.pipeline.errors import contained, describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.records import Event
from stagewire.runtime.settings import Direction
from stagewire.runtime.support.logs import Repeats, log
from stagewire.runtime.support.tasks import Tasks

# All but "retrying" are final.
Status: TypeAlias = Literal["ok", "dropped", "retrying", "dead_lettered", "failed"]

UNKNOWN_KIND = "?"
COPIES = ("duplicate_id", "duplicate_content", "content_exists")  # the reasons for their drops
# Beside the curable ones, these drops most often mean that something was not set up.
_WORTH_A_WARNING = {"too_old", "from_the_future", "overloaded", "stopped"}
_MAX_TALLIES = 2_000
_MAX_TEXT = 500


class Tally(NamedTuple):
    """The key by which `app.outcomes()` counts.

    `kind`, `direction`, `status`, `stage` and `reason` are as in `Outcome`.
    """

    kind: str
    direction: Direction
    status: Status
    stage: str = ""
    reason: str = ""


class Outcome(msgspec.Struct, frozen=True):
    """How one try of one message ended. `app.watch` tells of each."""

    kind: str  # the name of its behavior, or `?` if none takes it
    direction: Direction  # which pipeline it ran through
    status: Status  # all but `retrying` are final
    stage: str  # the stage that stopped it, or empty for `ok`
    reason: str  # a drop's reason or an error's class, or empty for `ok`
    result: StageResult  # what the pipeline returned
    message: Message[Any] | None  # None for bytes that could not be read
    attempt: int  # which try it was, from 1


Watcher: TypeAlias = Callable[[Outcome], object]


class Outcomes:
    def __init__(self) -> None:
        self.counts: defaultdict[Tally, int] = defaultdict(int)
        self.watchers: list[Watcher] = []
        self._journal: Callable[[Event], None] | None = None
        self._clock = Clock()
        self._tasks = Tasks()
        self._warnings = Repeats()

    def begin(self, journal: Callable[[Event], None], clock: Clock, tasks: Tasks) -> None:
        self._journal, self._clock, self._tasks, self._warnings = journal, clock, tasks, Repeats()

    def end(self) -> None:
        self._journal = None
        self._warnings.remind(0, at_once=True)

    def remind(self) -> None:
        """Log how many drops have gone unlogged, if that is due."""
        self._warnings.remind(self._clock.monotonic())

    def stray(self, drop: Drop) -> Drop:
        """Count the drop of something that belongs to no behavior."""
        self.record(Tally(UNKNOWN_KIND, "receive", "ok"), "dropped", drop, None)
        return drop

    def pushed_out(self, kind: str, count: int) -> None:
        self.counts[Tally(kind, "receive", "dropped", "parking", "pushed_out")] += count
        what, limits = f"{kind}: lost a parked message", "over the parked or parked_bytes limit"
        self._warnings.warn(f"{what} as pushed_out", limits, self._clock.monotonic(), count)

    def succeeded(self, ok: Tally, result: Continue, attempt: int) -> None:
        if attempt:
            return self.record(ok, "ok", result, result.message, attempt)
        self.counts[ok] += 1
        if self.watchers:
            self._tell(Outcome(ok.kind, ok.direction, "ok", "", "", result, result.message, 1))
        return None

    def record(
        self,
        ok: Tally,
        status: Status,
        result: StageResult,
        message: Message[Any] | None,
        attempt: int = 0,
        *,
        parked: bool = False,
    ) -> None:
        """Count an outcome of the pipeline whose successes are counted under `ok`.

        `attempt` is 0 for a first try. The journal skips a success at the first try.
        """
        resumed, attempt = attempt > 0, max(1, attempt)
        tally, detail = ok, ""
        if isinstance(result, Drop | Fail):
            tally = Tally(ok.kind, ok.direction, status, result.stage, _short(result.reason))
            detail = _short(result.detail if isinstance(result, Drop) else result.cause)
            if tally not in self.counts and len(self.counts) >= _MAX_TALLIES:
                tally = tally._replace(reason="other")
        curable = isinstance(result, Drop) and result.curable and status == "dropped"
        if curable or tally.reason in _WORTH_A_WARNING:
            what = f"{tally.kind}: {'parked' if parked else 'dropped'} a message as {tally.reason}"
            self._warnings.warn(what, detail or tally.stage, self._clock.monotonic())
        elif isinstance(result, Fail) and (status, ok.direction) == ("retrying", "receive"):
            what = f"{tally.kind}: will retry a message after {tally.reason} at {tally.stage}"
            self._warnings.warn(what, detail, self._clock.monotonic())
        elif tally.reason in COPIES and _is_first_of_its_consumer():
            what = f"{tally.kind}: its consumer is new, and brings what was handled before"
            cure = f"to handle that again, run `stagewire rewind APP {tally.kind} --to start`"
            self._warnings.warn(
                f"{what}, which is dropped as copies", cure, self._clock.monotonic()
            )
        self.counts[tally] += 1
        kind, direction, _, stage, reason = tally
        if self._journal is not None and (status != "ok" or resumed):
            found_by = (_short(message.id), trace_id(message)) if message else ("", "")
            end = (status, stage, reason, detail, attempt)
            now = self._clock.now_ns()
            self._journal(Event(now, direction, kind, found_by[0], *end, found_by[1]))
        if self.watchers:
            self._tell(Outcome(kind, direction, status, stage, reason, result, message, attempt))

    def _tell(self, outcome: Outcome) -> None:
        for watcher in tuple(self.watchers):
            try:
                if (pending := watcher(outcome)) is not None and isawaitable(pending):
                    self._tasks.spawn(tell(lambda waiting: waiting, pending, "a watcher"))
            except BaseException as error:
                log.error("a watcher failed", exc_info=contained(error))


def trace_id(message: Message[Any]) -> str:
    """The trace ID in a protocol's own header, or else in the W3C one."""
    header = message.headers.get
    return _short(header("Trace-Id") or header("trace_id") or header("traceparent", "")[3:35])


def _is_first_of_its_consumer() -> bool:
    run = current_run.get()
    return bool(run and run.job and getattr(run.job.delivery, "is_first", False))


def _short(text: object) -> str:
    return describe(text)[:_MAX_TEXT]
