"""What makes a graph sound. Each fault is an `invalid` error that names its field."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, TypeVar

from stagewire.protocols.f8.graph.model import OUTSIDE, Direction, Edge, Graph, Kind, Node
from stagewire.protocols.f8.graph.profiles import Catalog, Field, Port, Shape, Slot, repeated
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid

S = TypeVar("S", bound=Slot)
K = TypeVar("K")

Input = tuple[str, str]  # a node, and one of its inputs

_MAY_FEED = ("rw", "ro")
_MAY_BE_FED = ("rw", "wo")


class Placed(NamedTuple):
    """A node with all the ports and fields it has: its template's, and those added."""

    node: Node
    fields: dict[str, Field]
    inputs: dict[str, Port]
    outputs: dict[str, Port]

    def slots(self, kind: Kind, direction: Direction) -> Mapping[str, Slot]:
        if kind == "state":
            return self.fields
        return self.inputs if direction == "in" else self.outputs


def check_graph(
    graph: Graph, catalogs: Mapping[str, Catalog], may_be_unfed: Collection[Input] = ()
) -> dict[str, Placed]:
    """The nodes of a sound graph by ID, each after those that feed it within its instance.

    Every instance is there too, as the node of its own ports and fields.
    """
    if name := repeated(node.id for node in graph.nodes):
        raise invalid(f"graph.nodes[{name}].id", "two nodes have this ID")
    if name := repeated(edge.edge_id for edge in graph.edges):
        raise invalid(f"graph.edges[{name}].edgeId", "two edges have this ID")
    services = [Node(id=name, instance_id=name) for name in catalogs]
    placed = {node.id: _place(node, catalogs) for node in (*services, *graph.nodes)}
    for edge in graph.edges:
        _check_edge(edge, placed)
    _check_one_feed_each(graph)
    for name, port in unfed_inputs(graph, placed):
        if (name, port) not in may_be_unfed:
            raise invalid(f"graph.nodes[{name}]", f"no edge feeds its input {port!r}")
    whole = [edge for edge in graph.edges if OUTSIDE not in (edge.source, edge.to)]
    state = [((e.source, e.from_port), (e.to, e.to_port)) for e in whole if e.kind == "state"]
    _ordered([], state, "state")
    data = [(e.source, e.to) for e in whole if e.kind == "data" and scope_of(e, placed) == "intra"]
    return {name: placed[name] for name in _ordered(sorted(placed), data, "data")}


def scope_of(edge: Edge, placed: Mapping[str, Placed]) -> str:
    homes = {placed[end].node.instance_id if end else None for end in (edge.source, edge.to)}
    return "intra" if len(homes) == 1 else "cross"


def _place(node: Node, catalogs: Mapping[str, Catalog]) -> Placed:
    where = f"graph.nodes[{node.id}]"
    shape = _shape_of(node, catalogs, where)
    placed = Placed(
        node,
        _extended(shape.state, node.add_state, shape.allow_add_state, f"{where}.addState"),
        _extended(
            shape.in_ports, node.add_in_ports, shape.allow_add_in_ports, f"{where}.addInPorts"
        ),
        _extended(
            shape.out_ports, node.add_out_ports, shape.allow_add_out_ports, f"{where}.addOutPorts"
        ),
    )
    for name, value in node.state.items():
        field = placed.fields.get(name)
        if field is None or field.access == "ro":
            fault = "only its owner writes this field" if field else "the node has no such field"
            raise invalid(f"{where}.state.{name}", fault)
        field.check(value, f"{where}.state.{name}")
    return placed


def _shape_of(node: Node, catalogs: Mapping[str, Catalog], where: str) -> Shape:
    if (catalog := catalogs.get(node.instance_id)) is None:
        fault = f"{node.instance_id!r} is no instance known here"
        raise _unknown(node.instance_id, f"{where}.instanceId", fault)
    if node.id in catalogs:
        if node.id != node.instance_id or node.operator not in ("", catalog.profile.canonical_id):
            raise invalid(f"{where}.id", "an instance has this ID, so no operator can")
        return catalog.profile
    if node.operator not in catalog.operators:
        raise invalid(f"{where}.operator", f"{node.instance_id} has no operator {node.operator!r}")
    return catalog.operators[node.operator]


def _extended(own: Sequence[S], added: Sequence[S], allowed: bool, where: str) -> dict[str, S]:
    if added and not allowed:
        raise invalid(where, "its operator or profile does not allow this")
    if name := repeated(slot.name for slot in (*own, *added)):
        raise invalid(where, f"the node has {name!r} already")
    return {slot.name: slot for slot in (*own, *added)}


def _check_edge(edge: Edge, placed: Mapping[str, Placed]) -> None:
    where = f"graph.edges[{edge.edge_id}]"
    source = _end(placed, edge.source, edge.from_port, edge.kind, "out", f"{where}.from")
    target = _end(placed, edge.to, edge.to_port, edge.kind, "in", f"{where}.to")
    if edge.scope not in (None, scope := scope_of(edge, placed)):
        raise invalid(f"{where}.scope", f"this edge is {scope}")
    if source and target:
        if source.type != target.type:
            raise invalid(f"{where}.toPort", f"it takes {target.type}, and gets {source.type}")
        if lack := _lack(source.schema or {}, target.schema or {}, "value"):
            raise invalid(f"{where}.toPort", f"its schema needs {lack}")
    needs_numbers = edge.kind == "data" and edge.strategy in ("average", "interpolate")
    if needs_numbers and target and target.type not in ("int", "float"):
        raise invalid(f"{where}.strategy", f"{edge.strategy} needs numbers, not {target.type}")


def _end(
    placed: Mapping[str, Placed], node: str, name: str, kind: Kind, direction: Direction, where: str
) -> Slot | None:
    if node == OUTSIDE:
        return None
    if node not in placed:
        raise _unknown(node, where, f"no node {node!r} is known here")
    slot = placed[node].slots(kind, direction).get(name)
    if slot is None:
        what = "field" if kind == "state" else f"{direction}put"
        raise invalid(f"{where}Port", f"{node} has no {what} {name!r}")
    allowed = _MAY_BE_FED if direction == "in" else _MAY_FEED
    if isinstance(slot, Field) and slot.access not in allowed:
        raise invalid(
            f"{where}Port", f"{name} is {slot.access}, and must be {' or '.join(allowed)}"
        )
    return slot


def _lack(supplied: Any, needed: Any, path: str) -> str | None:
    """What the consumer's schema requires and the producer's does not promise."""
    if not isinstance(needed, dict):
        return None
    supplied = supplied if isinstance(supplied, dict) else {}
    if "type" in supplied and "type" in needed and not _types(supplied) <= _types(needed):
        return f"{path} to be {needed['type']}"
    offered, required = supplied.get("properties", {}), needed.get("required", [])
    for name in required:
        if name not in offered and name not in supplied.get("required", []):
            return f"{path}.{name}"
    inner = [
        (offered[name], schema, f"{path}.{name}")
        for name, schema in needed.get("properties", {}).items()
        if name in offered
    ]
    inner.append((supplied.get("items"), needed.get("items"), f"{path}[]"))
    return next(filter(None, (_lack(*each) for each in inner)), None)


def _types(schema: dict[str, Any]) -> set[str]:
    types = {schema["type"]} if isinstance(schema["type"], str) else set(schema["type"])
    return types | {"integer"} if "number" in types else types


def _check_one_feed_each(graph: Graph) -> None:
    fed: dict[tuple[str, str, str], str] = {}
    for edge in graph.edges:
        first = fed.setdefault((edge.kind, edge.to, edge.to_port), edge.edge_id)
        if edge.to != OUTSIDE and first != edge.edge_id:
            raise invalid(f"graph.edges[{edge.edge_id}].toPort", f"{first} feeds it already")


def unfed_inputs(graph: Graph, placed: Mapping[str, Placed]) -> list[Input]:
    """The required inputs that no edge feeds."""
    fed = {(edge.to, edge.to_port) for edge in graph.edges if edge.kind == "data"}
    # A service's own inputs count only once the graph mentions the service.
    ends = [end for edge in graph.edges for end in (edge.source, edge.to) if end != OUTSIDE]
    return [
        (name, port.name)
        for name in dict.fromkeys([*(node.id for node in graph.nodes), *ends])
        for port in placed[name].inputs.values()
        if port.required and (name, port.name) not in fed
    ]


def _unknown(name: str, where: str, fault: str) -> F8Error:
    """It may be an instance that has yet to register, which a caller can wait for."""
    return F8Error("invalid", f"{where}: {fault}", {"unknown": name})


def _ordered(items: Iterable[K], links: Iterable[tuple[K, K]], kind: Kind) -> list[K]:
    before: dict[K, list[K]] = defaultdict(list, {item: [] for item in items})
    for source, target in links:
        before[target].append(source)
    try:
        return list(TopologicalSorter(before).static_order())
    except CycleError as error:
        steps = (step if isinstance(step, str) else "/".join(step) for step in error.args[1])
        raise invalid("graph.edges", f"{kind} runs in a cycle: {' > '.join(steps)}") from None
