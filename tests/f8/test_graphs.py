"""The pure parts: profiles, checks, the compiler, diffs and strategies."""

import json
from copy import deepcopy

import msgspec
import pytest
from f8.rig import EDGES, NODES, add, counter, edge, field, node, profile, refused
from f8.worlds import CATALOGS, graphs, ops
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire import ConfigError
from stagewire.protocols.f8 import (
    Catalog,
    Engine,
    F8Error,
    Graph,
    ServiceHost,
    Subgraph,
    compile_graph,
    join,
    operator,
)
from stagewire.protocols.f8.documents import read_document
from stagewire.protocols.f8.graph.compiler import check_subgraph
from stagewire.protocols.f8.graph.diffs import Diff, patched
from stagewire.protocols.f8.graph.model import Edge
from stagewire.protocols.f8.graph.profiles import Port
from stagewire.protocols.f8.instance.edge_queue import EdgeQueue
from stagewire.protocols.f8.rpc.envelope import parse
from support import shared_file


def graph_of(nodes, edges=()):
    return parse({"nodes": nodes, "edges": edges}, Graph, "graph")


def compiled(nodes, edges=()):
    return json.loads(msgspec.json.encode(compile_graph(graph_of(nodes, edges), CATALOGS)))


def test_cross_edges_become_halves_and_inner_nodes_stay_hidden():
    parts = compiled(NODES, [*EDGES, edge("e3", "g:out", "a:in", strategy="hold", timeoutMs=5)])
    from_a = {"direction": "in", "peer": "a"}
    assert parts["b"]["halfEdges"] == [
        {"edgeId": "e1", "kind": "data", **from_a, "port": "p_e1", "peerPort": "p_e1"}
        | {"subject": "f8.bus.e1", "strategy": "latest", "queueSize": 64},
        {"edgeId": "e2", "kind": "state", **from_a, "port": "p_e2", "peerPort": "p_e2"}
        | {"subject": "state.a.set"},
        {"edgeId": "e3", "kind": "data", "direction": "out", "peer": "a", "port": "p_e3"}
        | {"peerPort": "in", "subject": "f8.bus.e3"},
    ]
    assert [(p["name"], p["node"], p["port"], p["type"]) for p in parts["a"]["ports"]] == [
        ("p_e1", "c", "out", "float"),
        ("p_e2", "c", "step", "float"),
    ]
    assert parts["a"]["permissions"] == {
        "publish": ["f8.bus.e1", "state.a.set"],
        "subscribe": ["f8.bus.e3"],
    }
    assert '"c"' not in json.dumps(parts["b"])


def box(name, instance="a", **more):
    return node(name, instance, "box", **more)


def objects(gives, needs):
    def port(schema):
        return [{"name": "o", "type": "object", "schema": schema}]

    return [box("x", addOutPorts=port(gives)), box("y", addInPorts=port(needs))]


PAIR = [box("x"), box("y")]
POINT = {"required": ["n"], "properties": {"n": {"type": "number"}}}
LINK = [edge("e", "x:o", "y:o")]


@pytest.mark.parametrize(
    ("nodes", "edges", "naming"),
    [
        ([box("x"), box("x", "b")], [], "nodes[x].id"),
        ([box("b")], [], "nodes[b].id"),
        ([box("x.y")], [], "nodes[0].id"),
        ([box("x\n")], [], "nodes[0].id"),
        ([box("x", "z")], [], "nodes[x].instanceId"),
        ([node("x", operator="nope")], [], "nodes[x].operator"),
        ([box("x", state={"nope": 1})], [], "state.nope"),
        ([box("x", state={"rw": True})], [], "state.rw"),
        ([box("x", state={"ro": 1})], [], "state.ro"),
        ([box("x", addState=[field("rw")])], [], "addState"),
        ([box("x", addState=[field("n", default="1")])], [], "addState[0]"),
        ([box("x", addState=[field("n", schema={"$ref": "other.json"})])], [], "addState[0]"),
        ([counter("x", addState=[field("n")])], [], "does not allow"),
        ([box("x", addInPorts=[field("must")])], [], "input 'must'"),
        (PAIR, [edge("e", "x:out", "z:in")], "edges[e].to"),
        (PAIR, [edge("e", "x:in", "y:in")], "edges[e].fromPort"),
        (PAIR, [edge("e", "x:out", "y:text")], "takes string"),
        (PAIR, [edge("e", "x:out", "y:in", scope="cross")], "edges[e].scope"),
        (PAIR, [edge("e", "x:out", "y:in", queueSize=0)], "queueSize"),
        (PAIR, [edge("e", "x:text", "y:text", strategy="average")], "edges[e].strategy"),
        (PAIR, [edge("e", "x:out", "y:in"), edge("e", "x:text", "y:text")], "edges[e].edgeId"),
        (PAIR, [edge("e", "x:out", "y:in"), edge("f", "a:out", "y:in")], "feeds it already"),
        (PAIR, [edge("e", "x:out", "y:in"), edge("f", "y:out", "x:in")], "data runs in a cycle"),
        (PAIR, [edge("e", "x:wo", "y:rw", "state")], "edges[e].fromPort"),
        (PAIR, [edge("e", "x:rw", "y:ro", "state")], "edges[e].toPort"),
        (
            [box("x"), box("y", "b")],
            [edge("e", "x:rw", "y:rw", "state"), edge("f", "y:rw", "x:rw", "state")],
            "state runs in a cycle",
        ),
        (objects({}, POINT), LINK, "needs value.n"),
        (objects({"properties": {"n": {"type": "string"}}}, POINT), LINK, "value.n to be number"),
    ],
)
def test_a_bad_graph_names_its_fault(nodes, edges, naming):
    with refused("invalid", naming):
        compiled(nodes, edges)


def test_a_richer_schema_and_a_cycle_across_instances_are_sound():
    richer = {"properties": {"n": {"type": "integer"}, "more": {}}}
    assert compiled(objects(richer, POINT), LINK)["a"]["edges"][0]["scope"] == "intra"
    loop = [edge("e", "x:out", "y:in"), edge("f", "y:out", "x:in")]
    assert len(compiled([box("x"), box("y", "b")], loop)["a"]["halfEdges"]) == 2


@pytest.mark.parametrize(
    ("spoil", "naming"),
    [
        (lambda part: part["halfEdges"][0].update(subject="f8.master.ping"), "halfEdges[e1]"),
        (lambda part: part["halfEdges"][0].update(peer="b"), "halfEdges[e1].peer"),
        (lambda part: part["halfEdges"].pop(), "graph.ports"),
        (lambda part: part["ports"].pop(), "p_e2"),
        (lambda part: part["ports"][0].update(type="int"), "graph.ports"),
        (lambda part: part["permissions"]["subscribe"].pop(), "permissions.subscribe"),
        (lambda part: part["nodes"].append(box("x")), "nodes[x].instanceId"),
    ],
)
def test_an_instance_takes_only_what_the_compiler_could_have_made(spoil, naming):
    part = compiled(NODES, EDGES)["b"]
    spoil(part)
    with refused("invalid", naming):
        check_subgraph("b", parse(part, Subgraph, "graph"), CATALOGS["b"])


@settings(max_examples=80)
@given(graphs(), st.randoms())
def test_joining_the_halves_gives_back_the_graph(drawn, random):
    nodes, edges = drawn
    parts = compile_graph(graph_of(nodes, edges), CATALOGS)
    assert join(parts) == graph_of(nodes, edges)
    shuffled = graph_of(random.sample(nodes, len(nodes)), random.sample(edges, len(edges)))
    assert msgspec.json.encode(compile_graph(shuffled, CATALOGS)) == msgspec.json.encode(parts)
    for name, part in parts.items():
        sent = msgspec.json.decode(msgspec.json.encode(part), type=Subgraph)
        assert check_subgraph(name, sent, CATALOGS[name])[0] == part
        assert all(each.scope == "intra" for each in join({name: part}).edges)


@settings(max_examples=80)
@given(graphs(), st.lists(ops(), max_size=12))
def test_no_edge_dangles_after_any_removal(drawn, changes):
    graph = graph_of(*drawn)
    for op in changes:
        before = deepcopy(graph)
        try:
            after = patched(graph, parse({"ops": [op]}, Diff, "graph"), CATALOGS)
        except F8Error:
            continue
        finally:
            assert graph == before
        try:
            compile_graph(after, CATALOGS)  # It refuses an edge that dangles.
            graph = after
        except F8Error:
            assert op["op"].startswith("add")


def test_removal_takes_what_depends_on_it():
    extra = [field("more", required=False)]
    x = box("x", addState=extra, addOutPorts=extra, addInPorts=extra, state={"more": 1})
    edges = [
        edge("out", "x:more", "y:in"),
        edge("in", "a:out", "x:more"),
        edge("state", "x:more", "y:rw", "state"),
    ]

    def after(*changes):
        return patched(graph_of([x, box("y")], edges), parse({"ops": changes}, Diff, "graph"), "a")

    def left(**op):
        return [each.edge_id for each in after({"id": "x", "name": "more", **op}).edges]

    assert left(op="removePort", direction="out") == ["in", "state"]
    assert left(op="removePort", direction="in") == ["out", "state"]
    assert left(op="removeState") == ["out", "in"]
    assert left(op="removeNode") == []
    assert after({"op": "removeState", "id": "x", "name": "more"}).nodes[0].state == {}
    with refused("invalid", "ops[1].name"):
        after(add(box("z")), {"op": "removeState", "id": "z", "name": "rw"})


@pytest.mark.parametrize(
    ("options", "ticks"),
    [
        ({}, [6, None, None]),
        ({"strategy": "average"}, [3, None, None]),
        ({"strategy": "average", "queueSize": 2}, [4, None, None]),
        ({"strategy": "average", "timeoutMs": 2600}, [4, None, None]),
        ({"strategy": "hold"}, [6, 6, 6]),
        ({"strategy": "repeat", "timeoutMs": 1500}, [6, 6, None]),
        ({"strategy": "interpolate"}, [3, 4, 6]),
        ({"timeoutMs": 100}, [None, None, None]),
    ],
)
def test_strategies(options, ticks):
    queue = EdgeQueue(
        parse(edge("e", "x:o", "y:i", **options), Edge, ""), Port(name="i", type="float")
    )
    assert queue.take(0) is None
    for value, at in ((1, 0), (2, 1), (6, 3)):
        queue.put(value, at)
    assert [queue.take(now) for now in (3.5, 4, 9)] == ticks


def test_an_operator_that_changes_a_held_object_gets_it_whole_again():
    held = parse(edge("e", "x:o", "y:i", strategy="hold"), Edge, "")
    queue = EdgeQueue(held, Port(name="i", type="object"))
    queue.put({"items": [1]}, 0)
    queue.take(1)["items"].pop()
    assert queue.take(2) == {"items": [1]}


def test_yaml_keeps_words_such_as_on_and_refuses_a_repeated_key(tmp_path):
    file = tmp_path / "lamps.yaml"
    file.write_text("a: &a {on: {enum: [on, off, no, true]}, required: yes}\nb: {<<: *a, 200: x}")
    a = {"on": {"enum": ["on", "off", "no", True]}, "required": True}
    assert read_document(file) == {"a": a, "b": {**a, "200": "x"}}
    file.write_text("paths:\n  /dim: {}\n  /dim: {}")
    with pytest.raises(ConfigError, match=r"lamps.yaml, line 3: /dim is given twice"):
        read_document(file)


def test_the_upstream_profile_and_operators_load():
    files = [shared_file(f"vectors/f8/player.{name}.json") for name in ("service", "operators")]
    catalog = Catalog.read(*map(read_document, files))
    assert catalog.profile.state[0].default_for("p1") == "shm.p1.video"
    script, serial = catalog.operators.values()
    assert script.allow_add_in_ports and script.allow_add_out_ports
    assert not serial.allow_add_in_ports


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_load_as_windows_saves_them(tmp_path, encoding):
    manifest = profile(label="Lämpchen")
    text = json.dumps(manifest, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "service.json").write_bytes(text.encode(encoding))
    assert read_document(tmp_path / "service.json") == manifest


@pytest.mark.parametrize(
    ("text", "naming"),
    [
        ('{\n"a": 1,\n}', "line"),
        (json.dumps(profile("master")), "reserved"),
        (json.dumps(profile("Lamp")), "serviceSlug"),
        (json.dumps(profile(state=[field("a", access="r")])), r"state\[0\].access"),
        (json.dumps(profile(state=[field("a"), field("a")])), "twice"),
        (json.dumps(profile(state=[field("a", "enum")])), "enumValues"),
    ],
)
def test_a_bad_profile_names_its_file_and_fault(tmp_path, text, naming):
    (tmp_path / "service.json").write_text(text)
    with pytest.raises(ConfigError, match=f"service.json.*{naming}"):
        ServiceHost(tmp_path / "service.json")


def test_a_bad_operator_is_refused_where_it_is_declared():
    async def waits(tick): ...

    with pytest.raises(ConfigError, match="plain def"):
        operator("x")(waits)
    with pytest.raises(ConfigError, match=r"inPorts\[0\].type"):
        operator("x", inputs={"in": bytes})(lambda tick: None)
    with pytest.raises(ConfigError, match="two operators"):
        Engine("a", [operator("x")(lambda tick: None)] * 2)
