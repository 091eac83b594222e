"""Where a kept emit goes on, and as which message."""

from itertools import takewhile
from typing import Any

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.message import Message
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.core.records import STORED, Work
from stagewire.runtime.outbound.stamps import stamped_anew

EFFECTS = (Role.STORE, Role.GOSSIP, Role.TRANSPORT, Role.NOTIFY)
_IN_LEDGER = -1  # a `record` that says so without naming the row


def is_stale(message: Message[Any], behavior: Behavior[Any], now_ns: int) -> bool:
    """Whether its receiver may take it for too old, so that it is to be stamped anew."""
    via, receive = behavior.transport, behavior.receive
    if not (behavior.wire.signed and message.timestamp) or (via and STREAM in via.abilities):
        return False
    if assemble.find(receive, Role.STORE) or assemble.find(behavior.emit, Role.GOSSIP):
        return False
    ages = [stage.max_age for stage in receive if hasattr(stage, "max_age") and stage.max_age]
    return bool(ages) and abs(now_ns - message.timestamp_ns) > min(ages) * 1e9 / 2


def resumed(
    work: Work, pipeline: Pipeline, behavior: Behavior[Any], context: Context, now_ns: int
) -> tuple[Pipeline, Message[Any]]:
    """The stages that are left, and the message for them. Raises if it cannot be read."""
    run, names = context._run, pipeline.names
    roles = [role_of(step.stage) for step in pipeline.steps]
    if work.resume in names:
        at = names.index(work.resume)
    else:
        at = next((i for i, role in enumerate(roles) if role in EFFECTS), len(names))
    if work.resume == STORED or Role.STORE in roles[:at]:
        run.record = _IN_LEDGER
    message = run.wire.decode(work.packet, context.schema)
    message = message.replace(id=work.id if Role.ID in roles[:at] else "", raw=b"")
    rest = pipeline.resumed_at(names[at]) if at < len(names) else Pipeline()
    run.passed = [name for name in rest.names if name in names[:at]]
    if is_stale(message, behavior, now_ns):
        done = zip(pipeline.steps[:at], roles, strict=False)
        again = [step for step, role in done if role in (Role.ID, Role.SIGN)]
        probes = list(takewhile(lambda step: step.name[0] == "<", rest.steps))  # They go first.
        steps = [*probes, *again, *rest.steps[len(probes) :]]
        return Pipeline.of_steps(steps), stamped_anew(message, now_ns)
    if Role.SIGN in roles[at:] or Role.ID in roles[at:]:
        return rest, message
    if None in roles[at:]:  # A stage of the user's may yet add a header.
        run.identified, run.encoded = message, (message, work.packet)
    else:
        run.received = work.packet  # The bytes that were signed, and no others.
    return rest, message
