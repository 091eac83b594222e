"""Sound graphs, and changes that may or may not be sound, over few enough names to collide."""

from f8.rig import add, edge, field, node, profile
from hypothesis import strategies as st

from stagewire.protocols.f8 import Catalog, operator
from stagewire.protocols.f8.instance.operators import counter, gain

IN, TEXT = ({"type": name, "required": False} for name in ("float", "string"))
MORE = field("more", default=5, required=False)


@operator(
    "box",
    inputs={"in": IN, "text": TEXT},
    outputs={"out": float, "text": str},
    state={name: {"type": "float", "access": name, "default": 1} for name in ("rw", "ro", "wo")},
    allowAddState=True,
    allowAddPorts=True,
)
def box(tick):
    return None


SERVICE = profile(
    "f8_engine",
    state=[field("rw", default=0)],
    dataInPorts=[{"name": "in", **IN}],
    dataOutPorts=[{"name": "out", "type": "float"}],
)
CATALOGS = dict.fromkeys("abd", Catalog.read(SERVICE, [o.template for o in (box, counter, gain)]))
NODE_IDS = ["n0", "n1", "n2", "n3"]
EDGE_IDS = [f"e{number}" for number in range(6)]


@st.composite
def graphs(draw, instances="abd"):
    """Nodes and edges in canonical form. Edges run down one order, so none makes a cycle."""
    homes = {name: draw(st.sampled_from(instances)) for name in NODE_IDS}
    added = {"addState": [MORE], "addInPorts": [MORE], "addOutPorts": [MORE]}
    nodes = [node(name, home, "box", **added) for name, home in homes.items()]
    homes |= {name: name for name in instances}
    order, edges = draw(st.permutations(list(homes))), {}
    for name in EDGE_IDS:
        at = draw(st.integers(1, len(order) - 1))
        source, target = order[draw(st.integers(0, at - 1))], order[at]
        kind, out, into = draw(st.sampled_from([("data", "out", "in"), ("state", "rw", "rw")]))
        out = "more" if source in NODE_IDS and draw(st.booleans()) else out
        into = "more" if target in NODE_IDS and draw(st.booleans()) else into
        more = {"scope": "intra" if homes[source] == homes[target] else "cross"}
        if kind == "data":
            more |= draw(
                st.sampled_from([{}, {"strategy": "hold", "queueSize": 2, "timeoutMs": 9}])
            )
        made = edge(name, f"{source}:{out}", f"{target}:{into}", kind, **more)
        edges.setdefault((kind, target, into), made)
    return nodes, list(edges.values())


def ops():
    nodes, edges = st.sampled_from(NODE_IDS), st.sampled_from(EDGE_IDS)
    way = st.sampled_from(["in", "out"])

    def op(verb, /, **fields):
        return st.fixed_dictionaries({"op": st.just(verb), **fields})

    def link(name, source, target, ports):
        kind, out, into = ports
        return add(edge(name, f"{source}:{out}", f"{target}:{into}", kind))

    ports = st.sampled_from(
        [("data", "out", "in"), ("data", "more", "in"), ("state", "more", "rw")]
    )
    return st.one_of(
        nodes.map(lambda name: add(node(name, "a", "box"))),
        st.builds(link, edges, nodes, nodes, ports),
        op("removeNode", id=nodes),
        op("removeEdge", edgeId=edges),
        op("addPort", id=nodes, direction=way, port=st.just(MORE)),
        op("removePort", id=nodes, direction=way, name=st.just("more")),
        op("addState", id=nodes, field=st.just(MORE)),
        op("removeState", id=nodes, name=st.just("more")),
    )
