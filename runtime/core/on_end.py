"""What stages asked to have done when a run is over."""

import logging
from collections.abc import Awaitable
from inspect import isawaitable

from stagewire.pipeline.engine import raised
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.run import Run
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

CANCELLED = Fail("the run was cancelled")


async def run_endings(run: Run, result: StageResult) -> StageResult:
    """Call each `on_end`. One that raises turns a success into a `Fail`."""
    while run.endings:
        ending, run.endings = run.endings[0], run.endings[1:]
        try:
            if (pending := ending(result)) is not None and isawaitable(pending):
                await pending
        except BaseException as error:
            fail = raised("on_end", error, None)
            if isinstance(result, Continue):
                result = fail
            else:
                log.error("an on_end callback failed", exc_info=fail.users_error)
    return result


def abandon(run: Run, tasks: Tasks) -> None:
    """End a cancelled run, without waiting."""
    if run.endings:
        tasks.spawn(run_endings(run, CANCELLED))
    end_claims(run, CANCELLED, tasks)


def end_claims(run: Run, result: StageResult, tasks: Tasks) -> list[Awaitable[object]]:
    """Keep or release the run's claims. Returns the writes to shared state that this starts."""
    writes: list[Awaitable[object]] = []
    for end in run.claims:
        if (pending := end(result)) is not None:
            writes.append(tasks.finish(pending))
    run.claims = ()
    return writes
