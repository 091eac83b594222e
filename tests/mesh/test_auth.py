import pytest
from mesh.rig import GoPeer, http_node, post, signed_events

from stagewire import Behavior, Clock, Continue, Runtime
from stagewire.behaviors import MeshRequest, SelfAttesting
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.transports.mesh.auth import Notary, Replays
from support import count, introduce

PATH, BODY = "/events/sync", b'{"from": "someone"}'


def notary_of(app):
    return Notary(app.identity, Peers(None, 10), Clock())


async def status_of(app, headers, body=BODY, path=PATH):
    return (await post(app, path, body, headers))[0]


@pytest.mark.parametrize("named", [True, False])
async def test_a_go_request_passes_once(named):
    app = http_node("a")
    headers = GoPeer("zoë").trusted_by(app, named=named).headers(f"POST{PATH}")
    async with app:
        assert [await status_of(app, headers) for _ in range(2)] == [200, 401]
        assert await status_of(app, headers, BODY + b" ") == 200  # sent in the same millisecond


async def test_stale_and_strange_requests_get_an_unsigned_401():
    app = http_node("a")
    go, subject = GoPeer().trusted_by(app), f"POST{PATH}"
    good = go.headers(subject)
    refused = [
        go.headers(subject, skew=-31),
        go.headers(subject, skew=40),
        go.headers("POST/gossip/zine"),
        GoPeer("stranger", b"s" * 32).headers(subject),
        GoPeer(go.name, b"s" * 32).headers(subject),
        {**good, "X-Stagewire-Id": "nobody"},
        *({k: v for k, v in good.items() if k != left_out} for left_out in good),
        *({**good, key: junk} for key in good for junk in ("é", "9" * 5_000, "AAAA")),
    ]
    async with app:
        for headers in refused:
            status, _, answer = await post(app, PATH, BODY, headers)
            assert (status, "X-Nara-Signature" in answer) == (401, False), headers
        assert await status_of(app, good) == 200


async def test_our_request_fits_one_body_one_receiver_and_one_time():
    sender, b, c = (http_node(name) for name in "abc")
    introduce(sender, b, c)
    headers = notary_of(sender).sign_request(b.id, PATH, BODY)
    stripped = {key: value for key, value in headers.items() if key.startswith("X-Nara")}
    async with b, c:
        assert await status_of(b, headers, BODY + b" ") == 401
        assert await status_of(c, headers) == 401
        assert await status_of(b, headers) == 200
        assert await status_of(b, headers) == 401
        assert await status_of(b, {**headers, "X-Stagewire-Nonce": "other"}) == 401
        assert await status_of(b, stripped) == 401


def test_a_full_replay_cache_refuses_what_it_had_to_forget():
    replays = Replays(size=2)
    assert all(replays.admit("a", bytes([n]), 100 + n, 100) for n in range(3))
    assert not any(replays.admit("a", bytes([n]), 100 + n, 100) for n in range(3))
    assert replays.admit("b", b"other", 90, 100)


async def test_a_revocation_by_another_process_holds_at_once(tmp_path):
    note = MeshRequest("note", listen=True)
    a, b = http_node("a", [note]), http_node("b", [note], data_dir=tmp_path)
    introduce(a, b)
    async with a, b:
        assert isinstance(await a.emit(note, 1, to=b.id), Continue)
        Runtime("b", data_dir=tmp_path).revoke(a.id)
        assert "(401)" in str((await a.emit(note, 2, to=b.id)).cause)


async def test_self_attesting_pins_the_first_key_for_good(tmp_path):
    hello = Behavior("hello", bytes, receive=[SelfAttesting(lambda key: key)])
    first, second = Runtime("ada", [hello]), Runtime("ada", [hello])
    second.identity = Identity("ada")
    second.identity.id = first.id
    real, later = await signed_events(first, [first.public_key] * 2, hello)
    [changed] = await signed_events(second, [second.public_key], hello)
    async with Runtime("b", [hello], data_dir=tmp_path) as app:
        assert isinstance(await app.receive(real), Continue)
    async with Runtime("b", [hello], data_dir=tmp_path) as app:
        assert (await app.receive(changed)).reason == "key_changed"
        app.revoke(first.id)
        assert (await app.receive(later)).reason == "revoked_sender"
    assert count(app, "ok") == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_revocation_lasts_in_a_peers_file_that_an_editor_saved(tmp_path, encoding):
    for name in ("zoë", "bob"):
        Peers(tmp_path, 10).trust(name, b"k" * 32)
    path = tmp_path / "peers.jsonl"
    path.write_text(path.read_text("utf-8").strip(), encoding, newline="\r\n")
    Peers(tmp_path, 10).revoke("bob")
    assert [peer.id for peer in Peers(tmp_path, 10)] == ["zoë"]
