"""How a policy chooses a provider."""

import asyncio
from collections import Counter

from stagewire import Clock
from stagewire.protocols.beamline import Router
from support import until

RESULT = "caf.exec.result.v1"


async def choice(site, **fields):
    reply = await site.decide(**fields)
    if not reply["ok"]:
        return reply["error"]["code"]
    return tuple(reply["decision"][name] for name in ("provider_id", "reason", "priority"))


def weighted(**weights):
    return [{"name": name, "weight": weight} for name, weight in weights.items()]


async def test_traffic_follows_the_weights(site):
    site.policy(providers=weighted(a=70, b=30, never=0))
    (await site.start()).settings.random.seed(1)
    chosen = Counter(name for name, *_ in await asyncio.gather(*(choice(site) for _ in range(600))))
    assert set(chosen) == {"a", "b"} and 360 < chosen["a"] < 480


async def test_a_session_sticks_across_replicas_and_per_policy(site):
    sticky = {"enabled": True, "session_key": "user_id"}
    site.policy(providers=[f"p{n}" for n in range(50)], sticky=sticky)
    site.policy(name="second", sticky=sticky)
    await site.start()
    await site.start()
    user = {"context": {"user_id": "u"}}
    chosen = await asyncio.gather(*(choice(site, **user) for _ in range(30)))
    assert len({name for name, *_ in chosen}) == 1
    assert Counter(rest[1:] for rest in chosen) == {("weighted", 50): 1, ("sticky", 100): 29}
    assert await choice(site, policy_id="second", **user) == ("openai", "weighted", 50)
    assert (await choice(site))[1] == "weighted"


async def test_a_sticky_entry_expires(site):
    site.policy(sticky={"enabled": True, "ttl_seconds": 0.05})
    await site.start()
    await choice(site, context={"session_id": "s"})
    await asyncio.sleep(0.06)  # Asking would renew it.
    assert (await choice(site, context={"session_id": "s"}))[1] == "weighted"


async def test_a_reported_failure_is_retried_and_then_falls_back(site):
    backoff = {"base_ms": 100, "max_ms": 300, "jitter": False}
    rules = [
        {"when": {"status": "timeout", "region": "eu"}, "to": "eu"},
        {"when": {"status": ["timeout", "503"]}, "retry": 3, "to": "spare", "backoff": backoff},
    ]
    site.policy(fallbacks=rules)
    site.policy(name="older", fallback={"provider": "old", "conditions": ["timeout"]})
    await site.start()
    failed = {"status": "timeout", "current_provider": "x"}
    for tries, wait in enumerate([100, 200, 300]):
        decision = (await site.decide(metadata=failed | {"retry_attempts": tries}))["decision"]
        assert (decision["provider_id"], decision["reason"]) == ("x", "retry")
        assert decision["metadata"]["backoff_ms"] == wait
    assert await choice(site, metadata=failed | {"retry_attempts": 3}) == ("spare", "fallback", 25)
    assert (await choice(site, metadata={"status": 503}))[0] == "spare"
    assert (await choice(site, metadata={"status": "timeout"}, context={"region": "eu"}))[0] == "eu"
    assert (await choice(site, metadata={"status": "fine"}))[0] == "openai"
    assert (await choice(site, metadata={"status": "timeout"}, policy_id="older"))[0] == "old"


async def test_with_no_weight_left_the_fallback_decides_or_nothing_does(site):
    rule = {"when": {"status": "all_providers_failed"}, "to": "ruled"}
    site.policy(providers=weighted(a=0))
    site.policy(name="rule", providers=weighted(a=0), fallbacks=[rule])
    site.policy(name="older", providers=weighted(a=0), fallback={"provider": "old"})
    await site.start()
    letters = await site.hear("beamline.router.v1.decide.dlq")
    assert await choice(site) == "decision_failed"
    assert await choice(site, policy_id="rule") == ("ruled", "fallback", 25)
    assert await choice(site, policy_id="older") == ("old", "fallback", 25)
    assert not letters


async def test_results_open_and_close_a_providers_breaker_for_all_replicas(site):
    breaker = {"enabled": True, "failure_threshold": 4, "timeout_ms": 1000}
    rule = {"when": {"status": "circuit_breaker_open"}, "to": "spare"}
    for tenant in ("acme", "other"):
        site.policy(tenant, circuit_breaker=breaker, fallbacks=[rule])
    await site.start()
    await site.start()
    alerts = await site.hear("beamline.alert.v1.*")
    for status in ("error", "timeout", "cancelled", "error"):
        await site.result(provider_id="openai", status=status)
    await site.settled(RESULT)
    assert (await choice(site))[0] == "openai"
    await site.result(provider_id="openai", status="error")
    await alerts.wait()
    during = await asyncio.gather(*(choice(site) for _ in range(8)))
    assert set(during) == {("spare", "circuit_breaker_fallback", 20)}
    assert (await choice(site, tenant_id="other"))[0] == "openai"

    async def probed():
        return (await choice(site))[0] == "openai"

    await until(probed)
    assert [await probed() for _ in range(3)] == [True, True, False]
    for _ in range(2):
        await site.result(provider_id="openai")
    assert [alert["severity"] for alert in await alerts.wait(2)] == ["warning", "info"]
    assert await probed()


async def test_replicas_spend_one_rate_limit(site):
    site.policy(rate_limit={"enabled": True, "requests_per_second": 0.01, "burst": 5})
    await site.start()
    await site.start()
    chosen = Counter(await asyncio.gather(*(choice(site) for _ in range(20))))
    assert chosen == {("openai", "weighted", 50): 5, "rate_limit_exceeded": 15}


async def test_a_policy_with_too_many_extensions_is_an_invalid_request(site):
    steps = [{"id": f"e{n}"} for n in range(6)]
    site.policy(pre=steps)
    site.policy(name="total", pre=steps[:4], validators=steps[:4], post=steps[:3])
    await site.start()
    assert await choice(site) == await choice(site, policy_id="total") == "invalid_request"


async def test_whole_numbers_may_come_as_doubles(site):
    site.policy(fallbacks=[{"when": {"status": 503}, "retry": 2, "to": "spare"}])
    await site.start()
    failed = {"status": 503.0, "current_provider": "x", "retry_attempts": 1.0}
    assert await choice(site, metadata=failed) == ("x", "retry", 50)


async def test_a_repeat_under_a_sticky_policy_gets_the_first_decision(site):
    site.policy(providers=[f"p{n}" for n in range(50)], sticky={"enabled": True})
    await site.start()
    await site.start()
    asked = {"idempotency_key": "k", "context": {"session_id": "s"}}
    first = await choice(site, **asked)
    assert first[1] == "weighted"
    assert set(await asyncio.gather(*(choice(site, **asked) for _ in range(10)))) == {first}


async def test_a_hit_that_is_not_written_down_still_renews_its_session(site):
    class Later(Clock):
        ahead = 0

        def now_ns(self):
            return super().now_ns() + self.ahead * 10**9

        def monotonic(self):
            return super().monotonic() + self.ahead

    async def reason_at(seconds):
        clock.ahead = seconds
        return (await choice(site, context={"session_id": "s"}))[1]

    site.policy(sticky={"enabled": True, "ttl": "1h"})
    async with Router(site.config, nats=site.server.url, environ={}, clock=(clock := Later())):
        reasons = [await reason_at(seconds) for seconds in (0, 5, 3604, 7203, 10_820)]
    assert reasons == ["weighted", "sticky", "sticky", "sticky", "weighted"]
