"""How each message ended: counted, told to watchers, and noted in the journal."""

import logging
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.ledger.journal import Journal
from stagewire.runtime.ledger.records import Event
from stagewire.runtime.settings import Direction

log = logging.getLogger("stagewire")

# All but "retrying" are final.
Status: TypeAlias = Literal["ok", "dropped", "retrying", "dead_lettered", "failed"]

UNKNOWN_KIND = "?"
# These most often mean that something was not set up.
_WORTH_A_WARNING = {
    "unknown_sender",
    "unknown_version",
    "invalid_payload",
    "too_old",
    "from_the_future",
}
_MAX_TALLIES = 2_000
_MAX_TEXT = 500


class Tally(NamedTuple):
    """What outcomes are counted by. `stage` and `reason` are empty for "ok"."""

    kind: str
    direction: Direction
    status: Status
    stage: str = ""
    reason: str = ""


class Outcome(msgspec.Struct, frozen=True):
    """The end of one try. `message` is None for bytes that could not be read."""

    kind: str
    direction: Direction
    status: Status
    stage: str
    reason: str
    result: StageResult
    message: Message[Any] | None
    attempt: int


Watcher: TypeAlias = Callable[[Outcome], object]


class Outcomes:
    def __init__(self) -> None:
        self.counts: defaultdict[Tally, int] = defaultdict(int)
        self.watchers: list[Watcher] = []
        self.journal: Journal | None = None
        self.clock = Clock()

    def succeeded(self, ok: Tally, result: Continue, attempt: int) -> None:
        if attempt or self.watchers:
            self.record(ok, "ok", result, result.message, attempt)
        else:
            self.counts[ok] += 1

    def record(
        self,
        ok: Tally,
        status: Status,
        result: StageResult,
        message: Message[Any] | None,
        attempt: int = 0,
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
        if tally.reason in _WORTH_A_WARNING and tally not in self.counts:
            which = (tally.kind, tally.reason, detail or tally.stage)
            log.warning("%s: dropped a message as %s (%s); more like it are only counted", *which)
        self.counts[tally] += 1
        kind, direction, _, stage, reason = tally
        if self.journal is not None and (status != "ok" or resumed):
            found_by = (_short(message.id), trace_id(message)) if message else ("", "")
            what = (status, stage, reason, detail, attempt)
            now = self.clock.now_ns()
            self.journal.add(Event(now, direction, kind, found_by[0], *what, found_by[1]))
        for watcher in self.watchers:
            try:
                watcher(Outcome(kind, direction, status, stage, reason, result, message, attempt))
            except Exception:
                log.exception("a watcher failed")


def trace_id(message: Message[Any]) -> str:
    """The trace ID in a protocol's own header, or else in the W3C one."""
    header = message.headers.get
    return _short(header("Trace-Id") or header("trace_id") or header("traceparent", "")[3:35])


def _short(text: object) -> str:
    return describe(text if isinstance(text, BaseException | str) else str(text))[:_MAX_TEXT]
