"""Key sets that have just rotated, or are odd but legal."""

import asyncio
import time

import jwt
import nats
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from stagewire import Behavior, Context, Continue, Drop, Message, Pipeline, Runtime
from stagewire.behaviors import JWT, NATS, JetStream, Plain
from support import inbox, until
from support.oidc import Issuer

RSA = rsa.generate_private_key(65537, 2048)
ONE, TWO = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
P384, P521 = ec.generate_private_key(ec.SECP384R1()), ec.generate_private_key(ec.SECP521R1())
ED, ED448 = ed25519.Ed25519PrivateKey.generate(), ed448.Ed448PrivateKey.generate()


def jwk(key, private=False, **fields):
    family = "RS256" if key is RSA else "EdDSA" if key in (ED, ED448) else "ES256"
    key = key if private else key.public_key()
    return jwt.get_algorithm_by_name(family).to_jwk(key, as_dict=True) | fields


def token(key, algorithm, kid=None):
    return jwt.encode({"exp": time.time() + 60}, key, algorithm, {"kid": kid} if kid else None)


class Gate:
    def __init__(self, issuer, keys):
        self.keys, self.context = keys, Context()
        issuer.document = lambda path: {"keys": self.keys}
        self.pipeline = Pipeline([JWT(jwks_url=issuer.jwks_url, refetch_after=0.02)])

    def run(self, token):
        message = Message(payload=None, headers={"Authorization": f"Bearer {token}"})
        return self.pipeline.run(message, self.context)


@pytest.fixture
def issuer():
    with Issuer() as issuer:
        yield issuer


JUNK = [None, "key", {}, {"kty": "RSA"}, {"kty": "EC", "crv": []}, {"kty": "AKP", "kid": "a"}]
LEGAL = {
    "no kid on either side": ([jwk(ONE), jwk(TWO), jwk(RSA)], ONE, "ES256", None),
    "no kid in the token": ([jwk(ONE, kid="a"), jwk(TWO, kid="b")], TWO, "ES256", None),
    "no kid on the key": ([jwk(ONE)], ONE, "ES256", "a"),
    "one kid for two types": ([jwk(ONE, kid="a"), jwk(RSA, kid="a")], ONE, "ES256", "a"),
    "RSA with no alg": ([jwk(RSA, kid="a")], RSA, "PS384", "a"),
    "RS512": ([jwk(RSA, kid="a", alg="RS512")], RSA, "RS512", "a"),
    "P-384": ([jwk(P384, kid="a")], P384, "ES384", "a"),
    "P-521": ([jwk(P521, kid="a")], P521, "ES512", "a"),
    "Ed448": ([jwk(ED448, kid="a")], ED448, "EdDSA", "a"),
    "alg names the curve": ([jwk(ED, kid="a", alg="Ed25519")], ED, "EdDSA", "a"),
    "private parts": ([jwk(RSA, private=True, kid="a")], RSA, "RS256", "a"),
    "among what we cannot read": ([*JUNK, jwk(ONE, kid="a", x5c=["x"])], ONE, "ES256", "a"),
}
UNFIT = {
    "no keys": ([], ONE, "ES256", "a"),
    "another's kid": ([jwk(ONE, kid="a"), jwk(TWO, kid="b")], TWO, "ES256", "a"),
    "no key's signature": ([jwk(ONE)], TWO, "ES256", None),
    "not the key's alg": ([jwk(RSA, kid="a", alg="RS256")], RSA, "PS256", "a"),
    "use": ([jwk(ONE, kid="a", use="enc")], ONE, "ES256", "a"),
    "key_ops": ([jwk(RSA, kid="a", key_ops=["encrypt"])], RSA, "RS256", "a"),
    "alg for encryption": ([jwk(RSA, kid="a", alg="RSA-OAEP")], RSA, "RS256", "a"),
    "a secret": ([{"kty": "oct", "kid": "a", "k": "c3Nz" * 11}], "sss" * 11, "HS256", "a"),
}


@pytest.mark.parametrize("name", LEGAL)
async def test_an_odd_key_set_works(issuer, name):
    keys, *signing = LEGAL[name]
    assert isinstance(await Gate(issuer, keys).run(token(*signing)), Continue)


@pytest.mark.parametrize("name", UNFIT)
async def test_a_key_verifies_only_what_it_is_for(issuer, name):
    keys, *signing = UNFIT[name]
    result = await Gate(issuer, keys).run(token(*signing))
    assert (result, result.retry_after) == (Drop("unauthorized"), None)


@pytest.mark.parametrize("kid", ["same", None])
async def test_a_key_is_replaced_under_its_name(issuer, kid):
    gate = Gate(issuer, [jwk(ONE, kid=kid)])
    assert isinstance(await gate.run(old := token(ONE, "ES256", kid)), Continue)
    gate.keys = [jwk(TWO, kid=kid)]
    await asyncio.sleep(0.03)  # refetch_after
    assert isinstance(await gate.run(token(TWO, "ES256", kid)), Continue)
    assert await gate.run(old) == Drop("unauthorized")


@pytest.mark.parametrize("via", [NATS("orders"), JetStream("orders")], ids=["NATS", "JetStream"])
async def test_a_key_published_just_after_the_last_fetch(issuer, nats_server, via):
    guard = JWT(issuer.url, refetch_after=0.3)
    order = Behavior("order", int, wire=Plain(), emit=[via], receive=[guard])
    app = Runtime("app", [order], nats=nats_server.url)
    got = inbox(app, order)
    async with app, await nats.connect(nats_server.url) as client:
        await client.publish("orders", b"1", headers={"Authorization": f"Bearer {issuer.token()}"})
        await until(lambda: got)
        issuer.add_key("second")
        headers = {"Authorization": f"Bearer {issuer.token(kid='second')}"}
        for _ in range(20):
            await client.publish("orders", b"2", headers=headers)
        await until(lambda: len(got) == 21)
    assert issuer.fetches == 2
