"""Emits that leave when they are due."""

from typing import Any

from stagewire.pipeline.errors import contained
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.core.on_end import run_endings
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.outbound.atomic import Transaction, refuse
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.saved import written


async def delay(
    emitter: Emitter, message: Message[Any], due_ns: int, transaction: Transaction | None
) -> StageResult:
    """Run the stages ahead of the ID now, and keep the message as work that is due then."""
    job = emitter.job(message, Origin.CALLER)  # Until it is saved, it is now or never.
    context, first = job.context, emitter.around_id[0]
    job.message = message.replace(timestamp_ns=emitter.stamps.at(due_ns, context.clock))
    context._run.admitted = None if transaction is None else transaction.admitted
    result = emitter.prepare(job) or await emitter.begin(job, emitter.around_id)
    if transaction is not None and transaction.leaves:  # Its task has outlived the handler.
        transaction = None
    if isinstance(result, Continue) and (transaction is None or transaction.is_open):
        try:
            job.message = context._run.wire.identify(result.message, context)
            if (fault := emitter.check(job)) is not None:
                return await refuse(job, Fail(fault.cause, stage="delay"), transaction)
            work = written(job, job.message, len(first.steps), as_it_is=True)
            work.at_ns, work.due_ns = message.timestamp_ns, due_ns
            if transaction is not None:
                transaction.delayed.append(work)
            else:
                await emitter.keeping.table.write(work)
            return await run_endings(context._run, Continue(job.message))
        except BaseException as error:
            result = Fail(contained(error), stage="delay")
    return await refuse(job, result, transaction)
