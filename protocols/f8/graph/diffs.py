"""Changes to a graph. They are made on a copy, so one that fails leaves no trace."""

from collections.abc import Callable, Collection

from msgspec.structs import replace

from stagewire.protocols.f8.graph.model import Direction, Edge, Graph, Kind, Node
from stagewire.protocols.f8.graph.profiles import Field, Port, Record, repeated
from stagewire.protocols.f8.names import Id, Name
from stagewire.protocols.f8.rpc.envelope import invalid

_PORT_LISTS = {"in": "add_in_ports", "out": "add_out_ports"}


class _Op(Record, frozen=True, tag_field="op", tag=lambda name: name[0].lower() + name[1:]):
    pass


class AddNode(_Op, frozen=True):
    node: Node


class RemoveNode(_Op, frozen=True):
    id: Id


class AddEdge(_Op, frozen=True):
    edge: Edge


class RemoveEdge(_Op, frozen=True):
    edge_id: Id


class AddPort(_Op, frozen=True):
    id: Id
    direction: Direction
    port: Port


class RemovePort(_Op, frozen=True):
    id: Id
    direction: Direction
    name: Name


class AddState(_Op, frozen=True):
    id: Id
    field: Field


class RemoveState(_Op, frozen=True):
    id: Id
    name: Name


Op = AddNode | RemoveNode | AddEdge | RemoveEdge | AddPort | RemovePort | AddState | RemoveState


class Diff(Record, frozen=True):
    ops: list[Op]


def patched(graph: Graph, diff: Diff, instance_ids: Collection[str]) -> Graph:
    """The graph after the diff, still to be checked as a whole. Raises `invalid`."""
    # Instances that were patched one by one cannot see each other's IDs.
    if name := repeated(n.id for n in graph.nodes) or repeated(e.edge_id for e in graph.edges):
        raise invalid("graph", f"two instances use the ID {name!r}; change it in one of them first")
    draft = _Draft(graph, instance_ids)
    for number, op in enumerate(diff.ops):
        draft.apply(op, f"graph.ops[{number}]")
    return Graph(nodes=list(draft.nodes.values()), edges=list(draft.edges.values()))


class _Draft:
    def __init__(self, graph: Graph, instance_ids: Collection[str]) -> None:
        self.nodes = {node.id: node for node in graph.nodes}
        self.edges = {edge.edge_id: edge for edge in graph.edges}
        self._instance_ids = instance_ids

    def apply(self, op: Op, where: str) -> None:
        match op:
            case AddNode(node):
                if node.id in self.nodes:
                    raise invalid(f"{where}.node.id", f"there is a node {node.id!r} already")
                self.nodes[node.id] = node
            case RemoveNode(node_id):
                if self.nodes.pop(node_id, None) is None:
                    raise invalid(f"{where}.id", f"there is no node {node_id!r}")
                self._cut(lambda edge: node_id in (edge.source, edge.to))
            case AddEdge(edge):
                if edge.edge_id in self.edges:
                    fault = f"there is an edge {edge.edge_id!r} already"
                    raise invalid(f"{where}.edge.edgeId", fault)
                self.edges[edge.edge_id] = edge
            case RemoveEdge(edge_id):
                if self.edges.pop(edge_id, None) is None:
                    raise invalid(f"{where}.edgeId", f"there is no edge {edge_id!r}")
            case AddPort(node_id, direction, port):
                self._add(node_id, _PORT_LISTS[direction], port, where)
            case RemovePort(node_id, direction, name):
                self._remove(node_id, _PORT_LISTS[direction], name, where)
                self._unplug(node_id, name, "data", direction)
            case AddState(node_id, field):
                self._add(node_id, "add_state", field, where)
            case RemoveState(node_id, name):
                node = self._remove(node_id, "add_state", name, where)
                state = {key: value for key, value in node.state.items() if key != name}
                self.nodes[node_id] = replace(node, state=state)
                self._unplug(node_id, name, "state", "in")
                self._unplug(node_id, name, "state", "out")

    def _node(self, node_id: str, where: str) -> Node:
        if node_id in self.nodes:
            return self.nodes[node_id]
        if node_id in self._instance_ids:
            return Node(id=node_id, instance_id=node_id)
        raise invalid(f"{where}.id", f"there is no node {node_id!r}")

    def _add(self, node_id: str, to: str, slot: Port | Field, where: str) -> None:
        node = self._node(node_id, where)
        if any(other.name == slot.name for other in getattr(node, to)):
            raise invalid(where, f"{node_id} has {slot.name!r} already")
        self.nodes[node_id] = replace(node, **{to: [*getattr(node, to), slot]})

    def _remove(self, node_id: str, of: str, name: str, where: str) -> Node:
        node = self._node(node_id, where)
        kept = [slot for slot in getattr(node, of) if slot.name != name]
        if len(kept) == len(getattr(node, of)):
            raise invalid(f"{where}.name", f"{name!r} is not among what was added to {node_id}")
        self.nodes[node_id] = replace(node, **{of: kept})
        return self.nodes[node_id]

    def _unplug(self, node_id: str, name: str, kind: Kind, direction: Direction) -> None:
        def plugged(edge: Edge) -> bool:
            end = (edge.to, edge.to_port) if direction == "in" else (edge.source, edge.from_port)
            return edge.kind == kind and end == (node_id, name)

        self._cut(plugged)

    def _cut(self, unwanted: Callable[[Edge], bool]) -> None:
        self.edges = {name: edge for name, edge in self.edges.items() if not unwanted(edge)}
