"""Core NATS. Each connection is a new client, so that no fault ends reconnecting for good."""

import asyncio
import logging
import re
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import lru_cache, partial
from itertools import count
from math import inf

import msgspec
from nats.errors import NoServersError

from stagewire.pipeline.errors import (
    ConfigError,
    InvalidMessage,
    StagewireError,
    Unavailable,
    describe,
)
from stagewire.pipeline.later import NOTHING, Later
from stagewire.pipeline.message import ID_HEADER, Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.backoff import Backoff
from stagewire.runtime.transports.base import (
    STATUS_HEADER,
    Deliver,
    Delivery,
    Transport,
    Unsubscribe,
)
from stagewire.runtime.transports.nats.connection.client import DirectClient
from stagewire.runtime.transports.nats.connection.listeners import Listener, Listeners
from stagewire.runtime.transports.nats.connection.login import Login
from stagewire.runtime.transports.nats.connection.parser import ID_FIRST, OnMessage
from stagewire.stages.addresses import SUBJECT
from stagewire.stages.transport import NATSStage

log = logging.getLogger("stagewire")

ROUND_TRIP = 5.0
OLDEST_SERVER = (2, 10)
_BRIEF = 1.0  # A connection that is lost so soon was of no use.
_FIT_SUBJECTS = 4096  # so many are remembered
_LINE_LIMIT_LASTS = 60.0
_UNCONFIRMED_BYTES = 256 << 10  # A sender this far ahead of the server waits for it.
_AROUND_AN_ID = len(f"{ID_FIRST}\r\n\r\n")
_INBOX = "_INBOX"
_LOST = "the NATS connection was lost"
_DENIAL_LASTS = 2.0  # Then we try again, as the permissions may have been widened.
_HEADER_NAME = re.compile(r"[!-9;-~]+")
_PLAIN_SUBJECT = re.compile(r"[\w$-]{1,100}+(?:\.[\w-]{1,100}+){0,8}+", re.ASCII)
_DENIED = re.compile(r'permissions violation for (publish|subscription) to "(.*?)"', re.I)
_DOMAIN = re.compile(r"^\$js\.[^.]+\.api\.(?=\$kv\.)|(?<=^\$js\.)[^.]+\.(?=api\.)")


# Unlike the monotonic clock on Linux, this one goes on while the machine sleeps.
_SINCE_BOOT = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)


class Denied(ConfigError):
    """The login lacks a right."""

    def __init__(self, subject: str, more: str = "", verb: str = "publish") -> None:
        text = f"NATS does not let this login {verb} to {subject}"
        super().__init__(f"{text}, {more}" if more else text)
        self.subject = subject


class _Request(msgspec.Struct):
    subject: str
    answer: Later[Packet]
    quiet: bool
    deadline: float = inf


class NATSTransport(Transport):
    abilities = NATSStage.abilities
    is_nats = True

    def __init__(self, settings: Settings, urls: str) -> None:
        self.settings = settings
        self.client: DirectClient | None = None
        self.version: tuple[int, ...] = ()  # of the server that we last reached
        self.on_reconnect: list[Callable[[], None]] = []
        self.home_domain: str | None = None  # for buckets, where our own server has no JetStream
        self.consumers_made: dict[tuple[str, str], str] = {}  # when, by API prefix and name
        self.now: Callable[[], float] = _SINCE_BOOT
        self._login = Login(settings, urls)
        self._brokers = self._login.brokers
        self._broker = self._brokers[0]  # the one that we last reached
        self._inbox_prefix = str(settings.nats_options.get("inbox_prefix", _INBOX))
        self._listeners = Listeners()
        self._backoff = Backoff(settings.random, brief=_BRIEF)
        self._fit_subjects: set[str] = set()
        # The server does not tell its max_control_line, and hangs up on a longer one.
        self._longest_line, self._refused_line = 0, inf
        self.tasks = Tasks()
        self._last_error: BaseException | None = None
        self._denied: dict[str, None] = {}  # subjects, in lower case
        self._unconfirmed = 0
        self._flushing: list[Later[None]] = []  # these wait for the next ping
        self._pings: set[Callable[[str | None], None]] = set()
        self._answers: dict[str, _Request] = {}
        self._answer_prefix = ""
        self._numbers = count()
        self._next_deadline = inf  # One timer serves all requests.
        self._timer: asyncio.TimerHandle | None = None

    @property
    def max_payload(self) -> int:
        """Raises `Unavailable` while there is no connection."""
        if self.client is None:
            raise self._away()
        return self.client.max_payload

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        deadline = self._loop.time() + self.settings.connect_timeout
        waits = list(self.settings.connect_backoff)
        while not await self._connect():
            if isinstance(self._last_error, ConfigError):
                raise self._last_error
            error = describe(self._last_error or "no answer")
            refused = re.search("authoriz|certificate", error, re.I)
            if refused or (not waits and self._loop.time() > deadline):
                raise Unavailable(f"cannot connect to NATS at {self._brokers[0]}: {error}")
            wait = waits.pop(0) if len(waits) > 1 else waits[0] if waits else 0.1
            if waits:
                log.warning("waiting %g s for NATS at %s: %s", wait, self._brokers[0], error)
            await asyncio.sleep(wait)
        self.tasks.spawn(self._stay_connected())

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        def on_message(subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
            deliver(Delivery(Packet(data, subject, headers, reply)))

        unsubscribe = self.listen(route.address, on_message, route.queue)
        await self.confirm(unsubscribe)
        return unsubscribe

    async def confirm(self, unsubscribe: Unsubscribe) -> None:
        """Right after `listen`: return once that is live, or undo it and raise `ConfigError`."""
        listener = self._listeners.all[-1]
        listener.is_awaited = True
        try:
            with suppress(Unavailable):  # Then it goes live with the next connection.
                await self._round_trip()
        finally:
            listener.is_awaited = False
        if (refusal := listener.refusal) is not None:
            await unsubscribe()
            raise refusal

    async def check_inbox(self) -> None:
        """Raise `ConfigError` if no answer to a request could reach us."""
        if self._answer_prefix:
            return
        try:
            await self.confirm(self._listen_for_answers())
        except ConfigError as error:
            self._answer_prefix = ""
            if not isinstance(error, Denied):
                raise
            more = 'where answers come: allow it, or set nats_options={"inbox_prefix": ...}'
            raise Denied(f"{self._inbox_prefix}.>", more, "subscribe") from None

    async def may_publish(self, subject: str, data: bytes) -> bool:
        """Find out by publishing `data`, which must do no harm."""
        key, answer = f"try {next(self._numbers)}", Later[Packet]()
        self.publish(subject, data, {})
        self._answers[key] = _Request(subject, answer, True)
        try:
            await self._round_trip()
        finally:
            self._answers.pop(key, None)
        return not isinstance(answer.value, Denied)

    def listen(self, subject: str, on_message: OnMessage, queue: str = "") -> Unsubscribe:
        """Subscribe now, and again on each new connection."""
        self._listeners.add(listener := Listener(subject, queue, on_message))

        async def unsubscribe() -> None:
            self._listeners.all.remove(listener)
            if (client := self.client) is not None:
                client.write(b"UNSUB %d\r\n" % listener.sid)
                with suppress(Unavailable):  # What is on its way here is still ours to take.
                    await self.flush()
                client.direct.pop(str(listener.sid), None)

        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        await self.submit(route, packet, False)

    def submit(self, route: Route, packet: Packet, confirm: bool) -> Awaitable[None]:
        self.publish(packet.address, packet.data, packet.headers, packet.reply_to)
        return self._flushed() if confirm or self._unconfirmed > _UNCONFIRMED_BYTES else NOTHING

    def check(self, route: Route, packet: Packet) -> None:
        if self.client is not None and (size := wire_size(packet)) > self.client.max_payload:
            raise _too_large(size, self.client.max_payload)

    def publish(
        self,
        subject: str,
        data: bytes,
        headers: dict[str, str],
        reply: str = "",
    ) -> None:
        if reply and not _PLAIN_SUBJECT.fullmatch(reply):
            SUBJECT.check(reply)
        self._write(subject, data, headers, reply)

    def _write(self, subject: str, data: bytes, headers: dict[str, str], reply: str) -> None:
        if (client := self.client) is None:
            raise self._away()
        if subject not in self._fit_subjects:
            self._check_subject(subject)
        if self._denied and subject.lower() in self._denied:
            raise Denied(subject)
        if headers:
            size = len(block := header_block(headers)) + len(data)
            line = f"HPUB {subject} {reply} {len(block)} {size}\r\n".encode()
        else:
            size, block = len(data), b""
            line = f"PUB {subject} {reply} {size}\r\n".encode()
        if size > client.max_payload:
            raise _too_large(size, client.max_payload)
        if len(line) > self._longest_line:
            if len(line) >= self._refused_line:
                detail = f"subject {subject[:80]!r} is over the server's max_control_line"
                raise InvalidMessage("invalid_subject", detail)
            self._longest_line = len(line)
        client.write(command := b"".join((line, block, data, b"\r\n")))
        self._unconfirmed += len(command)

    def _check_subject(self, subject: str) -> None:
        if not _PLAIN_SUBJECT.fullmatch(subject):  # A consumer's filter may stand in a request.
            SUBJECT.check(subject, wildcards=subject.startswith("$JS."))
        if len(self._fit_subjects) >= _FIT_SUBJECTS:
            self._fit_subjects.clear()
        self._fit_subjects.add(subject)

    def request(
        self,
        subject: str,
        data: bytes,
        headers: dict[str, str],
        timeout: float = ROUND_TRIP,
        *,
        quiet: bool = False,
    ) -> Later[Packet]:
        """The first answer, which has the Status 503 if nothing listens.

        Else `Unavailable` or `Denied`. If `quiet`, the caller deals with a denial, which is then
        neither logged nor a sign of bad health.
        """
        if not self._answer_prefix:
            self._listen_for_answers()
        inbox = f"{self._answer_prefix}{next(self._numbers)}"
        answer: Later[Packet] = Later()
        deadline = self._loop.time() + timeout
        self._answers[inbox] = _Request(subject, answer, quiet, deadline)
        try:
            self._write(subject, data, headers, inbox)
        except StagewireError as error:
            self._answers.pop(inbox).answer.resolve(error)
        if deadline < self._next_deadline:
            self._give_up_at(deadline)
        return answer

    async def flush(self) -> None:
        """One round trip confirms all that was written before it, whoever wrote it."""
        await self._flushed()

    def _flushed(self) -> Later[None]:
        return self._round_trip().then(self._unless_denied, len(self._denied))

    def _unless_denied(self, failure: Exception | None, denials: int) -> Exception | None:
        if len(self._denied) > denials:
            return failure or Unavailable(f"NATS denied a publish to {list(self._denied)[-1]}")
        return failure

    def new_name(self) -> str:
        """For this process, among the owners of a route."""
        return f"{socket.gethostname()}-{secrets.token_hex(6)}"

    def new_inbox(self) -> str:
        return f"{self._inbox_prefix}.{secrets.token_hex(11)}"

    def inbox(self, token: str) -> Route:
        return Route("nats", f"{self._inbox_prefix}.{token}.*")

    def is_inbox(self, address: str) -> bool:
        return address.startswith((_INBOX, self._inbox_prefix))

    async def healthy(self) -> bool:
        try:
            await asyncio.wait_for(self.flush(), 2)
        except (Unavailable, TimeoutError):
            return False
        return self._listeners.are_live and not self._denied

    async def close(self) -> None:
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(self.flush(), 1.5)
        await self.tasks.cancel()
        await self._disconnect()

    def _round_trip(self) -> Later[None]:
        if self.client is None:
            raise self._away()
        if not self._flushing:
            self._loop.call_soon(self._ping)
        confirmed: Later[None] = Later()
        self._flushing.append(confirmed)
        return confirmed

    def _ping(self) -> None:
        waiters, self._flushing, self._unconfirmed = self._flushing, [], 0

        def end(failure: str | None) -> None:
            timer.cancel()
            self._pings.discard(end)
            for waiter in waiters:
                waiter.resolve(Unavailable(failure) if failure else None)
            waiters.clear()  # This closure is in a cycle, which would keep each emit alive.

        timer = self._loop.call_later(ROUND_TRIP, end, "NATS does not answer")
        self._pings.add(end)
        if self.client is not None:
            self.client.ping().add_done_callback(lambda _: end(None))

    def _listen_for_answers(self) -> Unsubscribe:
        self._answer_prefix = f"{SUBJECT.check(self.new_inbox())}."
        return self.listen(f"{self._answer_prefix}*", self._on_answer)

    def _on_answer(self, subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        if (request := self._answers.pop(subject, None)) is not None:
            request.answer.resolve(Packet(data, subject, headers))

    def _give_up_at(self, deadline: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._next_deadline, self._timer = deadline, None
        if deadline < inf:
            self._timer = self._loop.call_at(deadline, self._give_up_late_requests)

    def _give_up_late_requests(self) -> None:
        now = max(self._next_deadline, self._loop.time())
        for inbox in [inbox for inbox, each in self._answers.items() if each.deadline <= now]:
            request = self._answers.pop(inbox)
            request.answer.resolve(Unavailable(f"NATS did not answer on {request.subject}"))
        deadlines = (request.deadline for request in self._answers.values())
        self._give_up_at(min((each for each in deadlines if each > now), default=inf))

    def _away(self) -> Unavailable:
        return Unavailable(f"NATS at {self._brokers[0]} is not connected")

    def _new_client(self) -> DirectClient:
        return DirectClient()

    async def _connect(self) -> bool:
        for broker in self._brokers:
            client = self._new_client()
            try:
                options = self._login.options(broker)
                async with asyncio.timeout(self.settings.connect_timeout):
                    await client.connect(str(broker), error_cb=self._on_error, **options)
                    await client.learn_limits()
                self.version = _version(client, str(broker))
            except BaseException as error:
                await client.discard()
                if isinstance(error, TypeError):
                    raise ConfigError(f"nats_options: {error}") from None
                if not isinstance(error, Exception):
                    raise
                if not isinstance(error, NoServersError):  # That one hides the cause.
                    self._last_error = error
                continue
            self.client, self._broker = client, broker
            self._denied.clear()
            self._longest_line, client.on_too_many = 0, self._on_too_many
            self._listeners.move_to(client)
            self._backoff.connected()
            return True
        return False

    async def _stay_connected(self) -> None:
        while (client := self.client) is not None:
            await client.lost.wait()
            log.warning(
                "lost NATS at %s: %s", self._broker, describe(client.last_error or "closed")
            )
            self._login.learn_from(client, self._broker)
            await self._disconnect()
            if "control line" in str(client.last_error):
                self._refused_line = self._longest_line
                self._loop.call_later(_LINE_LIMIT_LASTS, setattr, self, "_refused_line", inf)
            await self._backoff.after_a_loss()
            told = set[str]()
            while not await self._connect():
                if (why := describe(self._last_error)) not in told and len(told) < 10:
                    told.add(why)
                    log.warning("cannot reach NATS yet: %s", why)
                await self._backoff.after_a_failure()
            log.info("NATS is back")
            for callback in list(self.on_reconnect):
                callback()

    async def _disconnect(self) -> None:
        client, self.client = self.client, None
        self._listeners.move_to(None)
        self._give_up_at(inf)
        for end in list(self._pings):
            end(_LOST)
        requests, self._answers = self._answers, {}
        for waiter in (*self._flushing, *(request.answer for request in requests.values())):
            waiter.resolve(Unavailable(_LOST))
        if client is not None:
            await client.discard()

    async def _on_error(self, error: Exception) -> None:
        if not (denied := _DENIED.search(str(error))):
            self._last_error = error
            log.debug("NATS: %r", error)
            return
        verb, subject = denied[1].lower(), denied[2].lower()
        if verb == "subscription":
            for listener in self._listeners.all:
                if listener.subject.lower() == subject:
                    self._refuse(listener, Denied(listener.subject, verb="subscribe"))
        elif not self._deny_request(subject):
            log.error("%s", error)
            self._denied[subject] = None
            self._loop.call_later(_DENIAL_LASTS, self._denied.pop, subject, None)

    def _on_too_many(self, sid: int) -> None:
        for listener in self._listeners.all:
            if listener.sid == sid:
                text = f"NATS refused a subscription to {listener.subject}"
                self._refuse(listener, ConfigError(f"{text}: it is over max_subscriptions"))

    def _refuse(self, listener: Listener, refusal: ConfigError) -> None:
        self._listeners.refuse(listener, refusal)
        if listener.on_message == self._on_answer:  # No answer can come.
            while self._answers:
                self._answers.popitem()[1].answer.resolve(refusal)

    def _deny_request(self, subject: str) -> bool:
        """Fail the oldest request on that subject. Returns whether it was a quiet one."""
        for inbox, request in self._answers.items():
            # A server names the subject without its own domain, and as an account maps it.
            asked = request.subject.lower()
            is_mapped = asked.startswith("$js.api.") and subject.endswith(f".{asked[1:]}")
            if is_mapped or subject in (asked, _DOMAIN.sub("", asked)):
                self._answers.pop(inbox).answer.resolve(Denied(request.subject))
                return request.quiet
        return False


def wire_size(packet: Packet) -> int:
    """Raises `InvalidMessage` for a header that cannot be sent."""
    if len(headers := packet.headers) == 1:
        only = headers.get(ID_HEADER)
        if type(only) is str and only.isascii() and only.isprintable():
            return len(packet.data) + len(only) + _AROUND_AN_ID
    return len(packet.data) + (len(header_block(headers)) if headers else 0)


def _version(client: DirectClient, url: str) -> tuple[int, ...]:
    said = client.server_version
    version = tuple(map(int, re.findall(r"\d+", said)[:3]))
    if version and version < OLDEST_SERVER:
        oldest = ".".join(map(str, OLDEST_SERVER))
        raise ConfigError(f"{url} is nats-server {said}, and Stagewire needs {oldest} or later")
    return version


def _too_large(size: int, limit: int) -> InvalidMessage:
    detail = f"{size} bytes with headers, and the broker's max_payload is {limit}"
    return InvalidMessage("too_large", detail)


@lru_cache(256)
def _header_form(*names: object) -> tuple[str, ...]:
    """The parts of a block of headers, with every second one left for a value."""
    parts = ["NATS/1.0"]
    for name in names:
        if not (isinstance(name, str) and name != STATUS_HEADER and _HEADER_NAME.fullmatch(name)):
            raise InvalidMessage("invalid_header", f"{name!r:.60} is a reserved or unfit name")
        parts[-1:] = "".join((parts[-1], "\r\n", name, ": ")), "", ""
    return (*parts[:-1], parts[-1] + "\r\n\r\n")


def header_block(headers: dict[str, str]) -> bytes:
    if len(headers) == 1 and type(only := headers.get(ID_HEADER)) is str and only.isprintable():
        return f"{ID_FIRST}{only}\r\n\r\n".encode()
    parts = list(_header_form(*headers))
    parts[1::2] = values = headers.values()
    try:
        if "".join(values).isprintable():
            return "".join(parts).encode()
    except TypeError:
        pass
    odd = next(n for n, v in headers.items() if not (isinstance(v, str) and v.isprintable()))
    raise InvalidMessage("invalid_header", f"the value of {odd!r:.60} is not one line of text")
