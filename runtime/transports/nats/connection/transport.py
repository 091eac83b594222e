"""Core NATS. Each connection is a new client, so that no fault ends reconnecting for good."""

import asyncio
import logging
import re
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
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
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import (
    STATUS_HEADER,
    Deliver,
    Delivery,
    Transport,
    Unsubscribe,
)
from stagewire.runtime.transports.nats.connection.client import DirectClient
from stagewire.runtime.transports.nats.connection.login import Login
from stagewire.runtime.transports.nats.connection.parser import OnMessage
from stagewire.stages.addresses import SUBJECT
from stagewire.stages.transport import NATSStage

log = logging.getLogger("stagewire")

ROUND_TRIP = 5.0
OLDEST_SERVER = (2, 10)
_RECONNECT_WAITS = (0.05, 0.1, 0.25, 0.5, 1.0)
_UNCONFIRMED_BYTES = 256 << 10  # A sender this far ahead of the server waits for it.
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


@dataclass(eq=False)
class _Listener:
    subject: str
    queue: str
    on_message: OnMessage
    sid: int = 0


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
        self._trying: list[str] = []  # subscriptions that `confirm` is waiting for
        self._listeners: list[_Listener] = []
        self.tasks = Tasks()
        self._last_error: BaseException | None = None
        self._denied: dict[tuple[str, str], None] = {}
        self._unconfirmed = 0
        self._flushing: list[Later[None]] = []  # these wait for the next ping
        self._pings: set[Callable[[str | None], None]] = set()
        self._answers: dict[str, _Request] = {}
        self._answer_prefix = ""
        self._numbers = count()
        self._next_deadline = inf  # One timer serves all requests.
        self._timer: asyncio.TimerHandle | None = None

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
        await self.confirm(route.address, unsubscribe)
        return unsubscribe

    async def confirm(self, subject: str, unsubscribe: Unsubscribe) -> None:
        """Right after `listen`: return once that is live, or undo it and raise `Denied`."""
        self._trying.append(name := subject.lower())
        try:
            with suppress(Unavailable):  # Then it goes live with the next connection.
                await self._round_trip()
        finally:
            if allowed := name in self._trying:
                self._trying.remove(name)
        if not allowed:
            await unsubscribe()
            raise Denied(subject, verb="subscribe")

    async def check_inbox(self) -> None:
        """Raise `Denied` if no answer to a request could reach us."""
        unsubscribe = self.listen(inbox := f"{self.new_inbox()}.*", lambda *_: None)
        try:
            await self.confirm(inbox, unsubscribe)
        except Denied:
            more = 'where answers come: allow it, or set nats_options={"inbox_prefix": ...}'
            raise Denied(f"{self._inbox_prefix}.>", more, "subscribe") from None
        await unsubscribe()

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
        listener = _Listener(subject, queue, on_message)
        self._listeners.append(listener)
        if self.client is not None:
            listener.sid = self.client.listen(subject, queue, on_message)

        async def unsubscribe() -> None:
            self._listeners.remove(listener)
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
        wildcards: bool = False,
    ) -> None:
        if (client := self.client) is None:
            raise self._away()
        if not _PLAIN_SUBJECT.fullmatch(subject):
            SUBJECT.check(subject, wildcards=wildcards)
        if reply and reply not in self._answers and not _PLAIN_SUBJECT.fullmatch(reply):
            SUBJECT.check(reply, wildcards=wildcards)
        if self._denied and ("publish", subject.lower()) in self._denied:
            raise Denied(subject)
        block = header_block(headers) if headers else b""
        size = len(block) + len(data)
        if size > client.max_payload:
            raise _too_large(size, client.max_payload)
        line = (
            f"HPUB {subject} {reply} {len(block)} {size}"
            if block
            else f"PUB {subject} {reply} {size}"
        )
        client.write(b"%b\r\n%b%b\r\n" % (line.encode(), block, data))
        self._unconfirmed += size + len(line)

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
            SUBJECT.check(prefix := self.new_inbox(), wildcards=False)
            self._answer_prefix = f"{prefix}."
            self.listen(f"{self._answer_prefix}*", self._on_answer)
        inbox = f"{self._answer_prefix}{next(self._numbers)}"
        answer: Later[Packet] = Later()
        deadline = self._loop.time() + timeout
        self._answers[inbox] = _Request(subject, answer, quiet, deadline)
        try:
            self.publish(subject, data, headers, inbox, subject.startswith("$JS."))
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
        if len(self._denied) > denials and (denied := list(self._denied)[-1])[0] == "publish":
            return failure or Unavailable(f"NATS denied a publish to {denied[1]}")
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
        return not self._denied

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

        timer = self._loop.call_later(ROUND_TRIP, end, "NATS does not answer")
        self._pings.add(end)
        if self.client is not None:
            self.client.ping().add_done_callback(lambda _: end(None))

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
                self.version = _version(client, str(broker))
            except BaseException as error:
                await _discard(client)
                if isinstance(error, TypeError):
                    raise ConfigError(f"nats_options: {error}") from None
                if not isinstance(error, Exception):
                    raise
                if not isinstance(error, NoServersError):  # That one hides the cause.
                    self._last_error = error
                continue
            self.client, self._broker = client, broker
            self._denied.clear()
            for listener in self._listeners:
                listener.sid = client.listen(listener.subject, listener.queue, listener.on_message)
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
            told = set[str]()
            for tries in count():
                if await self._connect():
                    break
                if (why := describe(self._last_error)) not in told and len(told) < 10:
                    told.add(why)
                    log.warning("cannot reach NATS yet: %s", why)
                await asyncio.sleep(_RECONNECT_WAITS[min(tries, len(_RECONNECT_WAITS) - 1)])
            log.info("NATS is back")
            for callback in list(self.on_reconnect):
                callback()

    async def _disconnect(self) -> None:
        client, self.client = self.client, None
        self._give_up_at(inf)
        for end in list(self._pings):
            end(_LOST)
        requests, self._answers = self._answers, {}
        for waiter in (*self._flushing, *(request.answer for request in requests.values())):
            waiter.resolve(Unavailable(_LOST))
        if client is not None:
            await _discard(client)

    async def _on_error(self, error: Exception) -> None:
        if not (denied := _DENIED.search(str(error))):
            self._last_error = error
            log.debug("NATS: %r", error)
            return
        what = verb, subject = denied[1].lower(), denied[2].lower()
        if verb == "subscription" and subject in self._trying:
            self._trying.remove(subject)
        elif not (verb == "publish" and self._deny_request(subject)):
            log.error("%s", error)
            self._denied[what] = None
            if verb == "publish":
                self._loop.call_later(_DENIAL_LASTS, self._denied.pop, what, None)

    def _deny_request(self, subject: str) -> bool:
        """Fail the oldest request on that subject. Returns whether it was a quiet one."""
        for inbox, request in self._answers.items():
            # A server names the subject without its own domain.
            asked = request.subject.lower()
            if subject in (asked, _DOMAIN.sub("", asked)):
                self._answers.pop(inbox).answer.resolve(Denied(request.subject))
                return request.quiet
        return False


def wire_size(packet: Packet) -> int:
    return len(packet.data) + (len(header_block(packet.headers)) if packet.headers else 0)


def _version(client: DirectClient, url: str) -> tuple[int, ...]:
    said = str(client._server_info.get("version", ""))
    version = tuple(map(int, re.findall(r"\d+", said)[:3]))
    if version and version < OLDEST_SERVER:
        oldest = ".".join(map(str, OLDEST_SERVER))
        raise ConfigError(f"{url} is nats-server {said}, and Stagewire needs {oldest} or later")
    return version


def _too_large(size: int, limit: int) -> InvalidMessage:
    detail = f"{size} bytes with headers, and the broker's max_payload is {limit}"
    return InvalidMessage("too_large", detail)


async def _discard(client: DirectClient) -> None:
    with suppress(Exception):
        await asyncio.wait_for(client.close(), 1)
    if client._transport is not None:
        with suppress(Exception):
            client._transport.close()  # type: ignore[no-untyped-call]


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
    parts = list(_header_form(*headers))
    parts[1::2] = values = headers.values()
    try:
        if "".join(values).isprintable():
            return "".join(parts).encode()
    except TypeError:
        pass
    odd = next(n for n, v in headers.items() if not (isinstance(v, str) and v.isprintable()))
    raise InvalidMessage("invalid_header", f"the value of {odd!r:.60} is not one line of text")
