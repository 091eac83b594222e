"""An emit as it lies in the database: past the stages that have no effect outside, and signed."""

from typing import Any, NamedTuple

import msgspec

from stagewire.pipeline.errors import contained
from stagewire.pipeline.message import ID_HEADER, Message, Packet
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.core.on_end import end_claims, run_endings
from stagewire.runtime.core.records import Work
from stagewire.runtime.database.queries import Row
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.delivery.outflow import identity
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.saved import written


class SavedEmit(msgspec.Struct, omit_defaults=True):
    """The `emit` column, in MessagePack. Rows outlast a release, so fields can only be added."""

    id: str
    data: bytes
    subject: str
    headers: dict[str, str]
    progress: bytes
    attempts: int = 0
    version: int = 1  # of its payload
    # If it is signed and ready: the address and headers with which its bytes can leave as they
    # are, should a later version of the app be unable to read them.
    ready: tuple[str, dict[str, str]] | None = None

    @classmethod
    def of(cls, work: Work, version: int, ready: tuple[str, dict[str, str]] | None) -> bytes:
        packet = work.packet
        saved = cls(work.id, packet.data, packet.address, packet.headers, work.progress)
        saved.attempts, saved.version, saved.ready = work.attempts, version, ready
        return msgspec.msgpack.encode(saved)

    def work(self, kind: str) -> Work:
        return Work(
            direction="emit",
            kind=kind,
            id=self.id,
            packet=Packet(self.data, self.subject, self.headers),
            progress=self.progress,
            attempts=self.attempts,
        )


read = msgspec.msgpack.Decoder(SavedEmit).decode


class Request(NamedTuple):
    """The options of `app.emit`."""

    to: str = ""
    subject: str = ""
    headers: Any = None
    params: Any = None
    id: str | None = None
    due_ns: int | None = None


def timer_id(emitter: Emitter, name: str) -> str:
    return identity(emitter.template.node_name, emitter.behavior.kind, name)


async def draft(
    emitter: Emitter, payload: object, request: Request, derived: str = ""
) -> tuple[StageResult, Row | None]:
    """Run the stages that have no effect outside. Gives the row, unless one of them objects."""
    to, subject, headers, params, name, due_ns = request
    message = emitter.message(payload, to, subject, headers, params, name, derived)
    job = emitter.job(message, Origin.CALLER)
    context, stretch = job.context, emitter.around_store
    if due_ns is not None:  # It is signed when it leaves, by the key of that day.
        job.message = message.replace(timestamp_ns=emitter.stamps.at(due_ns, context.clock))
        stretch = emitter.around_id
    result = emitter.prepare(job) or await emitter.begin(job, stretch)
    if not isinstance(result, Continue):
        return await emitter.end(job, result), None
    try:
        if due_ns is not None:
            job.message = context._run.wire.identify(job.message, context)
        if (fault := emitter.check(job)) is not None:
            return await emitter.end(job, fault), None
        via, ready = emitter.behavior.transport, None
        if via is not None and due_ns is None:
            packet = via.packet(job.message, context)
            ready = packet.address, packet.headers
        work = written(job, job.message, len(stretch[0].steps), as_it_is=True)
        saved = SavedEmit.of(work, message.version, ready)
    except BaseException as error:
        return await emitter.end(job, Fail(contained(error), stage="database")), None

    result = await run_endings(context._run, Continue(job.message))
    for shared in end_claims(context._run, result, emitter.tasks):
        await shared
    context._run.job = None
    row = Row(context.node_name, message.kind, _key(emitter, message, job.message), saved)
    if due_ns is not None:
        name = name or (headers or {}).get(ID_HEADER) or job.message.id
        row = row._replace(timer=timer_id(emitter, name), due_ns=job.message.timestamp_ns)
    return result, row if isinstance(result, Continue) else None


def _key(emitter: Emitter, emitted: Message[Any], staged: Message[Any]) -> str:
    if emitter.behavior.ordering_key is None:
        return ""
    # A stage may have hidden the key, and a dict has only now become the payload's class.
    return emitter.key_of(staged if type(emitted.payload) is dict else emitted) or ""
