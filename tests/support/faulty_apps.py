"""Behaviors with one bug each, and their mended twins. Then some that only look suspicious.

Each function makes the behavior anew: with its bug, or mended.
"""

import asyncio
import random
import time
import uuid
from collections import Counter, OrderedDict, deque
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta
from pydantic import AwareDatetime, BaseModel, Field

from stagewire import Behavior, Continue, Drop, Role
from stagewire.behaviors import (
    NATS,
    CircuitBreaker,
    ContentKeyDedupe,
    DefaultStore,
    ErrorRetry,
    JetStream,
    Plain,
    RateLimit,
    Timeout,
)

BUGS, SOUND = {}, {}


def bug(stage, law):
    return lambda make: BUGS.setdefault(make.__name__, (make, stage, law))


def sound(make):
    return SOUND.setdefault(make.__name__, make)


@dataclass
class Order:
    ref: str
    account: str
    cents: Annotated[int, Meta(ge=1, le=100_000)]
    kind: Literal["sale", "gift", "test"] = "sale"
    note: str = ""


def orders(*receive, emit=(), **options):
    return Behavior("order", Order, emit=[*emit, NATS("orders")], receive=receive, **options)


def changed(message, **fields):
    return Continue(message.replace(payload=replace(message.payload, **fields)))


def no_tests(message, context):
    return Drop("test_order") if message.payload.kind == "test" else Continue(message)


def take_note(message, context):
    context.notes["seen"] = True  # So a retry starts from the top.
    return Continue(message)


def unless_handled(context, undo):
    context.on_end(lambda end: None if isinstance(end, Continue) else undo())


@bug("credit", "drops_change_nothing")
def credit_spent_on_what_is_dropped_later(mended):
    def credit(message, context):
        spent, order = context.memory("spent", Counter), message.payload
        key = message.from_id, order.account
        if spent[key] + order.cents > 20_000:
            return Drop("no_credit")
        spent[key] += order.cents
        return Continue(message)

    return orders(no_tests, credit) if mended else orders(credit, no_tests)


@bug("Cap", "drops_change_nothing")
def charged_before_it_is_checked(mended):
    class Cap:
        def __init__(self):
            self.used = Counter()

        def process(self, message, context):
            total = self.used[message.from_id] + message.payload.cents
            if total <= 5000 or not mended:
                self.used[message.from_id] = total
            return Continue(message) if total <= 5000 else Drop("over_cap")

    return orders(Cap())


@bug("Once", "senders_are_independent")
def references_shared_by_all_senders(mended):
    class Once:
        role, in_turn, on_retry = Role.DEDUPE, True, True

        def process(self, message, context):
            seen = context.memory(self, set)
            if (key := (mended and message.from_id, message.payload.ref)) in seen:
                return Drop("repeated")
            seen.add(key)
            unless_handled(context, lambda: seen.discard(key))
            return Continue(message)

    return orders(Once(), on_error=ErrorRetry())


@bug("throttle", "senders_are_independent")
def one_window_for_everyone(mended):
    def throttle(message, context):
        times, now = context.memory(mended and message.from_id, deque), context.clock.monotonic()
        while times and times[0] <= now - 60:
            times.popleft()
        if len(times) >= 100:
            return Drop("too_fast")
        times.append(now)
        return Continue(message)

    return orders(throttle)


@bug("Enrich", "overlap_changes_nothing")
def a_message_kept_on_self_across_a_wait(mended):
    class Enrich:
        async def process(self, message, context):
            self.account = account = message.payload.account
            await asyncio.sleep(0.01)
            return changed(message, note=f"for {account if mended else self.account}")

    return orders(Enrich())


@bug("debit", "overlap_changes_nothing")
def a_balance_read_before_a_wait(mended):
    async def debit(message, context):
        balances = context.memory("balances", dict)
        balance = balances.get(message.from_id, 9000)
        await context.clock.sleep(0.005)
        balance = balances.get(message.from_id, 9000) if mended else balance
        if balance < message.payload.cents:
            return Drop("no_funds")
        balances[message.from_id] = balance - message.payload.cents
        return Continue(message)

    return orders(debit, wire=Plain())


@bug("mark", "overlap_changes_nothing")
def marked_at_the_end_but_checked_out_of_turn(mended):
    def mark(message, context):
        done, key = context.memory("done", set), (message.from_id, message.payload.ref)
        context.on_end(lambda end: done.add(key) if isinstance(end, Continue) else None)
        return Drop("done") if key in done else Continue(message)

    mark.in_turn = mark.on_retry = mended
    return orders(mark)


@bug("admit", "nothing_leaks")
def a_slot_that_only_success_gives_back(mended):
    def admit(message, context):
        busy = context.memory("busy", list)
        if len(busy) >= 16:
            return Drop("busy", retry_after=1)
        busy.append(message.id)
        context.on_end(lambda end: busy.pop() if mended or isinstance(end, Continue) else None)
        return Continue(message)

    return orders(admit)


@bug("lock", "every_message_has_one_outcome")
def a_lock_held_after_a_failure(mended):
    async def lock(message, context):
        held = context.memory(message.payload.account, asyncio.Lock)
        await held.acquire()
        if mended:
            context.on_end(lambda end: held.release())
        return Continue(message)

    def unlock(message, context):
        if not mended:
            context.memory(message.payload.account, asyncio.Lock).release()
        return Continue(message)

    async def post(message, context):
        await asyncio.sleep(0.02)
        return Continue(message)

    return orders(lock, post, unlock, concurrency=64)


@sound
def a_fee_is_added_once_as_each_try_starts_from_the_bytes():
    def add_fee(message, context):
        return changed(message, cents=message.payload.cents // 2 + 25)

    add_fee.on_retry = True
    return orders(add_fee, on_error=ErrorRetry(on=ConnectionError))


@bug("number", "failures_change_nothing")
def an_invoice_number_used_up_by_a_retry(mended):
    def number(message, context):
        given = context.memory(message.from_id, dict)
        key = message.id if mended else len(given)
        return changed(message, note=f"invoice {given.setdefault(key, len(given) + 1)}")

    receive = [number, take_note, DefaultStore()]
    return Behavior("order", Order, emit=[JetStream("orders")], receive=receive)


@bug("number", "drops_change_nothing")
def a_sender_numbers_what_it_then_drops(mended):
    def number(message, context):
        sent = context.memory("sent", list)
        sent.append(None)
        return changed(message, note=str(len(sent)))

    return orders(emit=[no_tests, number] if mended else [number, no_tests])


@bug("tidy", "spellings_change_nothing")
def a_blocklist_ahead_of_the_tidying(mended):
    def blocked(message, context):
        return (
            Drop("reserved") if message.payload.account in {"root", "staff"} else Continue(message)
        )

    def tidy(message, context):
        return changed(message, account=message.payload.account.strip().lower())

    return orders(tidy, blocked) if mended else orders(blocked, tidy)


class Booking(BaseModel):
    starts: AwareDatetime
    seats: int = Field(ge=1, le=5000)


@bug("price", "no_stage_raises")
def a_table_one_short_of_its_limit(mended):
    def price(message, context):
        seats = message.payload.seats
        if seats > 400:
            return Drop("too_many")
        context.notes["rate"] = (9, 8, 7, 6)[(seats - mended) // 100]
        return Continue(message)

    return Behavior("booking", Booking, emit=[NATS("bookings")], receive=[price])


class Reading(msgspec.Struct):
    meter: Annotated[int, Meta(ge=1, le=50)]
    total: Annotated[int, Meta(ge=0)]


@bug("rising", "drops_change_nothing")
def a_stale_reading_lowers_the_mark(mended):
    last = {}  # Each play must find it empty, though it is no part of the stage.

    def rising(message, context):
        key, total = (message.from_id, message.payload.meter), message.payload.total
        before = last.get(key, 0)
        last[key] = max(before, total) if mended else total
        return Drop("stale") if total < before else Continue(message)

    return Behavior("reading", Reading, emit=[NATS("readings")], receive=[rising])


@bug("wait_for_a_line", "every_message_has_one_outcome")
def polling_for_a_line_that_a_drop_kept(mended):
    free = {"lines": 3}

    def give_back(end):
        free["lines"] += mended or not isinstance(end, Drop)

    async def wait_for_a_line(message, context):
        while not free["lines"]:
            await context.clock.sleep(0.01)
        free["lines"] -= 1
        context.on_end(give_back)
        return Continue(message)

    return orders(wait_for_a_line, no_tests, concurrency=64)


@bug("Stock", "overlap_changes_nothing")
def the_last_item_sold_twice(mended):
    class Stock:
        in_turn = mended

        def __init__(self, items):
            self.items = items

        async def process(self, message, context):
            sold = context.memory(message.from_id, set)
            if message.payload.ref not in sold and len(sold) >= self.items:
                return Drop("sold_out")
            await asyncio.sleep(0)
            sold.add(message.payload.ref)
            return Continue(message)

    return orders(Stock(7))


@bug("to_the_degree", "spellings_change_nothing")
def rounded_after_it_is_keyed(mended):
    def to_the_degree(message, context):
        return Continue(message.replace(payload=float(round(message.payload))))

    key = (lambda degrees: str(round(degrees))) if mended else str
    return Behavior("place", float, content_key=key, receive=[ContentKeyDedupe(), to_the_degree])


@bug("look_up", "senders_are_independent")
def a_cache_keyed_by_too_little(mended):
    def look_up(message, context):
        order, cache = message.payload, context.memory("cache", dict)
        key = (order.account, mended and order.kind)
        return changed(message, note=cache.setdefault(key, f"{order.kind} of {order.account}"))

    return orders(look_up)


@dataclass
class Renewal:
    starts: date


@bug("add_expiry", "no_stage_raises")
def a_year_added_to_a_leap_day(mended):
    def add_expiry(message, context):
        day = message.payload.starts
        ends = day + timedelta(days=365) if mended else day.replace(year=day.year + 1)
        return Continue(message.replace(headers={"Ends": ends.isoformat()}))

    return Behavior("renewal", Renewal, emit=[NATS("renewals")], receive=[add_expiry])


class Transfer(BaseModel):
    payer: str = Field(pattern=r"^[0-9]{8}$")
    payee: str = Field(pattern=r"^[0-9]{8}$")


@bug("lock_both", "every_message_has_one_outcome")
def two_locks_in_either_order(mended):
    async def lock_both(message, context):
        accounts = dict.fromkeys((message.payload.payer, message.payload.payee))
        async with AsyncExitStack() as held:
            for account in sorted(accounts) if mended else accounts:
                await held.enter_async_context(context.memory(account, asyncio.Lock))
                await asyncio.sleep(0.005)
        return Continue(message)

    return Behavior("transfer", Transfer, emit=[NATS("transfers")], receive=[lock_both])


@dataclass
class Alert:
    host: str
    severity: int
    labels: dict[str, str]


@bug("page", "no_stage_raises")
def a_fault_behind_three_conditions(mended):
    def page(message, context):
        alert = message.payload
        if alert.host.startswith("prod-") and alert.severity == 17 and "team" in alert.labels:
            context.notes["rota"] = alert.labels.get("rota") if mended else alert.labels["rota"]
        return Continue(message)

    return Behavior("alert", Alert, emit=[NATS("alerts")], receive=[page])


@bug("route", "no_stage_raises")
def a_key_that_one_sort_of_dict_lacks(mended):
    def route(message, context):
        event = message.payload
        if event.get("type") == "refund":
            context.notes["order"] = event.get("order") if mended else event["order"]
        return Continue(message)

    return Behavior("event", dict[str, Any], emit=[NATS("events")], receive=[route])


@bug("remember", "no_stage_raises")
def a_cache_that_cannot_evict(mended):
    def remember(message, context):
        recent = context.memory("recent", OrderedDict if mended else dict)
        recent[message.payload.ref] = message.id
        if len(recent) > 150:
            recent.popitem(last=False)
        return Continue(message)

    return orders(remember)


@sound
def masked_after_it_is_keyed():
    def mask(message, context):
        account = message.payload.account
        return changed(message, account="*" * (len(account) - 4) + account[-4:], note="")

    return orders(ContentKeyDedupe(), mask, content_key=lambda order: order.account)


@sound
def a_window_on_the_loops_own_clock():
    async def slow(message, context):
        await asyncio.sleep(0.2)
        return Continue(message)

    def cool_down(message, context):
        warm = context.memory("warm", set)
        if message.from_id in warm:
            return Drop("too_soon")
        warm.add(message.from_id)
        timer = asyncio.get_running_loop().call_later(0.75, warm.discard, message.from_id)
        unless_handled(context, lambda: (timer.cancel(), warm.discard(message.from_id)))
        return Continue(message)

    return orders(cool_down, slow)


@sound
def stamps_from_each_sort_of_clock():
    def by_context(message, context):
        return changed(message, note=str(context.clock.now_ns()))

    async def by_luck(message, context):
        await asyncio.sleep(0.01)
        return changed(message, ref=f"{uuid.uuid4()} {time.time()}")

    return orders(no_tests, by_context, by_luck, take_note, on_error=ErrorRetry())


@sound
def samplers():
    def by_id(message, context):
        return Drop("unsampled") if message.id[-1] in "012" else Continue(message)

    def by_context(message, context):
        return Drop("unsampled") if context.random.random() < 0.2 else Continue(message)

    def by_module(message, context):
        return Drop("unsampled") if random.random() < 0.2 else Continue(message)

    return orders(by_id, by_context, by_module, wire=Plain(), on_error=ErrorRetry())


@sound
def a_token_bucket_that_refunds():
    async def look_up(message, context):
        await context.clock.sleep(0.05)
        return Continue(message)

    def bucket(message, context):
        now = context.clock.monotonic()
        held = context.memory(message.from_id, lambda: {"tokens": 5, "at": now})
        tokens = min(5, held["tokens"] + max(0, now - held["at"]) * 2)
        if tokens < 1:
            return Drop("slow_down")
        held.update(tokens=tokens - 1, at=now)
        unless_handled(context, lambda: held.update(tokens=held["tokens"] + 1))
        return Continue(message)

    bucket.on_retry = True
    return orders(look_up, no_tests, bucket, take_note, on_error=ErrorRetry())


@sound
def the_engines_own_guards():
    async def scan(message, context):
        async with context.memory("scanners", lambda: asyncio.Semaphore(2)):
            await asyncio.sleep(0.1)
        return Continue(message)

    shared = RateLimit(10, 8, key=lambda message: "all")
    stages = [Timeout(0.5), shared, no_tests, take_note, CircuitBreaker(3, 5), scan, DefaultStore()]
    return orders(*stages)


@sound
def a_claim_that_a_later_drop_gives_back():
    async def claim(message, context):
        held, key = context.memory("held", set), (message.from_id, message.payload.ref)
        if key in held:
            return Drop("repeated")
        held.add(key)
        unless_handled(context, lambda: held.discard(key))
        await asyncio.sleep(0.02)
        return Continue(message)

    claim.on_retry = True
    return orders(claim, no_tests, on_error=ErrorRetry(), concurrency=8)


@sound
def one_spelling_in_and_another_out():
    def lower_only(message, context):
        return Continue(message) if message.payload.account.islower() else Drop("not_lower")

    def for_the_mainframe(message, context):
        return changed(message, account=message.payload.account.upper())

    return orders(lower_only, for_the_mainframe)


@sound
def a_lockout_after_failures():
    def lockout(message, context):
        failures, now = context.memory(message.from_id, list), context.clock.monotonic()
        if sum(now - at < 7200 for at in failures) >= 3:
            return Drop("locked_out")
        context.on_end(lambda end: None if isinstance(end, Continue) else failures.append(now))
        return Continue(message)

    lockout.in_turn = True
    return orders(lockout)
