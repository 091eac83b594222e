"""The client, and sessions."""

import asyncio

import pytest

from stagewire.protocols.ckp import Client, Kernel, KernelError
from support import until
from support.kernels import World, actions
from support.servers import NatsServer


@pytest.fixture
async def kernel(world):
    return await world.start(world.folder(spec={"sessions": True}, project="Acme.Chat"))


async def test_call_returns_the_result_or_raises_its_error(world, kernel):
    client = await world.client(token=world.issuer.token, name="Tool")
    result = await client.call(Kernel(world.home / "K"), "secret.show", {"n": 1}, trace_id="tx-1")
    assert (result["data"], result["trace_id"]) == ({"echo": {"n": 1}}, "tx-1")
    assert (world.seen[0].headers["X-User-ID"], world.seen[0].headers["X-Kernel-ID"]) == (
        "alice",
        "Tool",
    )
    for action, data, code in (("kernel.stop", {}, 403), ("echo", {"x": object()}, 400)):
        with pytest.raises(KernelError) as raised:
            await client.call("K", action, data)
        assert raised.value.code == code
    with pytest.raises(TimeoutError, match="Absent sent no result"):
        await client.call("Absent", "status", timeout=0.02)
    with pytest.raises(ValueError, match="wildcard"):
        await client.call(">", "status")


@pytest.mark.parametrize("tasks", [[], ["task.start"]])
async def test_a_call_may_wait_for_a_kernel_to_start_and_then_runs_once(world, tasks):
    await world.nats.close()  # To the server, its watching would pass for a listener.
    client = await world.client()
    calling = asyncio.create_task(client.call("K", "echo", {"n": 1}, wait=True))
    with pytest.raises(TimeoutError, match="K sent no result"):
        await client.call("K", "echo", {"n": 0}, wait=True, timeout=0.15)
    loop = await world.start(world.folder(declared=actions("echo", *tasks)))
    assert (await calling)["data"] == {"echo": {"n": 1}}
    await client.call("K", "echo", {"n": 2}, wait=True)
    assert loop.processor.calls == [{"n": 1}, {"n": 2}]
    with pytest.raises(KernelError, match="bad_request"):
        await client.call("K", "echo", {"n": "x" * 2_000_000}, wait=True)


async def test_a_login_with_no_inbox_still_calls(tmp_path, issuer):
    rights = 'permissions: {publish: "input.K", subscribe: "result.K"}'
    users = f"{{user: kernel, password: p}}, {{user: caller, password: p, {rights}}}"
    with NatsServer(tmp_path, f"authorization {{ users: [{users}] }}") as server:
        kernel, caller = (server.url.replace("//", f"//{who}:p@") for who in ("kernel", "caller"))
        async with World(tmp_path, server, issuer) as world, Client(caller) as client:
            await world.start(world.folder(), nats=kernel)
            assert (await client.call("K", "echo", wait=True, timeout=5))["status"] == "ok"


async def test_members_share_results_until_the_creator_closes(world, kernel):
    alice, bob = [await world.client(token=world.issuer.token(name)) for name in ("alice", "bob")]
    created = alice.session("K")
    session = await created.__aenter__()
    assert session.subject == f"session.Acme.Chat.{session.id}"
    async with bob.session("K", session.subject) as joined:
        await until(lambda: len(world.on(session.subject)) == 2)
        await session.call("echo", {"n": 1})
        with pytest.raises(KernelError, match="only its creator"):
            await joined.call("session.close")
        await created.__aexit__(None, None, None)
        heard = [message async for message in joined]
    assert "bob" in [message["user"] for message in heard if message.get("type") == "presence"]
    assert [m["action"] for m in heard if "action" in m] == ["echo", "session.close"]
    assert not any("Authorization" in s.headers for s in world.seen if s.subject == session.subject)


async def test_only_verified_requests_are_in_a_session(world, kernel):
    subject, token = "session.Acme.Chat.s1", world.issuer.token()
    echo = {"action": "echo", "data": {}}
    assert await world.code("session.create") == 403
    for noise in (b"junk", {"type": "presence", "user": "x"}, {"action": "others", "data": {}}):
        await world.send(subject, noise, token)
    traces = [
        await world.send("input.K", echo | {"session": "s1"}),
        await world.send("input.K", echo, token, Session="s1"),
        await world.send("input.K", echo | {"session": "a.>"}, token),
        await world.send(subject, echo, token),
    ]
    results = [await world.next("result.K", trace) for trace in traces]
    assert [result.get("code") for result in results] == [None, None, 400, None]
    await until(lambda: len(world.on(subject, traces[-1])) == 2)
    await world.settle("K")
    assert [body for body in world.on(subject) if "kernel" in body] == results[-1:]
    assert len(world.on("result.K")) == 5
