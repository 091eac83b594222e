"""The order rules are enough, and each of them is needed."""

import os
from contextlib import suppress
from itertools import product

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire import Behavior, Continue, OrderError, Personality, Role
from stagewire import behaviors as dsl
from stagewire.pipeline import order
from stagewire.pipeline.stage import name_of
from stagewire.testing import Send, Traffic, Trial, laws, strategies
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.checking import judge
from stagewire.testing.search.shrinking import trials
from stagewire.testing.trial.behavior_under_test import Subject

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"


class Fact(msgspec.Struct):
    key: str
    dull: bool = False


class Lower:
    role = Role.TRANSFORM

    def process(self, message, context):
        fact = message.payload
        return Continue(message.replace(payload=Fact(fact.key.lower(), fact.dull)))


FACTS = st.builds(Fact, st.sampled_from("aAbc"), st.booleans())
KEY = dsl.ContentKey(lambda fact: fact.key)
BY_KEY, STORE_BY_KEY = dsl.ContentKeyDedupe(), dsl.ContentKeyStore()
STAGES = {
    Role.TRANSFORM: Lower(),
    Role.ID: dsl.ID(),
    Role.VERIFY: dsl.DefaultVerify(),
    Role.CONTENT_KEY: KEY,
    Role.SIGN: dsl.DefaultSign(),
    Role.DEDUPE: dsl.IDDedupe(),
    Role.RATE_LIMIT: dsl.RateLimit(10, 2),
    Role.FILTER: dsl.Casual(lambda message, _: not message.payload.dull),
    Role.STORE: dsl.DefaultStore(),
    Role.GOSSIP: dsl.Gossip(),
    Role.TRANSPORT: dsl.NATS("facts"),
}
RECEIVE_ONLY, EMIT_ONLY = {Role.VERIFY, Role.DEDUPE}, {Role.ID, Role.SIGN, Role.TRANSPORT}
EMIT = [stage for role, stage in STAGES.items() if role not in RECEIVE_ONLY]
RECEIVE = [stage for role, stage in STAGES.items() if role not in {*EMIT_ONLY, Role.TRANSFORM}]
RECEIVE.append(BY_KEY)

# Each has something for every stage to drop, and something that must get through.
EMITTED = Traffic(
    (
        Send("honest", Fact("a")),
        Send("honest", Fact("A")),
        Send("honest", Fact("b", dull=True)),
        Send("honest", Fact("c")),
        Send("honest", Fact("d")),
    ),
    Personality(),
)
RECEIVED = Traffic(
    (
        Send("forged", Fact("a"), times=3),
        Send("tampered", Fact("a"), about=3),
        Send("stranger", Fact("b")),
        Send("honest", Fact("a")),
        Send("copied", about=3, times=2),
        Send("honest", Fact("b")),
        Send("honest", Fact("c")),
        Send("honest", Fact("a"), sender="bob", pause=1),
        Send("honest", Fact("d", dull=True), sender="bob"),
        Send("honest", Fact("e"), sender="bob", fails=True),
        Send("copied", about=9, pause=30),
    ),
    Personality(),
)


def declare(stages, emitting):
    if emitting:
        return Behavior("fact", Fact, emit=stages)
    return Behavior("fact", Fact, emit=[STAGES[Role.TRANSPORT]], receive=stages)


def broken_law(behavior, traffic):
    return judge(Trial(behavior, traffic), [law for law in laws.ALL if laws.applies(law, behavior)])


def by_key(stages):
    return [STORE_BY_KEY if stage is STAGES[Role.STORE] else stage for stage in stages]


def accepted_orders(stages, emitting):
    if not stages:
        yield []
    for first in stages:
        rest = [stage for stage in stages if stage is not first]
        if not any(order.harm_of(first, later, emitting=emitting) for later in rest):
            yield from ([first, *tail] for tail in accepted_orders(rest, emitting))


@pytest.mark.parametrize(
    ("stages", "emitting", "count"),
    [
        (EMIT, True, 300),
        (by_key(EMIT), True, 180),
        (RECEIVE, False, 18),
        (by_key(RECEIVE), False, 18),
    ],
    ids=["emit", "emit by key", "receive", "receive by key"],
)
def test_every_accepted_order_keeps_every_law(stages, emitting, count):
    accepted = list(accepted_orders(stages, emitting))
    for listed in accepted if LONG else accepted[:: 1 + count // 40]:
        if broken := broken_law(declare(listed, emitting), EMITTED if emitting else RECEIVED):
            raise broken
    assert len(accepted) == count


@settings(max_examples=25)
@given(st.data(), st.booleans())
def test_any_accepted_choice_of_stages_keeps_every_law_under_any_traffic(data, emitting):
    extras = [dsl.Timeout(5), dsl.CircuitBreaker(), *([] if emitting else [dsl.NoDedupe()])]
    offered = [*(EMIT if emitting else RECEIVE), *extras]
    chosen = [
        s
        for s in data.draw(st.sampled_from([offered, by_key(offered)]))
        if data.draw(st.booleans())
    ]
    with suppress(OrderError):  # A default stage may have no place to go.
        behavior = declare(data.draw(strategies.orders(chosen, emitting=emitting)), emitting)
        if broken := broken_law(behavior, data.draw(strategies.traffic(behavior, FACTS))):
            raise broken


def find_broken_law(behavior):
    """One finding is proof enough, so it is not shrunk."""
    facts = Payloads(
        behavior, [Fact(*each) for each in product("aAbc", (False, True))], closed=True
    )
    due = [law for law in laws.ALL if laws.applies(law, behavior)]
    found = (judge(trial, due) for trial in trials(Subject(behavior), facts, 600, seed=0))
    return next(filter(None, found), None)


PAIRS = [(rule, *pair) for rule in order.RULES for pair in product(rule.first, rule.then)]


@pytest.mark.parametrize(
    ("rule", "first", "then"), PAIRS, ids=[f"{a.value} before {b.value}" for _, a, b in PAIRS]
)
def test_without_a_rule_some_traffic_breaks_a_law(rule, first, then, monkeypatch):
    roles = {first, then}
    emitting = bool(roles & {*EMIT_ONLY, Role.TRANSFORM})
    listed = [STAGES[then], STAGES[first]]
    if Role.CONTENT_KEY in roles:
        listed += [STAGES[Role.ID], STAGES[Role.SIGN], STORE_BY_KEY] if emitting else [BY_KEY]
    elif roles == {Role.STORE, Role.GOSSIP}:
        listed = [KEY, *by_key(listed)]
    elif not roles & {Role.SIGN, Role.DEDUPE}:
        listed.append(dsl.NoSign() if emitting else dsl.NoDedupe())
    with pytest.raises(OrderError, match=rule.harm):
        declare(listed, emitting)
    monkeypatch.setattr(order, "RULES", [other for other in order.RULES if other is not rule])
    assert find_broken_law(declare(listed, emitting))


@pytest.mark.parametrize("stage", [BY_KEY, STORE_BY_KEY], ids=name_of)
def test_without_its_content_key_first_a_stage_counts_a_fact_twice(stage, monkeypatch):
    listed = [dsl.NoDedupe(), stage, KEY]
    with pytest.raises(OrderError, match="twice"):
        declare(listed, emitting=False)
    monkeypatch.setattr(type(stage), "follows", {})
    assert find_broken_law(declare(listed, emitting=False)).law == "facts_count_once"
