"""What comes back from our stream: replayed letters, and what waited behind one."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from stagewire.behaviors.strategies import last_resort
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.core.records import PURGED, Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.delivery.job import Origin, Verdict
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.recovery.dead_letters import DeadLetters
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Delivery

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream

_FOR_ANOTHER_HOST = 5.0
_AFTER_A_FAULT = 1.0


class _Carried(Delivery):
    """Kept work, for which the delivery that brought it answers."""

    durable = can_retry = True

    def __init__(
        self, work: Work, carrier: Delivery, settle: Callable[[Verdict, float], None]
    ) -> None:
        self.packet, self.attempt = work.packet, carrier.attempt
        self._carrier, self._settle = carrier, settle

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self._settle(verdict, delay)

    def set_aside(self) -> None:
        self._carrier.set_aside()


@dataclass
class Replays:
    letters: DeadLetters
    receivers: Mapping[str, Receiver]
    status: Status
    tasks: Tasks
    arrived: int = 0  # how many have come back

    def take(self, carrier: Delivery) -> None:
        if (stream := self.letters.stream) and stream.parts.is_split(carrier.packet.data):
            self.tasks.spawn(self._take_large(stream, carrier))
        else:
            self._take(stream.read(carrier.packet.data) if stream else None, carrier)

    async def _take_large(self, stream: "DeadStream", carrier: Delivery) -> None:
        try:
            data = await stream.parts.whole(carrier.packet.data)
        except StagewireError:
            return carrier.settle(Verdict.RETRY, _FOR_ANOTHER_HOST)
        return self._take(stream.read(data), carrier)

    def _take(self, work: Work | None, carrier: Delivery) -> None:
        if work is None:
            return carrier.settle(Verdict.REJECT)
        if (receiver := self.receivers.get(work.kind)) is None or not receiver.binding.listens:
            return carrier.settle(Verdict.RETRY, _FOR_ANOTHER_HOST)
        if work.reason == PURGED or receiver.lane.pauses:  # Others must not wait for this one.
            carrier.set_aside()
        if work.reason == PURGED:
            self.tasks.spawn(self._run_those_behind(work, receiver, carrier))
            return None
        self.arrived += 1
        self.letters.proofs.check_edit(work).replayed = not work.parked
        work.dead, work.attempts, work.crashes, work.origin = False, 0, 0, Origin.STREAM.value
        return receiver.resume(work, _Carried(work, carrier, carrier.settle))

    async def _run_those_behind(self, letter: Work, receiver: Receiver, carrier: Delivery) -> None:
        """One at a time, and each is deleted only once it has ended. So the key stays held."""
        stream = self.letters.stream
        assert stream is not None
        try:
            while (found := await stream.first_behind(letter)) and not self.status.stopping:
                number, work = found[0], found[1] and self.letters.proofs.check_edit(found[1])
                receiver = receiver.sharers.get(work.kind, receiver) if work else receiver
                queue = last_resort(receiver.behavior.strategy(emitting=False))
                verdict = Verdict.ACK if work is None else await _run(work, receiver, carrier)
                if verdict is Verdict.RETRY:
                    break
                if verdict is Verdict.DEAD and getattr(queue, "holds_key", True):
                    carrier.settle(Verdict.ACK)  # The new letter will let the rest go.
                    await stream.delete(number)
                    return
                await stream.delete(number)
            carrier.settle(Verdict.RETRY if found else Verdict.ACK)
        except StagewireError as error:
            log.warning("what waited behind a dead letter of %s is held up: %s", letter.kind, error)
            carrier.settle(Verdict.RETRY, _AFTER_A_FAULT)


def _run(work: Work, receiver: Receiver, carrier: Delivery) -> "asyncio.Future[Verdict]":
    ended: asyncio.Future[Verdict] = asyncio.get_running_loop().create_future()

    def settle(verdict: Verdict, delay: float) -> None:
        if not ended.done():
            ended.set_result(verdict)

    receiver.resume(work, _Carried(work, carrier, settle))
    return ended
