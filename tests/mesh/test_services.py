import asyncio
import json
import re
import subprocess
import sys
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor

import pytest
from mesh.rig import Network, SetClock, example, running

from stagewire import Runtime, Service
from stagewire.behaviors import Local
from support import ROOT, count, free_port, introduce, shared_json, until

stash = example("stash")
Stash = stash["Stash"]


class Part(Service):
    def __init__(self, label, story, fails=""):
        self.behaviors = [Local(label)]
        self.label, self.story, self.fails = label, story, fails

    def init(self):
        self.app.on(self.behaviors[0])(self.write)

    async def write(self, message):
        self.story.append(f"{message.payload} {self.label}")

    async def step(self, name):
        if name == self.fails:
            raise RuntimeError(name)
        await self.app.emit(self.behaviors[0], name)

    async def start(self):
        await self.step("start")

    async def stop(self):
        await self.step("stop")


async def test_services_start_in_order_and_a_failed_stop_spares_the_rest():
    story = []
    parts = [Part("a", story), Part("b", story, fails="stop"), Part("c", story)]
    async with Runtime("app", services=parts):
        pass
    assert story == ["start a", "start b", "start c", "stop c", "stop a"]


async def test_a_failed_start_stops_what_had_started():
    story = []
    parts = [Part("a", story), Part("b", story, fails="start"), Part("c", story)]
    with pytest.raises(RuntimeError):
        async with Runtime("app", services=parts):
            pass
    assert story == ["start a", "stop a"]


def stashes(network, count, *, capacity=20, plaza=False, **options):
    services = [Stash(capacity, plaza=plaza) for _ in range(count)]
    transports = {"mesh": network, "mqtt": network}
    apps = [
        Runtime(f"n{n}", services=[service], transports=transports, **options)
        for n, service in enumerate(services)
    ]
    introduce(*apps)
    return services, apps


async def test_a_save_goes_to_three_and_recovery_takes_the_newest():
    network = Network()
    (owner, *others), apps = stashes(network, 6)
    async with running(*apps):
        assert await owner.save("first secret")
        assert sum(len(other.held) for other in others) == 3
        network.down = set(owner.confidants[:2])
        assert await owner.save("second secret")
        assert len(set(owner.confidants) - network.down) == 3
        network.down, owner.state = set(), None
        assert await owner.recover()
    assert owner.state == "second secret"


async def test_a_confidant_guards_its_room_and_its_owners():
    (keeper, owner, other), apps = stashes(Network(), 3, capacity=1)

    async def ask(service, behavior, payload):
        return (await service.app.call(stash[behavior], payload, to=keeper.app.id)).payload

    def blob(service, nonce=bytes(24)):
        return stash["Store"](owner_id=service.app.id, nonce=nonce, ciphertext=b"x", ts=1)

    async with running(*apps):
        assert "nonce" in (await ask(owner, "store", blob(owner, None))).reason
        assert [(await ask(owner, "store", blob(owner))).success for _ in range(2)] == [True] * 2
        assert (await ask(other, "store", blob(other))).reason == "storage limit reached"
        assert "not the sender" in (await ask(other, "store", blob(owner))).reason
        request = stash["Request"](owner.app.id, "r1")
        assert not (await ask(other, "request", request)).found
        assert (await ask(owner, "request", request)).request_id == "r1"
        assert not await owner.recover()  # The blob is not of its sealing.


async def test_a_refresh_is_adopted_only_by_an_owner_with_no_state():
    (owner, _), apps = stashes(Network(), 2, plaza=True)
    async with running(*apps):
        await owner.save("saved")
        owner.state = "newer"
        await owner.app.emit(stash["refresh"], stash["Refresh"](owner.app.id))
        await until(lambda: count(owner.app, "dropped", reason="has_state"))
        owner.state = None
        await owner.app.emit(stash["refresh"], stash["Refresh"](owner.app.id))
        await until(lambda: owner.state == "saved")


async def test_go_stash_messages_are_understood_and_written_alike():
    vectors = shared_json("vectors/nara-messages.json")
    people = {each["nara_id"]: each for each in vectors["identities"]}
    wires = [each["wire"] for each in vectors["messages"] if "stash:" in each["input"]["kind"]]
    assert len(wires) == 3
    for wire in wires:
        go, network, service = json.loads(wire), Network(), Stash()
        sender, me = people[go["from_id"]], people[go["to_id"]]
        options = {"seed": bytes.fromhex(me["seed_hex"]), "clock": SetClock(1768806525 * 10**9)}
        app = network.node(me["name"], [], services=[service], **options)
        app.trust(go["from_id"], bytes.fromhex(sender["public_key_hex"]))
        [behavior] = [each for each in app.behaviors if each.kind == go["kind"]]
        async with app:
            message = (await app.receive(wire.encode())).message
            await app.emit(behavior, message.payload, to=go["from_id"])
        *replies, ours = [json.loads(body) for body in network.sent]
        assert list(ours["payload"].items()) == list(go["payload"].items())
        answered = [go["id"]] if behavior in (stash["store"], stash["request"]) else []
        assert [reply["in_reply_to"] for reply in replies] == answered
        if behavior is stash["store"]:
            assert service.held[go["from_id"]].nonce == b64decode(go["payload"]["nonce"])


@pytest.mark.parametrize(
    ("name", "last_words"), [("stash", "ada recovered {'garden'"), ("gossip", "100 notes once")]
)
def test_the_examples_run(name, last_words):
    command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "")
    assert last_words in done.stdout


@pytest.mark.parametrize(
    ("number", "printed"),
    [(0, "bob said: HELLO\nbob heard: the figs are ripe\n"), (1, "[b'under the mat']\n")],
)
def test_the_code_in_the_docs_runs(number, printed, capsys):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/mesh.md").read_text(), re.S)[number]
    for port in ("7433", "7434"):
        code = code.replace(f':{port}"', f':{free_port()}"')
    with ThreadPoolExecutor() as thread:  # `asyncio.run` would unset this thread's event loop.
        thread.submit(exec, code, {}).result()
    assert capsys.readouterr().out == printed


async def test_a_confidant_pushes_the_blob_when_its_owner_is_back():
    network = Network()
    (owner, keeper), apps = stashes(network, 2, gossip_interval=0.01)
    async with running(*apps):
        await owner.save("saved")
        owner.state, network.down = None, {owner.app.id}
        assert not await keeper.recover()  # which finds the owner offline
        await asyncio.sleep(0.05)  # The keeper's look at its peers is due before this ends.
        network.down = set()
        await keeper.recover()
        await until(lambda: owner.state == "saved")
