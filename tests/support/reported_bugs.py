"""Twenty small services, each with a bug of a sort that a public report describes.

`REPORTED[name](mended)` gives the apps. A docstring tells the harm, and names the report on GitHub.
"""

import asyncio
from collections import defaultdict
from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream

REPORTED = {}


def reported(make):
    REPORTED[make.__name__] = make
    return make


def streamed(kind, payload_type, **options):
    return Behavior(kind, payload_type, emit=[JetStream(kind.replace(":", "."))], **options)


async def round_trip():
    await asyncio.sleep(0.002)


class Table:
    """A store across the network."""

    def __init__(self):
        self.rows = {}

    async def get(self, key, default=None):
        await round_trip()
        return self.rows.get(key, default)

    async def put(self, key, value):
        await round_trip()
        self.rows[key] = value

    async def put_if_absent(self, key, value):
        await round_trip()
        return self.rows.setdefault(key, value) == value

    async def delete(self, key):
        await round_trip()
        self.rows.pop(key, None)


class Mailer:
    """A provider that sends one mail for each key, and any number with no key."""

    def __init__(self):
        self.sent, self.keys = [], set()

    async def send(self, to, text, key=None):
        await round_trip()
        if key is None or key not in self.keys:
            self.sent.append((to, text))
            self.keys.add(key)
        await round_trip()


@reported
def login_codes(mended):
    """The mail left but its answer timed out, so the retry mails again. Devlaner/devlane#374"""

    class Login(Struct):
        email: str

    asked, mailer = streamed("login:asked", Login), Mailer()
    app = Runtime("login", [asked])

    @app.on(asked)
    async def mail_link(message):
        await mailer.send(message.payload.email, "Your link", message.id if mended else None)

    return [app]


@reported
def wallet(mended):
    """A payment that comes again credits the driver twice. KanishJebaMathewM/Truxify#11218"""

    class Payment(Struct):
        driver: str
        cents: Annotated[int, Meta(gt=0)]

    paid, balances, credited = streamed("payment:confirmed", Payment), defaultdict(int), set()
    app = Runtime("wallet", [paid])

    @app.on(paid)
    async def credit(message):
        if mended and message.id in credited:
            return
        balances[message.payload.driver] += message.payload.cents
        credited.add(message.id)

    return [app]


@reported
def transcripts(mended):
    """An event is marked done before it is saved, so a retry skips it. lobehub/lobehub#14444"""

    class Chunk(Struct):
        chat: int
        text: str

    streamed_chunk, saved, done = streamed("chat:chunk", Chunk), Table(), set()
    app = Runtime("transcripts", [streamed_chunk])

    @app.on(streamed_chunk)
    async def save(message):
        if message.id in done:
            return
        if not mended:
            done.add(message.id)
        await saved.put((message.payload.chat, message.id), message.payload.text)
        done.add(message.id)

    return [app]


@reported
def shipping(mended):
    """A retry finds the row, and never sends what follows. Particular/docs.particular.net#4795"""

    class Order(Struct):
        number: int

    placed, ship, orders = streamed("order:placed", Order), streamed("order:ship", Order), Table()
    app = Runtime("sales", [placed, ship])

    @app.on(placed)
    async def accept(message):
        if await orders.get(message.id) is None:
            await orders.put(message.id, message.payload.number)
        elif not mended:
            return
        await app.emit(ship, message.payload, id=message.id)

    return [app]


@reported
def plans(mended):
    """The retry of an old change overwrites a newer one. onetimesecret/onetimesecret#3692"""

    class Change(Struct):
        account: str
        plan: Literal["free", "team", "business"]

    key = (lambda change: change.account) if mended else None
    changed, accounts = streamed("plan:changed", Change, ordering_key=key), Table()
    app = Runtime("billing", [changed])

    @app.on(changed)
    async def apply(message):
        await accounts.put(message.payload.account, message.payload.plan)

    return [app]


@reported
def donations(mended):
    """An order's update comes before the order, and is ignored. Shopify/shopify-app-js#603"""

    class Created(Struct):
        order_id: int

    class Paid(Struct):
        order_id: int

    created, paid, gifts = streamed("gift:created", Created), streamed("gift:paid", Paid), {}
    app = Runtime("donations", [created, paid])

    @app.on(created)
    async def open_gift(message):
        gifts.setdefault(message.payload.order_id, "open")

    @app.on(paid)
    async def close_gift(message):
        if mended or message.payload.order_id in gifts:
            gifts[message.payload.order_id] = "paid"

    return [app]


@reported
def reminders(mended):
    """A booking that was cancelled still gets its reminder. calcom/cal.diy#7232"""

    class Booking(Struct):
        uid: str

    booked, cancelled = streamed("booking:made", Booking), streamed("booking:cancelled", Booking)
    due, mailer, bookings = streamed("booking:due", Booking), Mailer(), {}
    app = Runtime("calendar", [booked, cancelled, due], data_dir="var")

    @app.on(booked, atomic=True)
    async def schedule(message):
        if mended:
            bookings.setdefault(message.payload.uid, "on")
        else:
            bookings[message.payload.uid] = "on"
        await app.emit(due, message.payload, delay=3600)

    @app.on(cancelled)
    async def cancel(message):
        bookings[message.payload.uid] = "off"

    @app.on(due)
    async def remind(message):
        if bookings.get(message.payload.uid) == "on":
            await mailer.send(message.payload.uid, "See you soon", message.id)

    return [app]


@reported
def clicks(mended):
    """One failure repeats a batch, and its first rows. confluentinc/parallel-consumer#887"""

    class Click(Struct):
        page: str

    clicked, rows = streamed("page:clicked", Click), []
    app = Runtime("clicks", [clicked])

    async def insert(id, page):
        await round_trip()
        if not (mended and (id, page) in rows):
            rows.append((id, page))

    @app.on(clicked, batch=50)
    async def store(messages):
        for message in messages:
            await insert(message.id, message.payload.page)

    return [app]


@reported
def feedback(mended):
    """After a partial failure all items are queued again.

    aws-samples/sample-voice-of-customer-datalake#304
    """

    class Upload(Struct):
        comments: list[str]

    uploaded, item = streamed("feedback:uploaded", Upload), streamed("feedback:item", str)
    app = Runtime("feedback", [uploaded, item])

    @app.on(uploaded, atomic=mended)
    async def split(message):
        for comment in message.payload.comments:
            await app.emit(item, comment)

    return [app]


@reported
def reports(mended):
    """A worker dies with a job locked, and nobody runs it. schmittjoh/JMSJobQueueBundle#258"""

    class Job(Struct):
        report: int

    queued, locks, files = streamed("report:queued", Job), Table(), Table()
    app = Runtime("reports", [queued])

    @app.on(queued)
    async def build(message):
        if await locks.get(message.id) and not mended:
            return
        try:
            await locks.put(message.id, "running")
            await files.put(message.payload.report, "pdf")
        finally:
            await locks.delete(message.id)

    return [app]


@reported
def exports(mended):
    """A job that raises keeps its lock for ever. zoolutions/sidekiq-unique-jobs#339"""

    class Export(Struct):
        team: str

    asked, files, one_at_a_time = streamed("export:asked", Export), Table(), asyncio.Lock()
    app = Runtime("exports", [asked])

    @app.on(asked)
    async def export(message):
        if mended:
            async with one_at_a_time:
                await files.put(message.payload.team, "csv")
        else:
            await one_at_a_time.acquire()
            await files.put(message.payload.team, "csv")
            one_at_a_time.release()

    return [app]


@reported
def policies(mended):
    """A handler announces the very event that it handles. muoncore/newton#44"""

    class Policy(Struct):
        name: str
        scope: Literal["company", "team"]

    changed, known = streamed("policy:changed", Policy), set()
    app = Runtime("policies", [changed])

    @app.on(changed, atomic=True)
    async def pass_down(message):
        known.add((message.payload.name, message.payload.scope))
        if message.payload.scope == "company" or not mended:
            await app.emit(changed, Policy(message.payload.name, "team"))

    return [app]


@reported
def cluster(mended):
    """Two nodes reflect each other's notices for ever. planetfederal/geoserver-exts#30"""

    class Edit(Struct):
        layer: str

    class Notice(Struct):
        layer: str
        origin: str

    notice = streamed("layer:notice", Notice)

    def node(name):
        edited, stale = streamed(f"{name}:edited", Edit), set()
        app = Runtime(name, [edited, notice])

        async def reload(layer, *, tell):
            stale.add(layer)
            if tell:
                await app.emit(notice, Notice(layer, name))

        @app.on(edited, atomic=True)
        async def on_edit(message):
            await reload(message.payload.layer, tell=True)

        @app.on(notice, atomic=True)
        async def on_notice(message):
            if message.payload.origin != name:
                await reload(message.payload.layer, tell=not mended)

        return app

    return [node("east"), node("west")]


@reported
def unread(mended):
    """A mention and a like race for one user's unread list. FreeFeed/freefeed-server#265"""

    class Mention(Struct):
        user: str
        post: int

    class Like(Struct):
        user: str
        comment: int

    mentioned, liked = streamed("user:mentioned", Mention), streamed("user:liked", Like)
    app, inboxes, turn = Runtime("feed", [mentioned, liked]), Table(), asyncio.Lock()

    async def add(user, event):
        await inboxes.put(user, await inboxes.get(user, frozenset()) | {event})

    async def notify(message):
        if mended:
            async with turn:
                await add(message.payload.user, message.id)
        else:
            await add(message.payload.user, message.id)

    app.on(mentioned)(notify)
    app.on(liked)(notify)
    return [app]


@reported
def tracker(mended):
    """What is added to a buffer while it is sent is cleared unsent. cursorinsight/ci-trap-web#10"""

    class Move(Struct):
        x: int
        y: int

    moved, buffer, collected = streamed("mouse:moved", Move, concurrency=8), {}, {}
    app = Runtime("tracker", [moved])

    async def upload(moves):
        await round_trip()
        collected.update(moves)

    @app.on(moved)
    async def track(message):
        buffer[message.id] = message.payload
        if len(buffer) == 1 or mended:
            await upload(sending := dict(buffer))
            for id in sending if mended else list(buffer):
                buffer.pop(id, None)

    return [app]


@reported
def alarms(mended):
    """A time with no zone is compared with one that has.

    SAIC-iSmart-API/saic-python-mqtt-gateway#433
    """

    class Alarm(Struct):
        car: str
        at: datetime

    raised, recent = streamed("car:alarm", Alarm), set()
    app = Runtime("gateway", [raised])

    @app.on(raised)
    async def note(message):
        at = message.payload.at
        if mended and at.tzinfo is None:
            at = at.replace(tzinfo=UTC)
        if at > datetime(2025, 1, 1, tzinfo=UTC):
            recent.add(message.payload.car)

    return [app]


@reported
def quality(mended):
    """A window with no valid message divides by zero. getsentry/arroyo#291"""

    class Window(Struct):
        valid: Annotated[int, Meta(ge=0)]
        invalid: Annotated[int, Meta(ge=0)]

    closed, ratios = streamed("window:closed", Window), {}
    app = Runtime("quality", [closed])

    @app.on(closed)
    async def rate(message):
        window = message.payload
        ratios[message.id] = window.invalid / (max(1, window.valid) if mended else window.valid)

    return [app]


@reported
def resends(mended):
    """A second resend has the key of the first, and does nothing. hookdeck/outpost#670"""

    class Resend(Struct):
        event: str
        destination: str

    asked, hooks = streamed("event:resend", Resend), Mailer()
    app = Runtime("outpost", [asked])

    @app.on(asked)
    async def resend(message):
        event, destination = message.payload.event, message.payload.destination
        await hooks.send(destination, event, message.id if mended else (event, destination))

    return [app]


@reported
def dialogs(mended):
    """An event that finds the worker taken is neither run nor put back. chsami/Microbot#1724"""

    class Dialog(Struct):
        name: str

    opened, closed = streamed("dialog:opened", Dialog, concurrency=4), Table()
    app, worker = Runtime("bot", [opened]), asyncio.Lock()

    @app.on(opened)
    async def dismiss(message):
        if worker.locked() and not mended:
            return
        async with worker:
            await closed.put(message.payload.name, True)

    return [app]


@reported
def cancellations(mended):
    """A failure to cancel a mail is swallowed, so it is still sent. calcom/cal.diy#7232"""

    class Cancellation(Struct):
        mail: int

    asked, provider = streamed("mail:cancel", Cancellation), Table()
    app = Runtime("workflows", [asked])

    @app.on(asked)
    async def cancel(message):
        try:
            await provider.put(message.payload.mail, "cancelled")
        except Exception:
            if mended:
                raise

    return [app]
