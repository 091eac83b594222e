"""Messages on their way out, and which of them is to blame when the broker hangs up.

MQTT 3.1.1 refuses a message by closing the connection. If the broker takes us back at once, what
was in flight goes again, one at a time. Only the message that keeps causing it fails.
"""

import asyncio
import time
from collections import deque
from functools import partial

from stagewire.pipeline.errors import InvalidMessage, StagewireError, Unavailable
from stagewire.runtime.transports.mqtt.codes import FAILURE, reason
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Outgoing

_IN_FLIGHT = 256
_IN_FLIGHT_QOS_2 = 20  # Mosquitto's limit, which MQTT 3.1.1 gives it no way to tell.
_STRIKES = 2
_SHUN_SECONDS = 5
_MAX_PACKET = 1 << 28


class _Job:
    __slots__ = ("message", "sent", "strikes")

    def __init__(self, message: Outgoing) -> None:
        self.message = message
        self.sent: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.strikes = 0

    def fail(self, error: StagewireError) -> None:
        if not self.sent.done():
            self.sent.set_exception(error)


class Sender:
    def __init__(self, broker: str) -> None:
        self._broker = broker
        self._connection: Connection | None = None  # None in an outage
        self._waiting: deque[_Job] = deque()
        self._in_flight: dict[_Job, None] = {}
        self._suspects = 0  # So many go alone, of those in flight and then those that wait.
        self._shunned: dict[str, tuple[int, float]] = {}  # by topic: from what size, until when
        self._window, self._max_size, self._max_qos, self._retains = _IN_FLIGHT, _MAX_PACKET, 2, 1

    @property
    def in_doubt(self) -> bool:
        """Whether a message may yet turn out to have caused the last hang-up."""
        return self._suspects > 0

    def check(self, message: Outgoing, retain: bool) -> None:
        if message.size > self._max_size:
            detail = f"{message.size} bytes with headers, and the broker takes {self._max_size}"
            raise InvalidMessage("too_large", detail)
        if message.qos > self._max_qos:
            raise reason(0x9B).error(message.topic)
        if retain and not self._retains:
            raise reason(0x9A).error(message.topic)

    def send(self, message: Outgoing) -> "asyncio.Future[None]":
        if self._connection is None:
            raise self._unavailable()
        self._waiting.append(job := _Job(message))
        self._send_more()
        return job.sent

    def resume(self, connection: Connection) -> bool:
        """Go on with a new connection. True if a message has just proved guilty."""
        self._connection, guilty = connection, False
        self._window = min(_IN_FLIGHT, connection.limit("ReceiveMaximum", _IN_FLIGHT))
        self._max_size = connection.limit("MaximumPacketSize", _MAX_PACKET)
        self._max_qos = connection.limit("MaximumQoS", 2)
        self._retains = connection.limit("RetainAvailable", 1)
        jobs, self._in_flight = list(self._in_flight), {}
        if len(jobs) == 1 and self._suspects:
            jobs[0].strikes += 1
            if guilty := jobs[0].strikes >= _STRIKES:
                self._shun(jobs.pop())
        self._suspects = max(self._suspects - guilty, len(jobs))
        self._waiting.extendleft(reversed(jobs))
        self._send_more()
        return guilty

    def give_up(self) -> None:
        """It is an outage, and no message's doing."""
        for job in (*self._in_flight, *self._waiting):
            job.fail(self._unavailable())
        self._connection, self._suspects = None, 0
        self._in_flight.clear()
        self._waiting.clear()

    def _send_more(self) -> None:
        connection, waiting = self._connection, self._waiting
        while waiting and connection is not None and not connection.lost.is_set():
            job, window = waiting[0], 1 if self._suspects else self._window
            if len(self._in_flight) >= window or (
                job.message.qos == 2 and len(self._in_flight) >= _IN_FLIGHT_QOS_2
            ):
                return
            waiting.popleft()
            if self._shunned and self._is_shunned(job.message):
                job.fail(_hangs_up_on(job.message))
            if job.sent.done():
                self._suspects -= self._suspects > 0
            else:
                self._in_flight[job] = None
                connection.publish(job.message, partial(self._answered, job))

    def _answered(self, job: _Job, code: int) -> None:
        self._in_flight.pop(job, None)
        self._suspects -= self._suspects > 0
        if code >= FAILURE:
            job.fail(reason(code).error(job.message.topic))
        elif not job.sent.done():
            job.sent.set_result(None)
        self._send_more()

    def _shun(self, job: _Job) -> None:
        """Each hang-up interrupts all topics, so for a while its like fail untried."""
        now, message = time.monotonic(), job.message
        self._shunned = {topic: ban for topic, ban in self._shunned.items() if ban[1] > now}
        self._shunned[message.topic] = message.size, now + _SHUN_SECONDS
        job.fail(_hangs_up_on(message))

    def _is_shunned(self, message: Outgoing) -> bool:
        size, until = self._shunned.get(message.topic, (0, 0))
        return message.size >= size and time.monotonic() < until

    def _unavailable(self) -> Unavailable:
        return Unavailable(f"MQTT at {self._broker} is not connected")


def _hangs_up_on(message: Outgoing) -> StagewireError:
    return StagewireError(
        f"the MQTT broker closes the connection on a message of {message.size} bytes to "
        f"{message.topic!r}: is it over the broker's size limit, or a topic that it does not allow?"
    )
