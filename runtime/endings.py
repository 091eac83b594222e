"""What stages asked to have done when a run is over."""

import logging
from collections.abc import Awaitable

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import raised
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.tasks import Tasks

log = logging.getLogger("stagewire")

CANCELLED = Fail("the run was cancelled")


async def run_endings(context: Context, result: StageResult) -> StageResult:
    """Call each `on_end`. One that raises turns a success into a `Fail`."""
    while context.endings:
        ending, context.endings = context.endings[0], context.endings[1:]
        try:
            if (pending := ending(result)) is not None:
                await pending
        except Exception as error:
            if isinstance(result, Continue):
                result = raised("on_end", error, None)
            else:
                log.exception("an on_end callback failed")
    return result


def abandon(context: Context, tasks: Tasks) -> None:
    """End a cancelled run, without waiting."""
    if context.endings:
        tasks.spawn(run_endings(context, CANCELLED))
    end_claims(context, CANCELLED, tasks)


def end_claims(context: Context, result: StageResult, tasks: Tasks) -> list[Awaitable[object]]:
    """Keep or release the run's claims. Returns the writes to shared state that this starts."""
    writes: list[Awaitable[object]] = []
    for end in context.claims:
        if (pending := end(result)) is not None:
            writes.append(tasks.finish(pending))
    context.claims = ()
    return writes
