"""Messages on their way out, and which of them is to blame when the broker hangs up.

MQTT 3.1.1 refuses a message by closing the connection. If the broker takes us back at once, what
was in flight goes again, one at a time. Only the message that keeps causing it fails.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from stagewire.pipeline.errors import InvalidMessage, StagewireError, Unavailable
from stagewire.runtime.transports.mqtt.codes import FAILURE, TOO_LARGE, UNANSWERED, reason
from stagewire.runtime.transports.mqtt.connection import QOS_2_IDS, Connection
from stagewire.runtime.transports.mqtt.packets import Outgoing

_IN_FLIGHT = 256
_STRIKES = 2
_SHUN_SECONDS, _SHUN_LONG = 5, 30
_WITH_A_SPACE = "#"  # stands for all such topics, and is none itself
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


class _Ban(NamedTuple):
    size: int  # and above
    until: float
    error: Callable[[], StagewireError]


class Sender:
    def __init__(self, broker: str, before_qos_2: Callable[[Connection], None]) -> None:
        """`before_qos_2` is called ahead of each connection's first message of that QoS."""
        self.takes_spaces = False  # The broker has confirmed a topic with one. nats-server cannot.
        self._broker = broker
        self._before_qos_2 = before_qos_2
        self._has_sent_qos_2 = False
        self._unreleased = 0  # how many of those in flight are of QoS 2
        self._ignored_until = 0.0
        self._connection: Connection | None = None  # None in an outage
        self._waiting: deque[_Job] = deque()
        self._in_flight: dict[_Job, None] = {}
        self._suspects = 0  # So many go alone, of those in flight and then those that wait.
        self._shunned: dict[str, _Ban] = {}  # by topic
        self._last_refusal: tuple[Outgoing, int] | None = None  # if that was the last answer
        self._refused_at = 0.0
        self._window, self._max_size, self._max_qos, self._retains = _IN_FLIGHT, _MAX_PACKET, 2, 1

    @property
    def in_doubt(self) -> bool:
        """Whether a message may yet turn out to have caused the last hang-up."""
        return self._suspects > 0

    @property
    def is_ignored(self) -> bool:
        """Whether the broker has lately left a message unanswered."""
        return time.monotonic() < self._ignored_until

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
        unanswered = self._connection is not None and self._connection.last_word == UNANSWERED
        self._connection, guilty = connection, False
        self._has_sent_qos_2, self._unreleased = False, 0
        self._window = min(_IN_FLIGHT, connection.limit("ReceiveMaximum", _IN_FLIGHT))
        self._max_size = connection.limit("MaximumPacketSize", _MAX_PACKET)
        self._max_qos = connection.limit("MaximumQoS", 2)
        self._retains = connection.limit("RetainAvailable", 1)
        jobs, self._in_flight = list(self._in_flight), {}
        refusal, self._last_refusal = self._last_refusal, None
        if refusal and time.monotonic() < self._refused_at + _SHUN_SECONDS:
            (message, code), guilty = refusal, True  # Mosquitto gives its reason, and hangs up too.
            size = message.size if code == TOO_LARGE else 0
            self._shun(message.topic, size, partial(reason(code).error, message.topic))
        elif len(jobs) == 1 and (self._suspects or unanswered):
            jobs[0].strikes += 1
            if guilty := unanswered or jobs[0].strikes >= _STRIKES:
                self._suspects -= self._suspects > 0
                self._blame(jobs.pop(), unanswered=unanswered)
        self._suspects = max(self._suspects, len(jobs))
        self._waiting.extendleft(reversed(jobs))
        self._send_more()
        return guilty

    def give_up(self) -> None:
        """It is an outage, and no message's doing."""
        for job in (*self._in_flight, *self._waiting):
            job.fail(self._unavailable())
        self._connection, self._suspects, self._last_refusal = None, 0, None
        self._in_flight.clear()
        self._waiting.clear()

    def _send_more(self) -> None:
        connection, waiting = self._connection, self._waiting
        while waiting and connection is not None and not connection.lost.is_set():
            job, window = waiting[0], 1 if self._suspects else self._window
            # Mosquitto confirms and drops what comes while its window is full of unreleased
            # messages. MQTT 3.1.1 cannot tell us that window, which may be one.
            is_full = self._unreleased >= (QOS_2_IDS if connection.five else 1)
            if is_full or len(self._in_flight) >= window:
                return
            waiting.popleft()
            ban = self._ban_on(job.message.topic) if self._shunned else None
            if ban and job.message.size >= ban.size:
                job.fail(ban.error())
            if job.sent.done():
                self._suspects -= self._suspects > 0
            else:
                self._in_flight[job] = None
                if job.message.qos == 2:
                    self._begin_qos_2(connection)
                connection.publish(job.message, partial(self._answered, job))

    def _begin_qos_2(self, connection: Connection) -> None:
        self._unreleased += 1
        if not self._has_sent_qos_2:
            self._has_sent_qos_2 = True
            self._before_qos_2(connection)

    def _answered(self, job: _Job, code: int) -> None:
        self._in_flight.pop(job, None)
        self._unreleased -= job.message.qos == 2
        self._suspects -= self._suspects > 0
        if job.message.qos:
            self._last_refusal = (job.message, code) if code >= FAILURE else None
            self.takes_spaces |= " " in job.message.topic
        if code >= FAILURE:
            self._refused_at = time.monotonic()
            job.fail(reason(code).error(job.message.topic))
        elif not job.sent.done():
            job.sent.set_result(None)
        self._send_more()

    def _blame(self, job: _Job, *, unanswered: bool) -> None:
        topic, error = job.message.topic, partial(_hangs_up_on, job.message.topic)
        if unanswered:
            error = partial(reason(UNANSWERED).error, topic)
            self._ignored_until = time.monotonic() + _SHUN_LONG
            self._shun(topic, 0, error, _SHUN_LONG)
        elif " " in topic and not self.takes_spaces:
            error = partial(_hangs_up_on_a_space, topic)
            self._shun(_WITH_A_SPACE, job.message.size // 2, error, _SHUN_LONG)
        else:
            self._shun(topic, job.message.size, error)
        job.fail(error())

    def _shun(
        self,
        topic: str,
        size: int,
        error: Callable[[], StagewireError],
        seconds: float = _SHUN_SECONDS,
    ) -> None:
        """Each hang-up interrupts all topics, so for a while its like fail untried."""
        now = time.monotonic()
        self._shunned = {name: ban for name, ban in self._shunned.items() if ban.until > now}
        self._shunned[topic] = _Ban(size, now + seconds, error)

    def _ban_on(self, topic: str) -> _Ban | None:
        names = (topic, _WITH_A_SPACE) if " " in topic and not self.takes_spaces else (topic,)
        bans = filter(None, map(self._shunned.get, names))
        return next((ban for ban in bans if time.monotonic() < ban.until), None)

    def _unavailable(self) -> Unavailable:
        return Unavailable(f"MQTT at {self._broker} is not connected")


def _hangs_up_on(topic: str) -> StagewireError:
    return StagewireError(
        f"the MQTT broker closes the connection on such a message to {topic!r}: "
        "is it over the broker's size limit, or a topic that it does not allow?"
    )


def _hangs_up_on_a_space(topic: str) -> StagewireError:
    detail = f"the MQTT broker hung up on {topic!r}, as nats-server does on any topic with a space"
    return InvalidMessage("invalid_topic", detail)
