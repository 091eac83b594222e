import subprocess
import sys
from importlib import import_module
from typing import Any

import pytest

from stagewire import Behavior, ConfigError, Continue, OrderError, Pipeline, Role, Runtime
from stagewire.behaviors import *  # noqa: F403

# ruff: noqa: F405


class Scrub:
    role = Role.TRANSFORM

    def process(self, message, context):
        return Continue(message)


def names(stages):
    return Pipeline(stages).names


def test_left_out_roles_get_their_defaults():
    behavior = Behavior("k", int, emit=[NATS("a")], receive=[DefaultStore()], content_key=str)
    assert names(behavior.emit) == ["ID", "ContentKey", "DefaultSign", "NATS"]
    assert names(behavior.receive) == [
        "DefaultVerify",
        "Envelope",
        "ContentKey",
        "IDDedupe",
        "DefaultStore",
    ]


def test_being_unsafe_must_be_written():
    behavior = Behavior("k", int, emit=[NoSign()], receive=[NoVerify(), NoDedupe()])
    assert (names(behavior.emit), names(behavior.receive)) == (["ID"], ["Envelope"])


@pytest.mark.parametrize(
    ("side", "early", "late", "harm"),
    [
        ("emit", DefaultSign(), Scrub(), "no longer matches"),
        ("emit", DefaultStore(), ID(), "no identity"),
        ("emit", ContentKeyStore(2), ContentKey(str), "stored twice"),
        ("emit", NATS("a"), DefaultSign(), "unsigned copy"),
        ("emit", NATS("a"), DefaultStore(), "unrecorded"),
        ("receive", IDDedupe(), DefaultVerify(), "forgery shadows"),
        ("receive", RateLimit(), IDDedupe(), "budget"),
        ("receive", DefaultStore(), Normal(), "kept or spread"),
    ],
)
def test_a_harmful_order_names_both_stages_and_the_harm(side, early, late, harm):
    with pytest.raises(OrderError, match=harm) as raised:
        Behavior("k", int, **{side: [early, late]})
    assert all(name in str(raised.value) for name in names([early, late]))
    Behavior("k", int, **{side: [late, early]})


@pytest.mark.parametrize(
    ("behavior", "emit", "receive"),
    [
        (Ephemeral("k", "", "t"), "ID MQTT", "Envelope IDDedupe"),
        (Protocol("k", "", "t"), "ID DefaultSign MQTT", "DefaultVerify Envelope IDDedupe Critical"),
        (ProtocolUnverified("k", "", "t"), "ID MQTT", "Envelope IDDedupe Critical"),
        (
            MeshRequest("k", ""),
            "ID DefaultSign MeshOnly",
            "DefaultVerify Envelope IDDedupe Critical",
        ),
        (
            StoredEvent("k", "", 1),
            "ID DefaultSign DefaultStore Gossip",
            "DefaultVerify Envelope IDDedupe DefaultStore Gossip",
        ),
        (
            BroadcastEvent("k", "", 1, "t"),
            "ID DefaultSign DefaultStore Gossip MQTT",
            "DefaultVerify Envelope IDDedupe DefaultStore Gossip",
        ),
        (Local("k", ""), "ID", "Envelope IDDedupe"),
    ],
)
def test_templates(behavior, emit, receive):
    assert (names(behavior.emit), names(behavior.receive)) == (emit.split(), receive.split())


def test_modifiers_put_stages_in_their_places():
    behavior = StoredEvent("k", "", 2).WithPayload(int).WithFilter(Normal())
    behavior.WithRateLimit(RateLimit(1, 5)).WithContentKey(str)
    assert behavior.payload_type is int
    assert names(behavior.receive)[2:7] == [
        "ContentKey",
        "IDDedupe",
        "RateLimit",
        "Normal",
        "DefaultStore",
    ]


@pytest.mark.parametrize(
    ("declare", "says"),
    [
        (lambda: NATS("a..b"), "empty token"),
        (lambda: NATS("a b"), "white space"),
        (lambda: NATS("a.>.b"), "misplaced wildcard"),
        (lambda: MQTT("a/b#"), "misplaced wildcard"),
        (lambda: JetStream("a", stream="x.y"), "JetStream name"),
        (lambda: DefaultStore(9), "priority"),
        (lambda: ErrorRetry(0), "1 attempt"),
        (lambda: Behavior("", int), "a kind is"),
        (lambda: Behavior("k", int, emit=[DefaultVerify()]), "other list"),
        (lambda: Behavior("k", int, emit=[NATS("a"), MQTT("b")]), "list one transport"),
        (lambda: Behavior("k", int, wire=Plain(), emit=[DefaultSign()]), "carries none"),
        (lambda: Runtime("a", [Behavior("k", int), Behavior("k", Any)]), "two behaviors"),
        (lambda: Runtime("a", nuts="x"), "no option 'nuts'"),
        (lambda: Runtime("a").on(Behavior("k", int)), "not among"),
        (lambda: Runtime("a").trust("b", b"short"), "32 bytes"),
    ],
)
def test_mistakes_are_named(declare, says):
    with pytest.raises(ConfigError, match=says):
        declare()


async def test_a_missing_url_says_what_to_do():
    with pytest.raises(ConfigError, match='pass nats="nats://'):
        async with Runtime("a", [Behavior("k", int, emit=[NATS("a")])]):
            pass


@pytest.mark.parametrize(
    "name",
    [
        "",
        ".behaviors",
        ".testing",
        ".telemetry",
        ".extend",
        ".protocols.ckp",
        ".protocols.beamline",
        ".protocols.f8",
    ],
)
def test_public_names_have_docstrings(name):
    module, aliases = import_module(f"stagewire{name}"), {"StageLike", "StageResult"}
    assert [n for n in set(module.__all__) - aliases if not getattr(module, n).__doc__] == []


def test_importing_loads_no_client_or_test_library():
    heavy = {"nats", "paho", "aiohttp", "pytest", "hypothesis", "click", "jwt", "prometheus_client"}
    code = f"import stagewire, stagewire.behaviors, sys; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
