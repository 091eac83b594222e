"""Writing a failure down and telling of it, in either direction."""

import logging
import traceback

from stagewire.behaviors.strategies import ErrorLog, ErrorQueue, FinalStrategy
from stagewire.pipeline.errors import Panic, describe
from stagewire.pipeline.results import Fail
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.records import Work
from stagewire.runtime.core.tracebacks import site_and_traceback

log = logging.getLogger("stagewire")

MAX_ERROR = 2_000


def note_failure(work: Work, fail: Fail, now_ns: int) -> None:
    work.at_ns, work.stage, work.reason = now_ns, fail.stage, describe(fail.reason)
    work.error = describe(fail.cause)[:MAX_ERROR]
    work.site, work.traceback = site_and_traceback(fail.cause)


def let_go_of(fail: Fail) -> None:
    """Free the locals of the code that raised. Its traceback can still be printed."""
    error: object = fail.error
    seen = set()
    while isinstance(error, BaseException) and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__


def report(strategy: FinalStrategy, work: Work, fail: Fail) -> None:
    """Log a failure that ends here, if the strategy says so."""
    if isinstance(strategy, ErrorLog | ErrorQueue):
        name = f"{work.kind} {work.id!r}" if work.id else work.kind
        what = (name, work.direction, work.stage, work.error, emitted_by(work))
        log.warning("%s: %s failed at %s: %s%s", *what, exc_info=fail.users_error)


def emitted_by(work: Work) -> str:
    """Names the input whose handler made an emit, as that may pass over the emit's result."""
    run = current_run.get()
    if work.direction == "receive" or run is None or run.message is None:
        return ""
    return f"; it was emitted while handling {run.message.kind} {run.message.id!r}"


def panic_of(work: Work, fail: Fail) -> Panic:
    panic = Panic(f"{work.kind} {work.id!r} failed at {work.stage}: {work.error}")
    panic.__cause__ = fail.cause if isinstance(fail.cause, Exception) else None
    return panic
