"""What must be handled, how often and in what order. It reads a diary, an entry at a time.

Every order is owed until an event excuses it, and is handled once unless an event allows a
repeat. Each such allowance is a line of docs/delivery.md.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf

from life.shape import TICK, Script

NOTICES_A_STEP = 61  # seconds, at most, for an idle app on the test network


@dataclass
class Order:
    number: int
    script: Script
    version: int
    state: str = "new"  # then "running", "failed", "waiting", "done", "dead" or "given up"
    owed: bool = True
    in_line: bool = True  # One that is delayed or given up has lost its place.
    left: bool = False  # the shop
    arrived: bool = False
    on_disk: bool = False  # if the office has one
    parked: bool = False
    settled: bool = False  # It has ended, and all marks and acks have had time to land.
    disturbed: bool = False  # by a stop, a crash or an outage
    echo: bool = False  # A second copy may be under way.
    forgotten: bool = False  # Dedupe may not know that copy.
    unheard: bool = False  # A crash may have hidden that it was given up.
    replayed: bool = False
    ids: set = field(default_factory=set)
    tries: int = 0  # since it was emitted or replayed
    recounted: bool = False  # The count of its tries ended with an office that had no disk.
    failures: int = 0  # that await their outcome
    failed_at: float = 0
    killed: int = 0  # crashes during its handler
    done: bool = False
    receipts: Counter = field(default_factory=Counter)
    receipts_owed: bool = True
    due_at: float = 0  # 0 if it has no delay, or if nobody can know the time any more
    had_first: bool = False  # Its first handler has succeeded.

    @property
    def holds_key(self):
        return self.state == "dead"

    @property
    def ended(self):
        return self.state in ("done", "dead", "given up")


class Model:
    def __init__(self, shape, *, durable, slack):
        """`durable`: the broker keeps orders until they are acked. `slack`: how late a retry is."""
        self.shape, self.durable, self.slack = shape, durable, slack
        self.orders = []
        self.handled = []  # their numbers, as each handler succeeded
        self.up, self.cut = set(), set()
        self.versions = {}
        self.trusted = self.replaying = False
        self.began_at = 0  # the latest handler
        self.open = False  # the office's lifespan
        self.goodbyes_owed = 0
        self.ticks = 0  # in this run of the office
        self.tick_due_at = None  # unknown before the first tick of a run
        self.stepped_at = -inf  # the clock
        self.ready_at = 0  # the office
        self._read = 0

    def follow(self, diary):
        for entry in diary.read()[self._read :]:
            self._read += 1
            facts = dict(entry)
            event, self.now = facts.pop("event"), facts.pop("at")
            if event != "emit" and (number := facts.pop("number", None)) is not None:
                facts["order"] = self.orders[number]
            getattr(self, f"on_{event}")(**facts)

    def missing(self):
        """What has yet to happen, once all is mended and each dead letter is replayed."""
        wanted = []
        for order in self.orders:
            if order.owed and not order.done and order.state != "given up":
                wanted.append(f"order {order.number} is never handled")
            elif order.done and order.receipts_owed and len(order.receipts) < order.script.emits:
                wanted.append(f"a receipt of order {order.number} never arrives")
        return wanted

    # What the life does.

    def on_start(self, who, version):
        self.up.add(who)
        self.versions[who] = version
        for order in self._unsettled() if who == "office" else ():
            self._park_if_unreadable(order)

    def on_ready(self, who):
        self.cut.discard(f"{who} is away")
        if who == "office":
            self.ready_at = self.now

    def on_ending(self, who):
        self.cut.add(f"{who} is away")
        for order in self._unsettled():
            order.disturbed = True

    def on_end(self, who, crash):
        self.up.discard(who)
        if who == "office":
            assert crash or not (self.open or self.goodbyes_owed), "the lifespan is not left"
            self.open, self.goodbyes_owed, self.ticks, self.tick_due_at = False, 0, 0, None
        for order in self.orders:
            order.echo |= crash and not order.settled
            if who == "shop" and crash and self.now < self.stepped_at + NOTICES_A_STEP:
                order.due_at = 0
            if who == "office":
                self._office_ends(order, crash)
            elif not (order.left or self.shape.data_dir):
                order.owed = False

    def on_cut(self, who):
        self.cut.update(who)
        for order in self._unsettled():
            order.disturbed = order.echo = True
            if "office" in who and order.left and not (self.durable or order.arrived):
                order.owed = False

    def on_healed(self):
        self.cut -= {"shop", "office"}

    def on_trust(self):
        self.trusted = True

    def on_replay(self):
        self.replaying = True
        for order in self.orders:
            order.replayed |= order.state in ("dead", "failed") or order.unheard

    def on_replayed(self):
        self.on_replay()
        self.replaying = False

    def on_prune(self, who):
        """It must change nothing."""

    def on_clock_step(self, seconds):
        """Nor must this, but a shop that is away takes a step forward for time that passed."""
        self.stepped_at = self.now
        # Hosts with no disk share only the wall clock, so their delays follow it.
        for order in self.orders if "shop" not in self.up or not self.shape.data_dir else ():
            if order.script.delay and not (order.left or self.shape.data_dir):
                order.owed &= seconds > 0
            order.due_at = 0

    def on_emit(self, number, script):
        order = Order(number, Script(**script), self.versions["shop"])
        order.disturbed = bool(self.cut)
        order.echo = bool(self.cut & {"shop", "office"})
        if order.script.delay:
            order.due_at, order.in_line = self.now + order.script.delay, False
        self.orders.append(order)
        self._park_if_unreadable(order)

    def on_landed(self):
        """Whatever was on the wire has arrived."""
        for order in self.orders:
            order.arrived |= order.left and self._listening

    def on_quiet(self, exact):
        """Whatever could run has run. If that is `exact`, nothing may wait without a cause."""
        if exact and self.shape.ticks and "office" in self.up:
            due_at = self.tick_due_at or self.ready_at + TICK
            assert self.now < due_at + self.slack, "a tick is late"
        for order in self.orders if exact else ():
            late = order.due_at and self.now > order.due_at + self.slack
            assert not late or order.left or order.disturbed, f"order {order.number} leaves late"
        for order in self._unsettled() if self._listening else ():
            order.on_disk |= order.arrived and self.shape.stored
            order.settled = order.state in ("done", "given up") and not self.cut
            if exact and order.state == "new" and order.arrived and order.owed:
                assert self._may_wait(order), f"order {order.number} is held up by nothing"

    # What the apps do.

    def on_opened(self):
        self.open = True

    def on_closed(self):
        self.open = False
        self.goodbyes_owed += 1

    def on_said_goodbye(self):
        self.goodbyes_owed -= 1

    def on_tick(self):
        self._check_lifespan()
        # The first of a run may be a missed one, which the next follows sooner.
        assert self.ticks < 2 or self.now > self.tick_due_at - self.slack, "a tick is early"
        self.ticks, self.tick_due_at = self.ticks + 1, self.now + TICK

    def on_first(self, order):
        self._check_lifespan()
        again = order.had_first and not (order.echo or order.recounted)
        assert not again, f"the first handler of order {order.number} runs again"
        order.had_first = order.left = order.arrived = True

    def on_batch(self, numbers):
        assert 0 < len(numbers) <= self.shape.batch, f"the batch {numbers} has the wrong size"
        keys = {self.orders[number].script.key for number in numbers}
        assert not self.shape.keyed or len(keys) == len(numbers), f"{numbers} share a key"

    def on_emit_outcome(self, status, reason, order):
        assert self.now > order.due_at - 0.01, f"order {order.number} leaves before it is due"
        if status == "ok":
            if not (order.left or self.durable or self._listening):
                order.owed = False
            order.left = True
            return
        assert status != "dropped" or order.echo, f"order {order.number} is dropped: {reason}"
        if status == "dead_lettered":
            assert self.shape.strategy == "queue", f"an outage used up order {order.number}"
            order.in_line = False
        elif status == "failed":
            assert self.shape.strategy == "log", f"the shop gives up order {order.number}"
            order.owed = order.in_line = False

    def on_began(self, order, id):
        name = f"order {order.number}"
        self._check_lifespan()
        assert order.had_first or not self.shape.named, f"{name} skips its first handler"
        assert self._readable(order), f"{name} is handled before its sender or version is known"
        running = [other for other in self.orders if other.state == "running"]
        assert len(running) < self.shape.concurrency, f"{name} is one handler too many"
        assert not any(self._same_key(order, other) for other in running), f"{name} overlaps"
        if order.ids and id not in order.ids:
            # A copy has a new ID if the wire carries none, or if the outbox stamped it anew.
            restamped = self.shape.signed and not self.shape.stored_on_emit
            assert order.echo and (restamped or not self.shape.has_ids), f"{name} changes its ID"
            order.forgotten = True
        if order.done:
            assert order.echo and order.forgotten, f"{name} is handled again"
        elif order.state == "dead" and order.replayed:
            order.tries = 0
        elif order.ended:
            assert order.echo, f"{name} runs after it was given up"
        elif order.state == "waiting" and not order.disturbed:
            self._check_wait(order)
        if order.in_line and not order.done:
            self._check_turn(order)
        order.ids.add(id)
        order.state, order.unheard, order.replayed = "running", False, False
        order.left = order.arrived = True
        order.on_disk |= self.shape.stored
        order.tries += 1
        assert order.tries < 50, f"{name} runs without end"
        self.began_at = self.now

    def on_failed(self, order):
        self._check_lifespan()
        order.state, order.failed_at = "failed", self.now
        order.failures += 1

    def on_done(self, order):
        self._check_lifespan()
        order.state, order.done = "done", True
        self.handled.append(order.number)

    def on_receive_outcome(self, status, reason, order=None):
        if order is None or status == "dropped" or reason in ("rate_limited", "Unavailable"):
            return  # A wrong drop shows as an order that is missing.
        name, shape = f"order {order.number}", self.shape
        if status == "ok":
            assert order.done, f"{name} counts as ok, though its handler failed"
            return
        if reason == "WorkerDied":
            assert order.killed >= 2, f"{name} is blamed for crashes that it was only near"
        else:
            assert order.failures, f"{name} fails with {reason}, and its handler did not"
            order.failures -= 1
            if order.state != "failed":
                return  # A copy of it has begun meanwhile.
            # An invalid emit would be invalid again.
            spent = order.tries >= shape.attempts or (shape.atomic and order.script.bad_emit)
            excused = order.echo or (order.recounted and status == "retrying")
            assert excused or spent == (status != "retrying"), f"{name}: {order.tries} tries"
        if status == "retrying":
            order.state, order.on_disk = "waiting", True
            return
        assert (status == "failed") == (shape.strategy == "log"), f"{name} ends as {status}"
        order.state = "given up" if status == "failed" else "dead"
        order.in_line &= status != "failed" and shape.keyed
        order.on_disk = True
        order.replayed |= self.replaying

    def on_receipt(self, order, line):
        order.receipts[line] += 1
        if self.shape.atomic:
            name = f"a receipt of order {order.number}"
            assert order.done, f"{name} leaves, though its atomic handler failed"
            assert order.receipts[line] <= len(order.ids), f"{name} takes effect twice"

    # The rules.

    def _office_ends(self, order, crash):
        shape = self.shape
        if order.ids:
            remembers = shape.stored and shape.data_dir
            order.forgotten |= not remembers or (crash and not order.settled)
        if not shape.data_dir:
            order.receipts_owed &= not order.ids
            order.recounted |= bool(order.ids)
            # Its ledger ends with it.
            if order.state == "dead" or order.parked or (order.ids and not order.in_line):
                order.owed = False
        if order.left and not self.durable:
            kept = order.on_disk if crash else order.arrived
            order.owed &= shape.data_dir and kept
        if not crash and order.state == "running":  # It was cut short.
            order.state, order.tries = "waiting", order.tries - 1
        if crash and order.state in ("running", "failed"):
            order.killed += 1
            order.unheard = order.state == "failed"
            order.state = "waiting"
            if order.unheard and (shape.strategy == "log" or not shape.data_dir):
                order.owed = False
            order.in_line &= not order.unheard

    def _park_if_unreadable(self, order):
        if "office" in self.up and not self._readable(order):
            order.parked = True
            order.owed &= self.durable or self.shape.stored

    def _check_lifespan(self):
        assert self.open or not self.shape.lifespan, "a handler runs outside the lifespan"

    def _check_turn(self, order):
        for earlier in self.orders[: order.number]:
            if not (earlier.owed and earlier.in_line) or earlier.done:
                continue
            overtakes = f"order {order.number} overtakes order {earlier.number}"
            assert not self._same_key(order, earlier), f"{overtakes} of its key"
            if not (self.shape.keyed or self.shape.rate_limited or earlier.disturbed):
                # Threads or batches that are started in order need not begin in order.
                racing = self.shape.concurrency > 1 and (
                    self.shape.plain_handler or self.shape.batch
                )
                assert earlier.ids or racing, overtakes

    def _check_wait(self, order):
        waited, backoff = self.now - order.failed_at, self.shape.backoff
        most = inf if self.shape.rate_limited else backoff + self.slack
        assert backoff - 0.01 <= waited <= most, f"order {order.number} waits {waited:g} s"

    def _may_wait(self, order):
        if self.shape.rate_limited or not self._readable(order):
            return True
        others = (other for other in self.orders if other is not order)
        holders = (other for other in others if other.ids and (other.holds_key or not other.ended))
        return any(self._same_key(order, other) for other in holders)

    def _same_key(self, one, other):
        return self.shape.keyed and one.script.key == other.script.key

    def _readable(self, order):
        known = self.trusted or not self.shape.signed
        return known and order.version <= self.versions["office"]

    def _unsettled(self):
        return [order for order in self.orders if not order.settled]

    @property
    def _listening(self):
        return "office" in self.up and not self.cut & {"office", "office is away"}
