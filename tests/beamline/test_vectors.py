"""The cases taken from upstream's documents, fixtures and tests."""

import base64
import json

import pytest

from stagewire import ConfigError
from stagewire.protocols.beamline.policies.policy import parse_policy
from stagewire.protocols.beamline.policies.registry import parse_extensions
from support import SHARED

VECTORS = SHARED / "vectors/beamline-cases.json"
CASES = json.loads(VECTORS.read_text())["cases"] if VECTORS.exists() else []
MESSAGES = ("decide", "result", "ack", "admin")


def cases(*kinds):
    chosen = [case for case in CASES if case["kind"] in kinds]
    return pytest.mark.parametrize("case", chosen, ids=[case["name"] for case in chosen])


def assert_has(found, wanted):
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert key in found, (key, found)
            assert_has(found[key], value)
    else:
        assert found == wanted


def body_of(case):
    encode = {"text": str.encode, "base64": base64.b64decode}.get(case.get("body_encoding"))
    return encode(case["body"]) if encode else case["body"]


@pytest.mark.skipif(not CASES, reason="the vectors are absent")
def test_every_kind_of_case_is_run():
    assert {case["kind"] for case in CASES} == {*MESSAGES, "extension_reply", "registry", "policy"}


@cases(*MESSAGES)
async def test_message(case, site):
    given, expect, subject = case.get("given", {}), dict(case["expect"]), case["subject"]
    for each in given.get("policies", []):
        site.write(f"policies/{each['tenant_id']}/{each['policy_id']}.json", each["policy"])
    router = await site.start(**given.get("config", {}))
    outcomes = []
    router.watch(outcomes.append)
    published = {
        "dlq": await site.hear(f"{subject}.dlq"),
        "usage": await site.hear("beamline.usage.v1.metered"),
        "assignment": await site.hear("caf.exec.assign.v1"),
    }
    if "reply" in expect:
        reply = await site.ask(subject, body_of(case), case["headers"])
        assert_has(reply, expect.pop("reply"))
    else:
        await site.publish(subject, body_of(case), case["headers"])
    if expect.pop("disposition", None) == "ack":
        assert (await site.settled(subject)).delivered.consumer_seq == 1
    if "provider_in" in expect:
        assert reply["decision"]["provider_id"] in expect.pop("provider_in")
    if "warning_count" in expect:
        assert len(reply["warnings"]) == expect.pop("warning_count")
        assert len(reply["recommendations"]) == expect.pop("recommendation_count")
    for name, value in expect.pop("parsed", {}).items():
        assert getattr(outcomes[-1].message.payload, name) == value
    for name, wanted in expect.items():
        if wanted is None:
            assert not published[name]
        else:
            [found] = await published[name].wait()
            assert_has(found, wanted)


@cases("extension_reply")
async def test_extension_reply(case, site):
    step = case["given"]["step"]
    site.policy(validators=[step])
    calls = await site.extension(step["id"], "validator", case["body"])
    await site.start()
    reply = await site.decide()
    assert [call.subject for call in calls] == [case["subject"]]
    assert reply["ok"] is case["expect"]["continues"]
    assert reply.get("error", {}).get("code") == case["expect"].get("error_code")


@cases("registry")
def test_registry(case):
    [entry] = parse_extensions(case["body"], case["name"])
    parsed = case["expect"]["parsed"]
    assert {name: getattr(entry, name) for name in parsed} == parsed


@cases("policy")
def test_policy(case):
    expect = case["expect"]
    if not expect["valid"]:
        with pytest.raises(ConfigError, match=case["name"]):
            parse_policy(case["body"], case["name"])
        return
    policy = parse_policy(case["body"], case["name"])
    assert policy.shares == pytest.approx(expect["shares"], abs=1e-4)
    if sticky := expect.get("sticky"):
        found = {"session_key": policy.sticky.session_key, "ttl_seconds": policy.sticky.seconds}
        assert found == sticky
