"""The table that says what follows a try. docs/delivery.md holds each row, in words."""

import os
import re
from itertools import product
from random import Random

import pytest

from stagewire import Drop, Fail, InvalidMessage, Unavailable
from stagewire.behaviors import ErrorDrop, ErrorLog, ErrorPanic, ErrorQueue, ErrorRetry
from stagewire.pipeline.errors import HeldBack, Unreachable
from stagewire.runtime.delivery.decide import RECEIVERS, End, Keep, decide, decide_emit, judge
from stagewire.runtime.delivery.job import Origin, Verdict
from support import ROOT

PAGE = ROOT / "docs/delivery.md"
ENDS = [end for end in End if end is not End.UNSENT]
SOURCES = {
    "JetStream": (Origin.STREAM, ["ack", "term", "term", "nak"]),
    "MQTT": (Origin.SESSION, ["ack", "ack", "ack", "no ack"]),
    "Mesh": (Origin.SENDER, ["200", "200", "503", "503"]),
    "Core NATS": (Origin.NOBODY, [""] * 4),
}
RETRY = ErrorRetry(2, 7, jitter=0)


def in_words(end, keeper, answers):
    keep, verdict, status, _ = decide(end, keeper, 60)
    told = dict(zip(Verdict, answers, strict=True)).get(verdict, "")
    where = "" if keep is Keep.SOURCE else keep.value
    return ", then ".join(filter(None, (where, told))) or {"ok": "done"}.get(status, "let go")


def test_the_manual_has_the_table():
    """After a change to the table, STAGEWIRE_REWRITE=1 writes it to the page."""
    rows = [["The message", *SOURCES]]
    rows += [[e[0].upper() + e[1:], *(in_words(e, *s) for s in SOURCES.values())] for e in ENDS]
    lines = [f"| {' | '.join(row)} |\n" for row in rows]
    table = "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])
    written = re.compile(r"^\| The message \|.*\n(?:\|.*\n)*", re.M)
    if os.environ.get("STAGEWIRE_REWRITE"):
        PAGE.write_text(written.sub(table, PAGE.read_text()))
    assert written.search(PAGE.read_text())[0] == table


@pytest.mark.parametrize(("end", "keeper"), list(product(ENDS, RECEIVERS)))
def test_a_source_is_acked_only_for_what_is_done_given_up_or_safe(end, keeper):
    for keyed, counted, parks, lasting in product([False, True], repeat=4):
        facts = {"keyed": keyed, "counted": counted, "parks": parks, "lasting": lasting}
        keep, verdict, status, _ = decide(end, keeper, 0.5, **facts)
        assert (verdict is None) == (keep is Keep.LINE)
        assert (status == "ok") == (end is End.HANDLED)
        assert keep is not Keep.SOURCE or verdict is Verdict.RETRY
        lets_go = verdict not in (None, Verdict.RETRY)
        if lets_go and keeper in (Origin.STREAM, Origin.SESSION, Origin.SENDER):
            is_meant = end in (End.HANDLED, End.DROPPED, End.GIVEN_UP)
            assert is_meant or (lasting and keep is not Keep.NOWHERE), facts
        if keeper is Origin.LEDGER and keep is Keep.NOWHERE:
            assert end in (End.HANDLED, End.DROPPED, End.GIVEN_UP), facts


@pytest.mark.parametrize(
    ("wait", "facts", "keep"),
    [
        (60, {}, Keep.SOURCE),
        (60, {"keyed": True}, Keep.LINE),
        (0.5, {}, Keep.LINE),
        (0.5, {"counted": True}, Keep.SOURCE),
    ],
)
def test_a_retry_from_a_stream_waits_in_line_if_it_is_keyed_or_soon(wait, facts, keep):
    decision = decide(End.FAILED, Origin.STREAM, wait, **facts)
    assert (decision.keep, decision.wait) == (keep, wait)


@pytest.mark.parametrize(
    ("keeper", "failed", "unsent", "dead", "held"),
    [
        (Origin.EMITTER, Keep.LEDGER, Keep.OUTBOX, Keep.DEAD_LETTERS, Keep.BEHIND),
        (Origin.HANDLER, Keep.LEDGER, Keep.OUTBOX, Keep.DEAD_LETTERS, Keep.BEHIND),
        (Origin.LEDGER, Keep.LEDGER, Keep.OUTBOX, Keep.DEAD_LETTERS, Keep.BEHIND),
        (Origin.INPUT, *[Keep.NOWHERE] * 4),
        (Origin.CALLER, *[Keep.NOWHERE] * 4),
    ],
)
def test_where_an_emit_waits(keeper, failed, unsent, dead, held):
    ends = (End.FAILED, End.UNSENT, End.DEAD, End.HELD, End.GIVEN_UP, End.PANIC)
    found = [decide_emit(end, keeper).keep for end in ends]
    assert found == [failed, unsent, dead, held, Keep.NOWHERE, Keep.NOWHERE]


@pytest.mark.parametrize(
    ("result", "keeper", "attempts", "strategy", "expected"),
    [
        (Drop("no"), Origin.STREAM, 0, RETRY, (End.DROPPED, 0)),
        (Drop("no", curable=True), Origin.STREAM, 0, RETRY, (End.CURABLE, 0)),
        (Drop("no", retry_after=3), Origin.STREAM, 0, RETRY, (End.POSTPONED, 3)),
        (Fail("no"), Origin.STREAM, 1, RETRY, (End.FAILED, 7)),
        (Fail("no"), Origin.STREAM, 2, RETRY, (End.DEAD, 0)),
        (Fail("no"), Origin.CALLER, 1, RETRY, (End.DEAD, 0)),
        (Fail(Unavailable("away", 4)), Origin.STREAM, 2, RETRY, (End.FAILED, 4)),
        (Fail(InvalidMessage("bad", "")), Origin.STREAM, 1, RETRY, (End.DEAD, 0)),
        (Fail("no"), Origin.NOBODY, 1, ErrorQueue(), (End.DEAD, 0)),
        (Fail("no"), Origin.NOBODY, 1, ErrorLog(), (End.GIVEN_UP, 0)),
        (Fail("no"), Origin.NOBODY, 1, ErrorDrop(), (End.GIVEN_UP, 0)),
        (Fail("no"), Origin.NOBODY, 1, ErrorPanic(), (End.PANIC, 0)),
    ],
)
def test_how_a_try_ends(result, keeper, attempts, strategy, expected):
    assert judge(result, keeper, attempts, strategy, Random(0)) == expected


@pytest.mark.parametrize(
    ("cause", "keeper", "strategy", "expected"),
    [
        (Unreachable("away"), Origin.EMITTER, RETRY, End.UNSENT),
        (Unavailable("away"), Origin.LEDGER, ErrorLog(), End.UNSENT),
        (HeldBack(by_key=True), Origin.EMITTER, ErrorLog(), End.HELD),
        (InvalidMessage("bad", ""), Origin.EMITTER, RETRY, End.GIVEN_UP),
        (InvalidMessage("bad", ""), Origin.HANDLER, RETRY, End.DEAD),
    ],
)
def test_how_a_try_at_an_emit_ends(cause, keeper, strategy, expected):
    end, _ = judge(Fail(cause), keeper, 1, strategy, Random(0), emitting=True)
    assert end is expected
