import json

import pytest
from mesh.rig import SetClock

from stagewire import InvalidMessage
from stagewire.runtime.gossip import envelopes
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.transports.mesh.auth import Notary
from support import shared_json


@pytest.fixture
def vectors():
    return shared_json("vectors/nara-messages.json")


@pytest.fixture
def signer(vectors):
    [found] = [each for each in vectors["identities"] if each["name"] == vectors["mesh"]["signer"]]
    return Identity(found["name"], bytes.fromhex(found["seed_hex"]))


def test_identities_and_sealed_texts(vectors):
    assert vectors["identities"]
    for vector in vectors["identities"]:
        raw = {k[:-4]: bytes.fromhex(v) for k, v in vector.items() if k.endswith("_hex")}
        identity = Identity(vector["name"], raw["seed"])
        assert (identity.id, identity.soul) == (vector["nara_id"], vector["soul"])
        assert identity.public_key == raw["public_key"]
        assert identity.open(raw["nonce"], raw["ciphertext"]) == raw["plaintext"]


def test_only_the_sealer_can_open_and_only_undamaged_text():
    identity = Identity("ada")
    nonce, text = identity.seal(b"secret")
    assert identity.open(nonce, text) == b"secret"
    assert identity.seal(b"secret").nonce != nonce
    for opener, *sealed in [
        (Identity("ada"), nonce, text),
        (identity, nonce[:-1], text),
        (identity, nonce, text[:-1]),
        (identity, nonce, b""),
    ]:
        with pytest.raises(InvalidMessage, match="cannot_open"):
            opener.open(*sealed)


def test_headers(vectors, signer):
    request, response = vectors["mesh"]["request"], vectors["mesh"]["response"]
    peers = Peers(None, 1)
    peers.trust(signer.id, signer.public_key, name=signer.name)
    notary = Notary(signer, peers, SetClock(int(request["headers"]["X-Nara-Timestamp"]) * 10**6))
    assert notary.sign_request("to", request["path"], b"").items() >= request["headers"].items()
    assert notary.sign_response({}, 200, response["body"].encode()) == response["headers"]
    assert notary.caller(request["headers"], request["path"]).id == signer.id


def test_zine_and_sync_signatures(vectors, signer):
    def events(vector):
        return [json.dumps({"id": each}).encode() for each in vector["event_ids"]]

    zine, sync = vectors["mesh"]["zine"], vectors["mesh"]["sync_response"]
    written = json.loads(envelopes.write_zine(signer, zine["created_at"], events(zine), None))
    assert list(written) == ["from", "created_at", "events", "signature"]
    assert written["signature"] == zine["signature"]
    written = json.loads(envelopes.write_sync(signer, sync["ts"], events(sync), ""))
    assert list(written) == ["from", "events", "ts", "sig"]
    assert written["sig"] == sync["sig"]
