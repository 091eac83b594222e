"""How far trust reaches, how it ends, and how a key is replaced."""

import asyncio
import json
import threading
from datetime import UTC, datetime

import nats
import pytest
from click.testing import CliRunner

from stagewire import Behavior, ConfigError, Continue, Drop, Limits, Runtime
from stagewire.behaviors import JWT, NATS, ErrorQueue, JetStream, Plain, SelfAttesting, StoredEvent
from stagewire.cli import options
from stagewire.cli.commands import peers as commands
from support import count, inbox, letters, until
from support.oidc import Issuer

PAY = Behavior("pay", int, emit=[JetStream("pay")])
OLD, NEW = "01" * 32, "02" * 32


def payloads(messages):
    return [message.payload for message in messages]


def now(network):
    return datetime.fromtimestamp(network.clock.now_ns() / 1e9, UTC)


@pytest.fixture
def command(monkeypatch):
    """Runs a command on an app, in this process."""

    def run(which, app, *arguments):
        monkeypatch.setattr(options, "load_app", lambda target: app)
        return CliRunner().invoke(which, ["app", *arguments], catch_exceptions=False).stdout

    return run


@pytest.mark.parametrize(("admits", "paid"), [((), []), (["pay"], [5]), ("all", [5])])
async def test_a_key_that_attests_itself_opens_only_what_it_is_meant_to(network, admits, paid):
    check = SelfAttesting(lambda key: key, admits=admits)
    hello = Behavior("hello", bytes, emit=[NATS("hello")], receive=[check])
    hub, stranger = Runtime("hub", [hello, PAY]), Runtime("stranger", [hello, PAY])
    greeted, got = inbox(hub, hello), inbox(hub, PAY)
    await network.start(hub, stranger, trusted=False)
    await stranger.emit(hello, stranger.public_key)
    await network.settle()
    await stranger.emit(PAY, 5)
    await network.advance(5)
    assert (len(greeted), payloads(got)) == (1, paid)
    hub.trust(stranger.id, stranger.public_key)
    await network.advance(5)
    assert payloads(got) == [5]


@pytest.mark.parametrize("stored", [True, False])
async def test_gossip_with_a_recipient_reaches_no_third_peer(network, stored):
    salary = StoredEvent("salary", "Pay", priority=2).WithPayload(int)
    if not stored:
        salary = Behavior("salary", int, emit=salary.emit[-2:-1])
    ada, bob, eve = (Runtime(name, [salary]) for name in ("ada", "bob", "eve"))
    bobs, eves = inbox(bob, salary), inbox(eve, salary)
    await network.start(ada, bob, eve)
    await ada.emit(salary, 90_000, to=bob.id)
    await ada.emit(salary, 1)
    await network.advance(100)
    for mode in ("page", "recent", "sample"):
        await eve.sync(ada.id, mode), await eve.sync(bob.id, mode)
    assert (sorted(payloads(bobs)), payloads(eves)) == ([1, 90_000], [1])
    assert not count(eve, "dropped", reason="wrong_recipient")


async def test_a_revocation_reaches_messages_that_wait_for_their_turn(network):
    till, office, got = Runtime("till", [PAY]), Runtime("office", [PAY]), []

    @office.on(PAY)
    async def slowly(message):
        got.append(message.payload)
        await asyncio.sleep(1)

    await network.start(till, office)
    await till.emit_many(PAY, range(4))
    await network.advance(0.5)
    office.revoke(till.id)
    await network.advance(20)
    assert got == [0]
    assert count(office, "dropped", reason="unknown_sender") == 3


@pytest.mark.parametrize("batch", [None, 2])
async def test_a_revocation_reaches_messages_that_wait_for_a_thread(nats_server, batch):
    till, office = (Runtime(name, [PAY], nats=nats_server.url) for name in ("till", "office"))
    office.trust(till.id, till.public_key)
    got, revoked = [], threading.Event()

    @office.on(PAY, batch=batch)
    def hold_the_third(given):
        got.extend(payloads(given if batch else [given]))
        assert len(got) < 3 or revoked.wait(20)

    async with till, office:
        await till.emit_many(PAY, range(8))
        await until(lambda: len(got) >= 3)
        office.revoke(till.id)
        begun = len(got)
        revoked.set()
        await until(lambda: count(office, "dropped", reason="unknown_sender") == 8 - begun)
    assert len(got) == begun < 8


async def test_what_the_broker_took_before_a_revocation_can_stay_good(network):
    till, office = Runtime("till", [PAY]), Runtime("office", [PAY])
    got = inbox(office, PAY)
    await network.start(till, office)
    await network.stop(office)
    await till.emit(PAY, 1)
    await network.advance(10)
    office.revoke(till.id, after=now(network))
    await network.advance(10)
    await till.emit(PAY, 2)
    await network.start(office)
    await network.advance(10)
    assert payloads(got) == [1]


def test_a_revocation_needs_no_card_and_outlasts_one(tmp_path, monkeypatch, command):
    card = command(commands.show_id, shop := Runtime("shop", seed=bytes(32)))
    command(commands.trust, Runtime("app", data_dir=tmp_path), "--revoke", shop.id)
    monkeypatch.setenv("STAGEWIRE_TRUST", card)
    assert Runtime("app", data_dir=tmp_path).peers == []
    with pytest.raises(ConfigError, match="add this card") as refusal:
        command(commands.trust, Runtime("app"), "--revoke", shop.id, "--after", "now")
    assert len(Runtime("app").peers) == 1
    monkeypatch.setenv("STAGEWIRE_TRUST", str(refusal.value).partition("it: ")[2] + card)
    assert Runtime("app").peers == []


@pytest.mark.parametrize("key", ["data_dir", "seed file", "two seeds", "two seeds, no disk"])
async def test_a_rotation_keeps_history_and_timers(
    nats_server, tmp_path, monkeypatch, command, key
):
    def make():
        folder = None if "no disk" in key else tmp_path / "var"
        return Runtime("svc", [PAY], nats=nats_server.url, data_dir=folder)

    (tmp_path / "seed").write_text(OLD)
    if key != "data_dir":
        monkeypatch.setenv("STAGEWIRE_SEED", str(tmp_path / "seed") if "file" in key else OLD)
    thief = Runtime("svc", [Behavior("pay", int)], seed=(before := make()).identity.seed)
    assert thief.id == before.id
    async with before:
        await before.emit(PAY, 1)
        await before.emit(PAY, 2, delay=1.5)
    if "two" in key:
        with pytest.raises(ConfigError, match="NEW,OLD"):
            command(commands.rotate, make())
        monkeypatch.setenv("STAGEWIRE_SEED", f"{NEW},{OLD}")
    card = json.loads(command(commands.rotate, make()))

    after, office = make(), Runtime("office", [PAY], nats=nats_server.url)
    assert card["id"] == after.id != before.id
    assert after.identity.open(*before.identity.seal(b"stash")) == b"stash"
    office.trust(after.id, after.public_key)
    own, theirs = inbox(after, PAY), inbox(office, PAY)
    async with after, office, thief:
        await until(lambda: len(own) == 2 and theirs)
        stolen = await thief.emit(thief.behaviors[0], 3)
        assert await after.receive(stolen.message.raw) == Drop("unknown_sender")
    assert (payloads(own), payloads(theirs)) == ([1, 2], [2])


async def test_a_replay_is_refused_also_once_its_id_is_forgotten(nats_server, tmp_path):
    def make():
        limits = Limits(remembered=4)
        return Runtime("app", [PAY], nats=nats_server.url, data_dir=tmp_path, limits=limits)

    got = inbox(app := make(), PAY)
    async with app:
        sent = await app.emit_many(PAY, range(20))
        await until(lambda: len(got) == 20)
    got = inbox(app := make(), PAY)
    async with app, await nats.connect(nats_server.url) as client:
        for result in (sent[0], sent[-1]):
            await client.jetstream().publish("pay", result.message.raw)
        await app.emit(PAY, 20)
        await until(lambda: got and count(app, "dropped") == 2)
    assert payloads(got) == [20]
    assert [count(app, "dropped", reason=why) for why in ("too_old", "duplicate_id")] == [1, 1]


@pytest.mark.parametrize("disk", [True, False])
async def test_a_token_is_judged_as_of_its_messages_arrival(nats_server, tmp_path, disk):
    with Issuer() as issuer:
        order = Behavior(
            "order",
            int,
            wire=Plain(),
            emit=[JetStream("orders")],
            receive=[JWT(issuer.url, leeway=0)],
            on_error=ErrorQueue(),
        )
        options = {"nats": nats_server.url, "data_dir": tmp_path if disk else None}
        app, mended = Runtime("app", [order], **options), Runtime("app", [order], **options)
        async with Runtime("client", [order], nats=nats_server.url) as client:
            await client.provision(order)
            expires = datetime.now(UTC).timestamp() + 1
            headers = {"Authorization": f"Bearer {issuer.token(exp=expires)}"}
            assert isinstance(await client.emit(order, 1, headers=headers), Continue)
            await until(lambda: datetime.now(UTC).timestamp() > expires)
            await client.emit(order, 2, headers=headers)
        app.on(order)(lambda message: 1 / 0)
        got = inbox(mended, order)
        async with app:
            await until(lambda: count(app, "dropped", reason="unauthorized"))
            await until(lambda: letters(app))
        async with mended:
            assert await mended.replay() == 1
            await until(lambda: got)
    assert payloads(got) == [1]
