"""With no disk, a delayed emit waits on the broker, and any host of the app sends it."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec

from stagewire.behaviors.strategies import ErrorDrop, ErrorLog, last_resort
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.errors import AlreadySent, ConfigError, StagewireError, describe
from stagewire.pipeline.message import Packet, Route
from stagewire.pipeline.results import Fail
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.job import Origin, Verdict
from stagewire.runtime.delivery.outflow import identity
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.own_records import OwnRecords
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.logs import Repeats, log
from stagewire.runtime.transports.base import Delivery, Unsubscribe
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.arrival import stored_ns

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.delay_stream import DelayStream

_AFTER_A_FAILURE = 30.0
_EARLY_ENOUGH = 0.001


@dataclass
class BrokerDelays:
    settings: Settings
    records: OwnRecords
    transports: Transports
    emitters: Mapping[str, Emitter]
    fibers: FiberGroup

    def __post_init__(self) -> None:
        self._stream: DelayStream | None = None  # once it is known to exist
        self._opening = asyncio.Lock()
        self._stop: Unsubscribe | None = None
        self._is_refused = self._has_warned = False
        self._warnings = Repeats()

    async def takes(self, emitter: Emitter) -> bool:
        """Whether that kind's delayed emits are to wait here. Raises `Unavailable`."""
        if self.settings.has_disk:
            return False
        if not emitter.behavior.local and await self._open(create=True):
            return True
        if not self._has_warned:
            self._has_warned = True
            log.warning("with no data_dir, a delayed %s ends with this process", emitter.kind)
        return False

    async def put(self, work: Work) -> None:
        stream, body = await self._open(create=True), msgspec.msgpack.encode(work)
        if stream is None:
            raise ConfigError("this host has no stream in which a delayed emit could wait")
        record = self.records.write(body, signed=self.emitters[work.kind].behavior.wire.signed)
        with suppress(AlreadySent):
            await stream.put(identity(work.kind, work.id), record)

    async def cancel(self, kind: str, message_id: str) -> bool:
        """Take back the delayed emit that has this `message.id`. Returns whether one waited."""
        stream = await self._open(create=False)
        return stream is not None and await stream.remove(identity(kind, message_id))

    async def waits(self, kind: str, message_id: str) -> bool:
        stream = await self._open(create=False)
        return stream is not None and await stream.has(identity(kind, message_id))

    async def look(self) -> None:
        """Take part in the sending, if any host of the app has made the stream."""
        with suppress(StagewireError):
            await self._open(create=False)

    async def stop(self) -> None:
        stop, self._stop, self._is_refused = self._stop, None, True
        if stop is not None:
            await stop()

    async def _open(self, *, create: bool) -> "DelayStream | None":
        if self._stream or not (beside := self._a_stream_route()):
            return self._stream
        from stagewire.runtime.transports.nats.connection.transport import NATSTransport
        from stagewire.runtime.transports.nats.jetstream.delay_stream import DelayStream

        async with self._opening:
            if self._stream or (self._is_refused and not create):
                return self._stream
            nats = await self.transports.get("nats")
            assert isinstance(nats, NATSTransport)
            stream = DelayStream(nats, await self.transports.get("jetstream"), beside)
            try:
                if not (await stream.exists() or create):
                    return None
                await stream.create()
            except ConfigError as error:
                self._is_refused = True
                if create:
                    detail = f"with no data_dir, a delayed emit needs the stream {stream.name}"
                    raise ConfigError(f"{detail}: {error}") from None
                return None
            if self.settings.listen and not self._is_refused:
                self._stop = await stream.listen(self._take)
            self._stream = stream
        return stream

    def _a_stream_route(self) -> Route | None:
        """An app that has one is known to have a JetStream server."""
        vias = (emitter.behavior.transport for emitter in self.emitters.values())
        routes = (via.route for via in vias if via and STREAM in via.abilities)
        return next((r for r in routes if self.transports.is_built_in(r.transport)), None)

    def _take(self, delivery: Delivery) -> None:
        try:
            work = msgspec.msgpack.decode(self.records.body(delivery.packet.data), type=Work)
        except msgspec.MsgspecError as error:
            log.warning("a message in the stream of delayed emits is none of ours: %s", error)
            return delivery.settle(Verdict.REJECT)
        if (wait := (work.due_ns - self.settings.clock.now_ns()) / 1e9) > _EARLY_ENOUGH:
            return delivery.settle(Verdict.RETRY, wait)
        delivery.set_aside()  # One whose route is down must not hold up the others.
        self.fibers.run(self._send(work, delivery))
        return None

    async def _send(self, work: Work, delivery: Delivery) -> None:
        verdict, wait = Verdict.RETRY, 0.0
        try:
            if (why := await self._try(work, delivery.packet)) is None:
                verdict = Verdict.ACK
            else:
                wait, what = _AFTER_A_FAILURE, f"{work.kind}: a delayed emit stays on the broker"
                self._warnings.warn(what, why, self.settings.clock.monotonic())
        finally:
            delivery.settle(verdict, wait)

    async def _try(self, work: Work, record: Packet) -> str | None:
        """Returns why it could not be sent."""
        if (emitter := self.emitters.get(work.kind)) is None or emitter.behavior.local:
            return "the app no longer sends this kind"
        try:
            work.key = ""
            at_ns = stored_ns(record) or self.settings.clock.now_ns()
            may_sign = emitter.behavior.wire.signed and self.records.is_ours(record.data, at_ns)
            job = emitter.resumed(work, Origin.INPUT, may_sign=may_sign)
        except Exception as error:
            return describe(error)
        job.work = None
        result = await emitter.run(job)
        final = last_resort(emitter.behavior.strategy(emitting=True, durable=True))
        is_over = not isinstance(result, Fail) or isinstance(final, ErrorLog | ErrorDrop)
        return None if is_over else describe(result.cause if isinstance(result, Fail) else result)
