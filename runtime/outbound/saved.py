"""How an emit is written down, and how a later try goes on from that.

An emit that is past the user's stages is saved as it then is, so what they took out stays out.
One that is not is saved as it was emitted, and only the stages that left no trace are skipped.
"""

from contextlib import suppress
from typing import Any

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import InvalidMessage, StagewireError, contained, describe
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.stage import Answer, Role, role_of
from stagewire.runtime.core.records import STORED, Work
from stagewire.runtime.core.traces import watched
from stagewire.runtime.delivery.job import Progress
from stagewire.runtime.delivery.steps import can_be_skipped, is_users, joined, left_after
from stagewire.runtime.outbound.outgoing import EFFECTS, Outgoing, Plan, first_with
from stagewire.runtime.outbound.stamps import stamped_anew

_NAMING = (Role.ID, Role.SIGN)


def drafting(step: Step) -> Step:
    """A stage of the user's, which may change the payload in place and then fail."""
    process = watched(step).process

    def draft_first(message: Message[Any], context: Context) -> Answer:
        if (job := context._run.job).draft is None:
            with suppress(InvalidMessage):  # It may be this stage that makes the payload valid.
                job.draft = None if job.traced else _packed(message, context)
        return process(message, context)

    return step._replace(process=draft_first)


def written(job: Outgoing, message: Message[Any], at: int, *, as_it_is: bool = False) -> Work:
    """The emit as work, for a try that got to its step `at`. Raises `InvalidMessage`."""
    steps, run, before = job.plan.steps, job.context._run, job.progress
    ran = [step.name for step in steps[:at] if can_be_skipped(step)]
    if job.draft and not as_it_is and any(map(is_users, steps[at:])):
        (message_id, packet), applied = job.draft, []
        message_id = run.identified.id if run.identified else message_id
    else:
        message_id, packet = _packed(message, job.context)
        applied = [name for name in ran if name in job.traced]
    work = job.work or Work(direction="emit", kind=message.kind, id="", packet=packet)
    work.id, work.packet, work.place, work.key = message_id, packet, job.place, job.key or ""
    before.replace(
        passed=joined(before.passed, (name for name in ran if name not in job.traced)),
        applied=joined(before.applied, applied),
        identified=run.identified is not None,
        stored=job.record != 0,
        params={name: str(value) for name, value in message.params.items()},
    ).write_to(work)
    return work


def unreadable(job: Outgoing, message: Message[Any]) -> Work:
    """An emit that cannot be encoded, as a dead letter that at least a person can read."""
    packet = Packet(describe(message.payload).encode(errors="replace"), message.subject)
    name = message.id or f"{job.place:024x}"
    return Work(direction="emit", kind=message.kind, id=name, packet=packet, place=job.place)


def take_up(job: Outgoing, work: Work, behavior: Behavior[Any], now_ns: int) -> None:
    """Give the job the message and the steps that are left. Raises if it cannot be read."""
    steps, run = job.plan.steps, job.context._run
    keys, me = job.context.keys, job.context.node_id
    packet = keys.unlocked(work.packet, run.wire) if keys else work.packet
    message = run.wire.decode(packet, job.context.schema).replace(raw=b"")
    if rotated := bool(job.may_sign and keys and keys.was_ours(message.from_id)):
        message = message.replace(from_id=me)
    job.progress = progress = _progress(work, job.plan, message)
    job.record = -1 if progress.stored else 0
    message = message.replace(params=progress.params)

    skipped, naming_at = [*progress.passed, *progress.applied], first_with(_NAMING, steps)
    if not {step.name for step in steps}.issuperset(progress.applied):
        # A stage that changed it has a new name, and must not change it a second time.
        skipped += [step.name for step in steps[:naming_at]]
    left = left_after(steps, skipped)

    stale = is_stale(message, behavior, now_ns)
    # What format 2 kept has no seal, and its receiver may expect one by now.
    unsigned = not message.seal and assemble.find(behavior.emit, Role.SIGN)
    may_change = any(map(is_users, left[: first_with(_NAMING, left)]))
    if job.may_sign and (stale or rotated or unsigned or may_change or not progress.identified):
        keeps_id = progress.identified and not run.wire.signed
        message = message.replace(id=work.id if keeps_id else "", signed_id="", signature=b"")
        message = stamped_anew(message, now_ns) if stale else message
    else:
        left = [step for step in left if role_of(step.stage) not in _NAMING]
        is_current = message.id in ("", work.id) or run.wire.signed
        message = run.identified = message if run.wire.signed else message.replace(id=work.id)
        if is_current and job.may_sign and any(map(is_users, left)):  # One may yet add a header.
            run.encoded = (message, packet)
        elif is_current:
            run.received = packet  # The bytes that were signed, and no others.
    job.message, job.plan = message, Plan.of(left)


def is_stale(message: Message[Any], behavior: Behavior[Any], now_ns: int) -> bool:
    """Whether its receiver may take it for too old, so that it is to be stamped anew."""
    via, receive = behavior.transport, behavior.receive
    if not (behavior.wire.signed and message.timestamp) or (via and STREAM in via.abilities):
        return False
    if assemble.find(receive, Role.STORE) or assemble.find(behavior.emit, Role.GOSSIP):
        return False
    ages = [stage.max_age for stage in receive if hasattr(stage, "max_age") and stage.max_age]
    return bool(ages) and abs(now_ns - message.timestamp_ns) > min(ages) * 1e9 / 2


def _progress(work: Work, plan: Plan, message: Message[Any]) -> Progress:
    """After a crash, and from a protocol's own store, we know only where it stood."""
    progress, names = Progress.of(work), [step.name for step in plan.steps]
    if work.progress and not progress.resume:
        return progress
    if progress.resume in names:
        at = names.index(progress.resume)
    elif progress.resume in ("", STORED) or message.signature:
        at = first_with(EFFECTS, plan.steps)
    else:
        at = 0  # That stage is gone, and none may be skipped that has not run.
    roles = [role_of(step.stage) for step in plan.steps[:at]]
    return progress.replace(
        applied=tuple(step.name for step in plan.steps[:at] if can_be_skipped(step)),
        identified=Role.ID in roles,
        stored=progress.resume == STORED or Role.STORE in roles,
        resume="",
    )


def _packed(message: Message[Any], context: Context) -> tuple[str, Packet]:
    run = context._run
    try:
        if not (message.body and message.id):
            message = run.wire.identify(message, context)
        packet = run.received or run.wire.encode(run.wire.resealed(message, context))
    except StagewireError:
        raise
    except BaseException as error:
        raise InvalidMessage("invalid_payload", repr(contained(error))) from error
    return message.id, Packet(packet.data, message.subject, packet.headers, message.reply_to)
