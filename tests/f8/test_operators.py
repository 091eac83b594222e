"""Operators' commands, and nodes that have no function."""

import json

import pytest
from f8.rig import counter, edge, field, node, profile, refused

from stagewire import ConfigError
from stagewire.protocols.f8 import Engine, operator
from support import until

COMMANDS = [
    {"name": "Add", "params": [{"name": "by", "type": "int", "default": 1}]},
    *({"name": name} for name in ("terminate", "fail", "forget", "unhandled")),
]


@operator("tally", state={"sum": 0}, commands=COMMANDS)
def tally(tick):
    return None


@tally.command("ADD")
def add(tick, params):
    tick.state["sum"] += params["by"]
    tick.memory["calls"] = tick.memory.get("calls", 0) + 1
    return tick.memory["calls"]


@tally.command("terminate")
async def terminate(tick, params):
    return tick.node_id


@tally.command("forget")
def forget(tick, params):
    tick.memory = {}


tally.command("fail")(lambda tick, params: 1 / 0)


async def test_a_command_runs_on_the_node_that_it_names(rig):
    [engine] = await rig.engines("a", operators=[tally])
    await rig.apply([node("x", operator="tally"), node("y", operator="tally"), counter("c")])

    async def run(name, node_id, **params):
        return await rig.ask("a", f"cmd.{name}", {"nodeId": node_id, "params": params})

    results = [await run("add", "x"), await run("aDD", "x", by=5), await run("add", "y")]
    assert results == [{"result": 1}, {"result": 2}, {"result": 1}]
    state = await rig.state("a")
    assert (state["state/x/sum"], state["state/y/sum"]) == (6, 1)
    assert (await run("terminate", "y"), engine.status) == ({"result": "y"}, "deactivated")
    for code, naming, name, node_id, params in [
        ("invalid", "params.by", "add", "x", {"by": "five"}),
        ("internal", "ZeroDivisionError", "fail", "x", {}),
        ("not-found", "no handler for 'unhandled'", "unhandled", "x", {}),
        ("not-found", "demo.counter has no command", "add", "c", {}),
        ("not-found", "no node 'z'", "add", "z", {}),
        ("not-found", "give its node as nodeId", "add", "a", {}),
    ]:
        with refused(code, naming):
            await run(name, node_id, **params)


def test_a_handler_needs_its_command_in_the_template():
    bare = operator("bare")(lambda tick: None)
    bare.command("reset")(lambda tick, params: None)
    with pytest.raises(ConfigError, match="bare: its template has no command 'reset'"):
        Engine("a", [bare])


async def test_a_node_with_no_function_is_reported_for_as_long_as_it_is_there(
    rig, tmp_path, caplog
):
    common = {"schemaVersion": "f8operator/1", "label": "L", "state": [field("x", default=1)]}
    script = {"canonicalId": "script", "inPorts": [{"name": "in", "type": "float"}]}
    file = tmp_path / "operators.json"
    file.write_text(json.dumps([common | script, common | {"canonicalId": "holder"}]))
    await rig.engines("a", operators=[file])
    nodes = [counter("c"), node("s", operator="script"), node("h", operator="holder")]
    await rig.apply(nodes, [edge("e", "c:out", "s:in")])
    summary = (await rig.ask("a", "status"))["summary"]
    assert summary["lastError"] == "node s: script has no function, so it does nothing"
    assert "node h: holder has no function, so it only holds state" in caplog.text
    await rig.patch("a", {"op": "removeNode", "id": "s"})
    assert (await rig.ask("a", "status"))["summary"]["lastError"] is None


async def test_an_engine_ticks_though_its_profile_gives_the_rate_no_default(rig):
    await rig.engines("b")
    await rig.run(Engine("a", profile=profile("f8_engine", state=[field("tick.rateHz")])))
    await rig.apply([counter("c"), node("g", "b")], [edge("e", "c:out", "g:in")])
    samples = await rig.overhear("f8.bus.e")
    await rig.ask("a", "cmd.activate")
    await until(lambda: len(samples) > 1)


async def test_a_command_may_replace_its_nodes_memory(rig):
    await rig.engines("a", operators=[tally])
    await rig.apply([node("x", operator="tally")])
    for name in ("add", "add", "forget"):
        await rig.ask("a", f"cmd.{name}", {"nodeId": "x"})
    assert await rig.ask("a", "cmd.add", {"nodeId": "x"}) == {"result": 1}


async def test_an_error_hides_no_idle_node_and_ends_with_its_graph(rig, tmp_path):
    failing = operator("failing")(lambda tick: 1 / 0)
    template = {"schemaVersion": "f8operator/1", "canonicalId": "script", "label": "L"}
    (file := tmp_path / "operators.json").write_text(
        json.dumps([template | {"commands": COMMANDS}])
    )
    await rig.engines("a", operators=[failing, file])
    await rig.apply([node("s", operator="script"), node("f", operator="failing")])
    await rig.activate("a")
    idle = "node s: script has no function, so it does nothing"
    assert idle in await rig.reports("a", "node f: ZeroDivisionError")
    for name, left in (("f", idle), ("s", None)):
        await rig.patch("a", {"op": "removeNode", "id": name})
        assert (await rig.ask("a", "status"))["summary"]["lastError"] == left
