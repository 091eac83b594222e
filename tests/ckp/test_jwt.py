import asyncio
import time

import jwt
import pytest

from stagewire import Behavior, ConfigError, Context, Drop, Message, Pipeline, Runtime
from stagewire.behaviors import Plain
from stagewire.stages.jwt import JWTStage
from support import inbox
from support.kernels import SkippingClock
from support.oidc import Issuer


class Gate:
    def __init__(self, issuer, **options):
        self.clock = SkippingClock()
        self.context = Context(clock=self.clock)
        self.pipeline = Pipeline([JWTStage(issuer.url, "kernels", **options)])

    async def run(self, token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return await self.pipeline.run(Message(payload=None, headers=headers), self.context)

    async def passes(self, token):
        result = await self.run(token)
        assert hasattr(result, "message") or result == Drop("unauthorized")
        return not isinstance(result, Drop) and result.message.from_id == "id-alice"


@pytest.mark.parametrize("algorithm", ["RS256", "ES256", "EdDSA"])
async def test_any_behavior_can_require_a_token(issuer, algorithm):
    issuer.add_key("k", algorithm)
    order = Behavior("order", dict, wire=Plain(), receive=[JWTStage(issuer.url, "kernels")])
    app = Runtime("shop", [order])
    handled = inbox(app, order)
    async with app:
        assert await app.receive(b"{}") == Drop("unauthorized")
        await app.receive(b"{}", headers={"Authorization": f"Bearer {issuer.token(kid='k')}"})
    assert [message.from_id for message in handled] == ["id-alice"]


@pytest.mark.parametrize(
    "claims",
    [
        {"exp": 1},
        {"exp": None},
        {"exp": "never"},
        {"exp": float("nan")},
        {"nbf": 2**40},
        {"iss": "http://127.0.0.1:1"},
        {"iss": None},
        {"aud": "another"},
        {"aud": None},
        {"sub": 7},
    ],
    ids=str,
)
async def test_bad_claims_are_refused(issuer, claims):
    assert await Gate(issuer).run(issuer.token(**claims)) == Drop("unauthorized")


async def test_bad_signatures_and_algorithms_are_refused(issuer):
    claims = {"iss": issuer.url, "aud": "kernels", "exp": time.time() + 60, "sub": "id-alice"}
    with Issuer() as other:
        other.add_key("ed", "EdDSA")
        tokens = [
            other.token(**claims),
            jwt.encode(claims, other.keys["ed"][1], "EdDSA", headers={"kid": "first"}),
            jwt.encode(claims, "s" * 32, "HS256", headers={"kid": "first"}),
            jwt.encode(claims, None, "none", headers={"kid": "first"}),
            "not-a-jwt",
            "é" * 20_000,
        ]
    gate = Gate(issuer)
    for token in tokens:
        result = await gate.run(token)
        assert result == Drop("unauthorized")
        assert token not in result.detail


async def test_a_remembered_token_still_expires(issuer):
    gate, token = Gate(issuer), issuer.token(exp=time.time() + 60)
    assert await gate.passes(token)
    gate.clock.skipped = 70
    assert "expired" in (await gate.run(token)).detail


async def test_keys_rotate_and_unknown_ones_cost_one_fetch(issuer):
    gate, old = Gate(issuer, refetch_after=30), issuer.token()
    assert all(await asyncio.gather(*(gate.passes(old) for _ in range(20))))
    issuer.add_key("second")
    new = issuer.token(kid="second")
    assert not await gate.passes(new)
    assert issuer.fetches == 1
    gate.clock.skipped = 31
    assert await gate.passes(new)
    del issuer.keys["first"]
    gate.clock.skipped = 400
    assert not await gate.passes(old)
    assert issuer.fetches == 3


async def test_known_keys_outlast_an_outage_and_others_are_asked_for_again(issuer):
    gate = Gate(issuer)
    assert await gate.passes(issuer.token())
    issuer.down, gate.clock.skipped = True, 400
    assert await gate.passes(issuer.token())
    assert (await Gate(issuer).run(issuer.token())).retry_after == 1


async def test_a_slow_issuer_holds_up_no_other_message(issuer):
    gate = Gate(issuer, required=False)
    issuer.answering.clear()
    waiting = asyncio.create_task(gate.passes(issuer.token()))
    await asyncio.sleep(0)
    assert not isinstance(await gate.run(None), Drop)
    assert not waiting.done()
    issuer.answering.set()
    assert await waiting


async def test_allow_tests_the_claims(issuer):
    gate = Gate(issuer, allow=lambda claims: claims["preferred_username"] == "alice")
    assert await gate.passes(issuer.token())
    assert await gate.run(issuer.token("bob")) == Drop("forbidden")


def test_an_issuer_must_be_a_url():
    with pytest.raises(ConfigError, match="http"):
        JWTStage("keycloak")
