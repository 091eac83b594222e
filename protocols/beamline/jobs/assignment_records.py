"""What the router remembers of its assignments, for reports that name only an ID.

A record's key is a hash of the `request_id`, its tag. The assignment's ID ends in that tag, so one
write serves both IDs. If a `request_id` is used again, later assignments are recorded by their ID.
"""

from hashlib import blake2b

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from stagewire import Context, InvalidMessage
from stagewire.protocols.beamline.routing.selection import key_of, state_of
from stagewire.protocols.beamline.wire.framing import encode
from stagewire.protocols.beamline.wire.messages import Ack, Decision, Result

_KEPT_SECONDS = 24 * 3600
_RENEW_NS = 3600 * 10**9
_MAX_SHARERS = 32
_TAG = 12  # hex digits
_NO_JOB = Raw(b"null")


class Owner(Struct, omit_defaults=True):
    """Whose an assignment is, and what it takes to send it again."""

    tenant_id: str = "unknown"
    policy_id: str = ""
    assignment_id: str = ""
    request_id: str = ""
    provider_id: str = ""
    subject: str = ""
    headers: dict[str, str] = {}
    job: Raw = _NO_JOB  # the assignment, unless it was too large to keep

    @property
    def has_job(self) -> bool:
        return self.job != _NO_JOB


class _Record(Struct):
    """The first assignment for a `request_id`, and the other tenants that have used that ID."""

    first: Owner
    key: str
    decision: Decision
    pinned_until_ns: int
    written_ns: int
    shared: bool = False
    others: list[Owner] = []  # one for each further tenant and provider

    @property
    def sharers(self) -> set[tuple[str, str, str]]:
        return {_identity(each) for each in (self.first, *self.others)}


def new_assignment_id(request_id: str, context: Context) -> str:
    """A UUIDv4."""
    digits = f"{context.random.getrandbits(76):019x}"
    variant = "89ab"[int(digits[15], 16) % 4]
    front = f"{digits[:8]}-{digits[8:12]}-4{digits[12:15]}-{variant}{digits[16:]}"
    return f"{front}-{_tag(request_id)}"


async def record_first(
    owner: Owner, key: str, decision: Decision, ttl: float, context: Context
) -> Decision | None:
    """The decision for `key`: this one, or that of an earlier try, for `ttl` seconds.

    None means that another request was first with its `request_id`. Then call `record_by_id`.
    """
    name, now = _name(_tag(owner.request_id)), context.clock.now_ns()
    lasts = max(ttl, _KEPT_SECONDS)
    fresh = _Record(owner, key, decision, now + int(ttl * 1e9), now)
    if await _write(name, fresh, lasts, 0, context):
        return decision
    while True:
        if (entry := await state_of(context).get(name)) is None:
            return await record_first(owner, key, decision, ttl, context)
        record = msgspec.json.decode(entry.value, type=_Record)
        if record.key == key and now < record.pinned_until_ns:
            return record.decision
        if _identity(owner) not in record.sharers and len(record.sharers) < _MAX_SHARERS:
            record.others.append(replace(owner, job=_NO_JOB))
        elif record.shared and now - record.written_ns < _RENEW_NS:
            return None
        record.shared, record.written_ns = True, now
        if await _write(name, record, lasts, entry.revision, context):
            return None


async def record_by_id(owner: Owner, context: Context) -> None:
    await _write(key_of("owner", owner.assignment_id), owner, _KEPT_SECONDS, None, context)


async def record_again(owner: Owner, context: Context) -> None:
    """Record a replayed assignment, whose first record may have expired."""
    record = await _by_request(owner.request_id, context)
    if record is None or _identity(owner) not in record.sharers:
        await record_first(owner, "", Decision(provider_id=owner.provider_id), 0, context)
    await record_by_id(owner, context)


def is_tagged(owner: Owner) -> bool:
    """Whether its assignment's ID leads to the record of its request."""
    return owner.assignment_id[-_TAG:] == _tag(owner.request_id)


async def find_owner(report: Ack | Result, context: Context) -> Owner:
    """Whose job a report is about. Where tenants share its `request_id`, this never guesses."""
    if owner := await _by_assignment(report.assignment_id, context):
        return owner
    record = await _by_request(report.request_id, context)
    if record is None or len(record.others) + 1 >= _MAX_SHARERS:  # A full list may lack the owner.
        return Owner()
    owners = [o for o in (record.first, *record.others) if o.request_id == report.request_id]
    owners = [o for o in owners if o.headers.get("trace_id") == report.trace_id] or owners
    if isinstance(report, Result):
        owners = [o for o in owners if o.provider_id == report.provider_id] or owners
    return owners[0] if len({each.tenant_id for each in owners}) == 1 else Owner()


async def find_job(assignment_id: str, request_id: str, context: Context) -> Owner | None:
    """The assignment itself. A `request_id` will do, if no other request has used it."""
    owner = await _by_assignment(assignment_id, context)
    if not assignment_id and (record := await _by_request(request_id, context)):
        owner = None if record.shared else record.first
    return owner if owner and owner.has_job else None


async def _by_assignment(assignment_id: str, context: Context) -> Owner | None:
    if not assignment_id:
        return None
    record = await _read(assignment_id[-_TAG:], context)
    if record and record.first.assignment_id == assignment_id:
        return record.first
    entry = await state_of(context).get(key_of("owner", assignment_id))
    return msgspec.json.decode(entry.value, type=Owner) if entry else None


async def _by_request(request_id: str, context: Context) -> _Record | None:
    return await _read(_tag(request_id), context) if request_id else None


async def _read(tag: str, context: Context) -> _Record | None:
    entry = await state_of(context).get(_name(tag))
    return msgspec.json.decode(entry.value, type=_Record) if entry else None


async def _write(
    name: str, value: _Record | Owner, ttl: float, revision: int | None, context: Context
) -> int | None:
    try:
        return await state_of(context).put(name, encode(value), ttl=ttl, revision=revision)
    except InvalidMessage:  # The record is too large, so keep it without the job.
        owner = value if isinstance(value, Owner) else value.first
        if not owner.has_job:
            raise
        lean = replace(owner, job=_NO_JOB)
        value = lean if isinstance(value, Owner) else replace(value, first=lean)
        return await _write(name, value, ttl, revision, context)


def _identity(owner: Owner) -> tuple[str, str, str]:
    return owner.request_id, owner.tenant_id, owner.provider_id


def _tag(request_id: str) -> str:
    return blake2b(request_id.encode(), digest_size=_TAG // 2).hexdigest()


def _name(tag: str) -> str:
    return f"assigned/{tag}"
