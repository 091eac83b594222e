"""Extensions in a policy's pipeline, and what the admin subjects say of them."""

import logging

from support import until

TRACEPARENT = f"00-{'a' * 32}-{'b' * 16}-01"
REJECT = {"status": "reject", "reason": "pii_detected", "details": {"field": "payload"}}


def shout(request):
    message = request["payload"]
    return {
        "payload": message | {"payload": message["payload"].upper()},
        "metadata": {"lang": "en"},
    }


def statuses(executed):
    return [(step["extension_id"], step["type"], step["status"]) for step in executed]


async def test_pre_validators_and_post_run_in_order_on_what_came_before(site):
    pre = await site.extension("shout", "pre", shout)
    guard = await site.extension("guard", "validator", {})
    post = await site.extension(
        "tag", "post", {"payload": {"provider_id": "x"}, "metadata": {"t": 1}}
    )
    site.policy(
        pre=[{"id": "shout", "config": {"loud": True}}, {"id": "absent"}],
        validators=[{"id": "guard", "when": {"lang": "en"}}, {"id": "no", "when": {"lang": "fr"}}],
        post=[{"id": "tag"}],
    )
    await site.start()
    jobs = await site.hear("caf.exec.assign.v1")
    reply = await site.decide(
        {"traceparent": TRACEPARENT}, request_id="r", trace_id="t", push_assignment=True
    )
    names = {"message_id": "r", "message_type": "chat"}
    assert pre.bodies == [
        {
            "trace_id": "t",
            "tenant_id": "acme",
            "payload": {**names, "payload": "hello", "metadata": {}},
            "metadata": {"tenant_id": "acme", "policy_id": "default", **names},
            "config": {"loud": True},
        }
    ]
    assert pre[0].headers["traceparent"] == TRACEPARENT
    assert (
        guard.bodies[0]["payload"]["payload"] == (await jobs.wait())[0]["job"]["payload"] == "HELLO"
    )
    assert post.bodies[0]["payload"] == {
        "provider_id": "openai",
        "reason": "weighted",
        "priority": 50,
    }
    assert (reply["decision"]["provider_id"], reply["decision"]["metadata"]["t"]) == ("openai", 1)
    assert statuses(reply["decision"]["metadata"]["executed_extensions"]) == [
        ("shout", "pre", "success"),
        ("absent", "pre", "error"),
        ("guard", "validator", "success"),
        ("no", "validator", "skipped"),
        ("tag", "post", "success"),
    ]


async def test_a_validator_blocks_unless_it_clearly_passes(site, caplog):
    answers = {"reject": REJECT, "odd": {"status": "fine"}, "junk": b"<html>", "silent": None}
    for name, answer in answers.items():
        await site.extension(name, "validator", answer, timeout_ms=5000 if answer else 10)
    await site.extension("off", "validator", {"status": "ok"}, enabled=False)
    await site.extension("mistyped", "pre", {})
    for name in (*answers, "off", "mistyped", "absent"):
        site.policy(name=name, validators=[{"id": name}])
    for on_fail in ("warn", "ignore"):
        site.policy(name=on_fail, validators=[{"id": "reject", "on_fail": on_fail}])
    await site.start()
    for name in (*answers, "off", "mistyped", "absent"):
        # Upstream lets this metadata skip every validator.
        error = (await site.decide(policy_id=name, metadata={"dry_run": True}))["error"]
        assert (error["code"], error["details"]["extension_id"]) == ("validator_blocked", name)
    assert (await site.decide(policy_id="reject"))["error"]["details"]["reason"] == "pii_detected"
    with caplog.at_level(logging.WARNING):
        assert (await site.decide(policy_id="ignore"))["ok"] and "pii_detected" not in caplog.text
        assert (await site.decide(policy_id="warn"))["ok"] and "pii_detected" in caplog.text


async def test_a_required_step_names_its_fault_and_only_timeouts_are_retried(site):
    slow = await site.extension("slow", "pre", None, timeout_ms=10, retry=2)
    junk = await site.extension("junk", "pre", b"[]", retry=2)
    site.write("extensions/gone.json", {"gone": {"type": "pre", "subject": "nobody.v1"}})
    codes = {"slow": "timeout", "junk": "error", "gone": "error", "absent": "not_found"}
    for name in codes:
        site.policy(name=name, pre=[{"id": name, "mode": "required"}])
    site.policy(post=[{"id": "absent", "mode": "required"}])
    await site.start()
    for name, code in codes.items():
        assert (await site.decide(policy_id=name))["error"]["code"] == f"extension_{code}"
    assert (await site.decide())["error"]["code"] == "post_processor_failed"
    await slow.wait(3)
    assert (len(slow), len(junk)) == (3, 1)
    assert (await site.admin("get_extension_health"))["health"]["slow"]["failure_count"] == 1


async def test_a_breaker_opens_after_five_failures_and_one_success_closes_it(site):
    answer = [b"junk"]
    calls = await site.extension("flaky", "pre", lambda _: answer[0])
    site.policy(pre=[{"id": "flaky", "mode": "required"}])
    await site.start(**{"extension_breaker.timeout_ms": 700})
    alerts = await site.hear("beamline.alert.v1.*")
    codes = [(await site.decide())["error"]["code"] for _ in range(6)]
    assert codes == ["extension_error"] * 5 + ["extension_unavailable"] and len(calls) == 5
    opened = (await site.admin("get_circuit_breaker_states"))["states"]["flaky"]
    assert opened["state"] == "open" and opened["opened_at_ms"] > 1e12
    answer[0] = {}

    async def half_open():
        states = (await site.admin("get_circuit_breaker_states"))["states"]
        return states["flaky"]["state"] == "half_open"

    await until(half_open)
    assert (await site.decide())["ok"]
    states = (await site.admin("get_circuit_breaker_states"))["states"]
    assert states == {"flaky": {"extension_id": "flaky", "state": "closed", "opened_at_ms": 0}}
    await alerts.wait(2)
    assert [alert.subject.split(".")[-1] for alert in alerts] == ["warning", "info"]


async def test_health_lists_every_extension_and_a_reject_is_a_healthy_call(site):
    replies = iter([b"junk", *[REJECT] * 9])
    await site.extension("guard", "validator", lambda _: next(replies))
    await site.extension("idle", "post", {})
    site.policy(validators=[{"id": "guard"}])
    await site.start()
    for _ in range(10):
        await site.decide()
    health = (await site.admin("get_extension_health"))["health"]
    guard, idle = health["guard"], health["idle"]
    assert (guard["status"], guard["success_count"], guard["success_rate"]) == ("degraded", 9, 0.9)
    assert 0 < guard["p50_latency_ms"] <= guard["p95_latency_ms"] == guard["p99_latency_ms"]
    assert 0 < guard["last_failure_ms"] <= guard["last_success_ms"] == guard["updated_at_ms"]
    assert (idle["status"], idle["success_rate"], idle["last_success_ms"]) == ("healthy", 1, 0)
    assert len(idle) == 15 and idle["circuit_breaker_state"] == "closed"


async def test_a_dry_run_calls_extensions_and_changes_nothing(site):
    await site.extension("shout", "pre", shout)
    await site.extension("guard", "validator", REJECT)
    limit = {"enabled": True, "requests_per_second": 0.01, "burst": 1}
    site.policy(pre=[{"id": "shout"}], sticky={"enabled": True}, rate_limit=limit)
    site.policy(name="strict", validators=[{"id": "guard"}])
    await site.start()
    asked = {"tenant_id": "acme", "payload": {"payload": "hi", "metadata": {"session_id": "s"}}}
    result = (await site.admin("dry_run_pipeline", policy_id="default", **asked))["result"]
    assert result["decision"] == {"provider_id": "openai", "reason": "weighted", "priority": 50}
    assert result["final_payload"]["payload"] == "HI"
    assert statuses(result["executed_extensions"]) == [("shout", "pre", "success")]
    error = (await site.admin("dry_run_pipeline", policy_id="strict", **asked))["error"]
    assert error["code"] == "PIPELINE_ERROR"
    assert statuses(error["details"]["executed_extensions"]) == [("guard", "validator", "rejected")]
    assert (await site.admin("get_extension_health"))["health"]["shout"]["success_count"] == 0
    assert (await site.decide(metadata={"session_id": "s"}))["decision"]["reason"] == "weighted"


async def test_admin_needs_the_key_and_never_shows_it(site, caplog):
    router, outcomes = await site.start(admin_api_key="s3cret"), []
    router.watch(outcomes.append)
    which = {"tenant_id": "acme", "policy_id": "default", "payload": {}}
    names = ("get_extension_health", "get_circuit_breaker_states", "get_pipeline_complexity")
    for name in (*names, "dry_run_pipeline"):
        for key in ({}, {"api_key": "s3creT"}, {"api_key": ["s3cret"]}, {"api_key": "é"}):
            reply = await site.admin(name, **which, **key)
            assert (reply["ok"], reply["error"]["code"]) == (False, "UNAUTHORIZED")
        assert "error" not in await site.admin(name, **which, api_key="s3cret")
    shown = [(outcome.message, outcome.message.raw) for outcome in outcomes]
    assert shown and "s3cret" not in caplog.text + repr(shown)


async def test_complexity_warns_of_each_limit_and_bad_arguments_are_named(site):
    steps = [{"id": f"e{n}"} for n in range(3)]
    site.policy(pre=steps, validators=steps)
    await site.start()
    reply = await site.admin("get_pipeline_complexity", tenant_id="acme", policy_id="default")
    assert (reply["complexity_score"], reply["complexity_level"]) == (88, "very_high")
    assert (len(reply["warnings"]), len(reply["recommendations"])) == (4, 3)
    error = (await site.admin("get_pipeline_complexity", tenant_id="acme"))["error"]
    assert error["code"] == "INVALID_ARGUMENT" and "policy_id" in error["message"]
    subject = "beamline.router.v1.admin.get_extension_health"
    assert (await site.ask(subject, b"{"))["error"]["code"] == "INVALID_ARGUMENT"
    assert await site.ask(subject, b"") == {"health": {}}


async def test_any_replica_reports_the_calls_of_all(site):
    await site.extension("guard", "validator", {})
    site.policy(validators=[{"id": "guard"}])
    await site.start()
    await site.start()
    for _ in range(30):
        await site.decide()

    async def complete():
        replies = [await site.admin("get_extension_health") for _ in range(10)]
        return {reply["health"]["guard"]["success_count"] for reply in replies} == {30}

    await until(complete)


async def test_a_reply_that_tells_of_a_fault_in_any_words_does_not_pass(site):
    passing = [{}, {"valid": True}, {"status": "ok", "error": None}]
    errors = [{"error": "down"}, {"error": {"code": 500}}, {"ok": False}, {"status": "error"}]
    refusals = [{"valid": False}, {"valid": "false"}, {"status": "ok", "valid": False}]
    for kind in ("validator", "pre", "post"):
        await site.extension(kind, kind, lambda request: request["metadata"]["reply"])
    site.policy(name="validator", validators=[{"id": "validator"}])
    for kind in ("pre", "post"):
        site.policy(name=kind, **{kind: [{"id": kind, "mode": "required"}]})
    await site.start()

    async def codes(policy_id, replies):
        answers = [await site.decide(policy_id=policy_id, context={"reply": r}) for r in replies]
        return {answer.get("error", {}).get("code") for answer in answers}

    for kind in ("validator", "pre", "post"):
        assert await codes(kind, passing) == {None}
    assert await codes("validator", errors + refusals) == {"validator_blocked"}
    assert await codes("pre", errors) == {"extension_error"}
    assert await codes("post", errors) == {"post_processor_failed"}


async def test_the_error_of_a_nats_micro_validator_blocks(site):
    async def fail(message):
        await site.nc.publish(message.reply, b"{}", headers={"Nats-Service-Error": "down"})

    await site.extension("v", "validator", None)
    await site.nc.subscribe("beamline.ext.validate.v.v1", cb=fail)
    site.policy(validators=[{"id": "v"}])
    await site.start()
    assert (await site.decide())["error"]["code"] == "validator_blocked"
