import json
import time

import pytest

from stagewire.protocols.ckp import NatsKernelLoop
from support.kernels import Echo, World, actions, instances, json_lines
from support.oidc import Issuer
from support.servers import NatsServer

WORKLOAD = "spiffe://example.org/ck/CK.Query/9a1b"


async def codes(world, token):
    return [await world.code(a, token=token) for a in ("echo", "secret.show", "kernel.stop")]


async def test_the_levels(world):
    await world.start(world.folder(owner="olga"))
    token = world.issuer.token
    assert await codes(world, None) == [200, 403, 403]
    assert await codes(world, token(sub=None)) == [200, 403, 403]
    assert await codes(world, token()) == [200, 200, 403]
    assert await codes(world, token("owner")) == [200, 200, 403]
    assert await codes(world, token(realm_access={"roles": "administrator"})) == [200, 200, 403]
    assert await codes(world, token(realm_access={"roles": ["admin"]})) == [200, 200, 200]
    assert await codes(world, token("olga")) == [200, 200, 200]
    assert await codes(world, token(sub="olga")) == [200, 200, 200]
    assert await world.code("echo", Authorization="Basic abc") == 200


async def test_a_token_must_name_the_client_in_aud_or_azp(world):
    await world.start(world.folder())
    for aud, azp, code in [
        ("account", "kernels", 200),
        (["account", "realm-management"], "kernels", 200),
        (None, "kernels", 200),
        (["account", "kernels"], "other", 200),
        ("account", "other", 401),
        ("account", None, 401),
        (None, None, 401),
        ("kernels-2", "my-kernels", 401),
        ({"kernels": 1}, ["kernels"], 401),
    ]:
        token = world.issuer.token(aud=aud, azp=azp)
        assert await world.code("secret.show", token=token) == code, (aud, azp)


async def test_no_user_gains_a_grant_by_being_named_like_a_level(world):
    grants = [{"identity": word, "actions": "*"} for word in ("spiffe", "Owner")]
    await world.start(world.folder(grants=grants))
    for name in ("spiffe", "Owner"):
        assert await world.code("kernel.stop", token=world.issuer.token(name)) == 403


async def test_grants_by_name_and_by_level(world):
    grants = [
        {"identity": "anon", "actions": ["echo", "kernel.stop"]},
        {"identity": "auth", "actions": ["invoke-tool"]},
        {"identity": "bob", "actions": ["kernel.stop"], "audit": True},
        {"identity": "id-carol", "actions": "*"},
        {"identity": "*", "actions": ["note.create"]},
        {"identity": "owner", "actions": ["secret.show"]},
    ]
    folder = world.folder(grants=grants)
    await world.start(folder)
    token = world.issuer.token
    assert await codes(world, None) == [200, 403, 403]
    assert await codes(world, token("owner")) == [200, 403, 403]
    assert await codes(world, token("bob")) == [200, 403, 200]
    assert await codes(world, token("carol")) == [200, 200, 200]
    assert [await world.code("note.create", token=t) for t in (None, token())] == [403, 200]
    records = json_lines(folder / "storage/ledger/audit.jsonl")
    assert [(r["user"], r["action"]) for r in records if r["code"] == 200] == [
        ("bob", "kernel.stop")
    ]
    assert set(records[0]) == {"ts", "trace_id", "user", "action", "code"}


async def test_a_missing_access_is_the_lowest_level_granting_it_or_else_auth(world):
    await world.start(world.folder("Plain", ["echo"]))
    await world.start(world.folder("K", ["echo"], grants=[{"identity": "anon", "actions": "echo"}]))
    assert await world.code("echo", kernel="Plain") == 403
    assert await world.code("echo", token=world.issuer.token(), kernel="Plain") == 200
    assert await world.code("echo") == 200


async def test_a_level_in_capitals_limits_what_it_grants_all_the_same(world):
    await world.start(world.folder(grants=[{"identity": "Auth", "actions": ["echo"]}]))
    assert await codes(world, world.issuer.token()) == [200, 403, 403]


async def test_a_grant_expires_while_the_kernel_runs(world, clock):
    expires = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 100))
    grants = [{"identity": "anon", "actions": ["echo"], "expires": expires}]
    await world.start(world.folder(grants=grants), clock=clock)
    assert await world.code("echo") == 200
    clock.skipped = 101
    assert await world.code("echo") == 403


async def test_a_workload_ranks_as_anon_plus_its_grants(world):
    with Issuer(use="jwt-svid") as spire:
        spiffe = {"jwks_url": spire.jwks_url, "trust_domain": "example.org"}
        auth = {"issuer_url": world.issuer.url, "spiffe": spiffe}
        grants = [
            {"identity": WORKLOAD, "actions": ["kernel.stop"]},
            {"identity": "*", "actions": ["secret.show"]},
        ]
        await world.start(world.folder(auth=auth, grants=grants))
        admin = {"realm_access": {"roles": ["admin"]}}
        assert await codes(world, spire.token(sub=WORKLOAD, iss=None)) == [200, 403, 200]
        assert await codes(world, spire.token(sub=f"{WORKLOAD}0", **admin)) == [200, 403, 403]
        assert await codes(world, world.issuer.token(WORKLOAD)) == [200, 200, 403]
        for token in (
            world.issuer.token(sub=WORKLOAD),
            spire.token(sub="spiffe://example.org.other/ck/x/y"),
            spire.token(),
        ):
            assert await world.code("echo", token=token) == 401


async def test_spiffe_is_a_level_for_grants_and_for_access(world):
    with Issuer(use="jwt-svid") as spire:
        auth = {"issuer_url": world.issuer.url, "spiffe": {"jwks_url": spire.jwks_url}}
        tokens = [spire.token(sub=WORKLOAD), world.issuer.token("spiffe"), None]
        grants = [{"identity": "SPIFFE", "actions": ["echo", "secret.show"]}]
        declared = [{"name": "echo"}, *actions(auth="secret.show", owner="kernel.stop")]
        await world.start(world.folder(declared=declared, auth=auth, grants=grants))
        assert [await codes(world, token) for token in tokens] == [
            [200, 200, 403],
            [403, 403, 403],
            [403, 403, 403],
        ]
        await world.start(world.folder("L", actions(spiffe="echo"), auth=auth))
        assert [await world.code("echo", token=t, kernel="L") for t in tokens] == [200, 403, 403]
    unverifiable = world.loop(world.folder("M", grants=grants)).kernel
    assert "auth.spiffe.jwks_url" in unverifiable.warnings[-1]


async def test_no_issuer_or_no_keys_is_401(world):
    await world.start(world.folder("LOCAL.K", auth={"provider": "none"}))
    await world.start(world.folder("K", actions("echo", "task.start")))
    world.issuer.down = True
    for kernel in ("LOCAL.K", "K"):
        assert await world.code("echo", token=world.issuer.token(), kernel=kernel) == 401


async def test_the_issuer_can_come_from_the_environment(world, monkeypatch):
    monkeypatch.setenv("KEYCLOAK_ISSUER", world.issuer.url)
    monkeypatch.setenv("KEYCLOAK_CLIENT_ID", "kernels")
    await world.start(world.folder(auth=None))
    assert await world.code("secret.show", token=world.issuer.token()) == 200
    assert await world.code("secret.show", token=world.issuer.token(aud="other")) == 401


async def test_no_token_reaches_a_message_or_a_file_and_no_name_breaks_a_header(world):
    folder, tokens = world.folder(), [world.issuer.token("a\r\nb"), world.issuer.token(exp=1)]
    async with world.loop(folder):
        assert [await world.code("note.create", token=token) for token in tokens] == [200, 401]
    sent = [seen for seen in world.seen if seen.subject != "input.K"]
    assert sent[0].headers["X-User-ID"] == "'a\\r\\nb'"
    files = [path.read_bytes() for path in (folder / "storage").rglob("*") if path.is_file()]
    for token in tokens:
        assert token.rpartition(".")[2].encode() not in b"".join([repr(sent).encode(), *files])


async def test_a_kernel_logs_in_to_nats_with_its_svid(tmp_path, issuer, monkeypatch):
    svid = issuer.token(sub=WORKLOAD)
    (tmp_path / "svid").write_text(f"{svid}\n")
    login = f'authorization {{ user: "{WORKLOAD}", password: "{svid}" }}'
    with NatsServer(tmp_path / "nats", login) as server:
        folder = World(tmp_path, server, issuer).folder()
        with pytest.raises(ConnectionError, match="uthorization"):
            await NatsKernelLoop(folder, Echo, nats=server.url).__aenter__()
        monkeypatch.setenv("CK_SVID_FILE", str(tmp_path / "svid"))
        async with NatsKernelLoop(folder, Echo, nats=server.url) as loop:
            await loop.handle("note.create")
    assert json.loads((instances(folder)[0] / "proof.json").read_text())["svid"] == WORKLOAD
