"""From a graph to one subgraph per instance, and back. All of it is pure."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from operator import attrgetter

from msgspec.structs import replace

from stagewire.protocols.f8.graph.checks import Input, Placed, check_graph, scope_of
from stagewire.protocols.f8.graph.model import (
    OUTSIDE,
    QUEUE_SIZE,
    Direction,
    Edge,
    Graph,
    HalfEdge,
    Node,
    Permissions,
    PromotedPort,
    Subgraph,
)
from stagewire.protocols.f8.graph.profiles import Catalog, repeated
from stagewire.protocols.f8.names import data_subject, state_subject
from stagewire.protocols.f8.rpc.envelope import invalid

# The other end of a cross edge: an instance, and its port as seen from outside.
Peer = tuple[str, str]

_NODE_ID, _EDGE_ID = attrgetter("id"), attrgetter("edge_id")


def compile_graph(graph: Graph, catalogs: Mapping[str, Catalog]) -> dict[str, Subgraph]:
    """Check a graph, and split it into a subgraph for each instance that it uses.

    A cross edge becomes two halves, and an operator's end of one is promoted to a port of its
    instance. Equal input gives equal output, whatever its order. Raises `F8Error`.
    """
    placed = check_graph(graph, catalogs)
    parts: dict[str, Graph] = defaultdict(lambda: Graph(nodes=[], edges=[]))
    peers: dict[str, dict[str, Peer]] = defaultdict(dict)
    for node in graph.nodes:
        parts[node.instance_id].nodes.append(node)
    for edge in graph.edges:
        source, target = placed[edge.source].node, placed[edge.to].node
        if scope_of(edge, placed) == "intra":
            parts[source.instance_id].edges.append(edge)
            continue
        parts[source.instance_id].edges.append(replace(edge, to=OUTSIDE))
        parts[target.instance_id].edges.append(replace(edge, source=OUTSIDE))
        peers[source.instance_id][edge.edge_id] = _from_outside(target, edge.to_port, edge)
        peers[target.instance_id][edge.edge_id] = _from_outside(source, edge.from_port, edge)
    return {name: fold(name, parts[name], peers[name], placed) for name in sorted(parts)}


def join(subgraphs: Mapping[str, Subgraph]) -> Graph:
    """The graph that these subgraphs, by instance ID, make. A half with no partner is left out."""
    parts = {name: unfold(name, subgraph) for name, subgraph in subgraphs.items()}
    edges = {(name, edge.edge_id): edge for name, part in parts.items() for edge in part.edges}
    whole = [edge for subgraph in subgraphs.values() for edge in subgraph.edges]
    lone = lone_halves(subgraphs)
    for name, subgraph in subgraphs.items():
        for half in subgraph.half_edges:
            if half.direction == "in" and (name, half) not in lone:
                sent, taken = edges[half.peer, half.edge_id], edges[name, half.edge_id]
                whole.append(replace(taken, source=sent.source, from_port=sent.from_port))
    nodes = [node for part in parts.values() for node in part.nodes]
    return Graph(nodes=sorted(nodes, key=_NODE_ID), edges=sorted(whole, key=_EDGE_ID))


def lone_halves(subgraphs: Mapping[str, Subgraph]) -> set[tuple[str, HalfEdge]]:
    """The halves that have no partner, each with the ID of its instance."""
    halves = {(name, h.edge_id): h for name, sub in subgraphs.items() for h in sub.half_edges}

    def is_paired(name: str, half: HalfEdge) -> bool:
        other = halves.get((half.peer, half.edge_id))
        if other is None or (other.peer, other.kind) != (name, half.kind):
            return False
        sent, taken = (half, other) if half.direction == "out" else (other, half)
        return (sent.direction, taken.direction, taken.peer_port) == ("out", "in", sent.port)

    return {(name, half) for (name, _), half in halves.items() if not is_paired(name, half)}


def without_halves(subgraph: Subgraph, edge_ids: Collection[str]) -> Subgraph:
    """The subgraph, less these halves and the ports and permissions that only they need."""
    halves = [half for half in subgraph.half_edges if half.edge_id not in edge_ids]
    used = {(half.port, half.kind, half.direction) for half in halves}
    ports = [port for port in subgraph.ports if (port.name, port.kind, port.direction) in used]
    return replace(subgraph, ports=ports, half_edges=halves, permissions=_permissions(halves))


def fold(
    instance_id: str, part: Graph, peers: Mapping[str, Peer], placed: Mapping[str, Placed]
) -> Subgraph:
    """The subgraph for an instance's checked part of a graph, whose cross edges end `OUTSIDE`."""
    edges, ports, halves = [], [], []
    for edge in sorted(map(_tidy, part.edges), key=_EDGE_ID):
        if OUTSIDE not in (edge.source, edge.to):
            edges.append(replace(edge, scope="intra"))
            continue
        direction: Direction = "in" if edge.source == OUTSIDE else "out"
        node, inner = (
            (edge.to, edge.to_port) if direction == "in" else (edge.source, edge.from_port)
        )
        _, outer = _from_outside(placed[node].node, inner, edge)
        halves.append(_half(instance_id, edge, direction, outer, peers[edge.edge_id]))
        if node == instance_id:
            continue
        if outer in placed[instance_id].slots(edge.kind, direction):
            fault = f"{instance_id} has a port or field {outer!r}; choose another ID"
            raise invalid(f"graph.edges[{edge.edge_id}].edgeId", fault)
        value_type = placed[node].slots(edge.kind, direction)[inner].type
        ports.append(
            PromotedPort(
                name=outer,
                kind=edge.kind,
                direction=direction,
                type=value_type,
                node=node,
                port=inner,
            )
        )
    return Subgraph(
        nodes=sorted(map(_tidy_node, part.nodes), key=_NODE_ID),
        edges=edges,
        ports=ports,
        half_edges=halves,
        permissions=_permissions(halves),
    )


def unfold(instance_id: str, subgraph: Subgraph) -> Graph:
    """An instance's part of the graph, with each half as an edge that ends `OUTSIDE`."""
    promoted = {(port.name, port.kind, port.direction): port for port in subgraph.ports}
    edges = list(subgraph.edges)
    for half in subgraph.half_edges:
        port = promoted.get((half.port, half.kind, half.direction))
        inside = (port.node, port.port) if port else (instance_id, half.port)
        outside = (OUTSIDE, half.peer_port)
        source, target = (outside, inside) if half.direction == "in" else (inside, outside)
        edges.append(
            Edge(
                edge_id=half.edge_id,
                source=source[0],
                from_port=source[1],
                to=target[0],
                to_port=target[1],
                kind=half.kind,
                scope="cross",
                strategy=half.strategy or "latest",
                queue_size=half.queue_size or QUEUE_SIZE,
                timeout_ms=half.timeout_ms,
            )
        )
    return Graph(nodes=subgraph.nodes, edges=edges)


def peers_of(subgraph: Subgraph) -> dict[str, Peer]:
    return {half.edge_id: (half.peer, half.peer_port) for half in subgraph.half_edges}


def check_subgraph(
    instance_id: str, subgraph: Subgraph, catalog: Catalog, may_be_unfed: Collection[Input] = ()
) -> tuple[Subgraph, dict[str, Placed]]:
    """A sound subgraph in its canonical form, and its nodes in the order they run."""
    part = unfold(instance_id, subgraph)
    placed = check_graph(part, {instance_id: catalog}, may_be_unfed)
    sound = fold(instance_id, part, peers_of(subgraph), placed)
    # Whatever was given must be what the compiler would make, so no other subject is ever used.
    for given, made in zip(
        sorted(subgraph.half_edges, key=_EDGE_ID), sound.half_edges, strict=True
    ):
        where = f"graph.halfEdges[{given.edge_id}]"
        if given.peer == instance_id:
            raise invalid(f"{where}.peer", "a half leads to another instance")
        if (given.subject, given.port) != (made.subject, made.port):
            raise invalid(where, f"its subject must be {made.subject}, and its port {made.port}")
    if repeated(port.name for port in subgraph.ports) or set(subgraph.ports) != set(sound.ports):
        raise invalid("graph.ports", "there is one for each operator's end of a half, of its type")
    for way in ("publish", "subscribe"):
        if set(getattr(subgraph.permissions, way)) != set(
            needed := getattr(sound.permissions, way)
        ):
            raise invalid(f"graph.permissions.{way}", f"must be the halves' subjects: {needed}")
    return sound, placed


def _half(instance_id: str, edge: Edge, direction: Direction, port: str, peer: Peer) -> HalfEdge:
    sender = instance_id if direction == "out" else peer[0]
    half = HalfEdge(
        edge_id=edge.edge_id,
        kind=edge.kind,
        direction=direction,
        port=port,
        peer=peer[0],
        peer_port=peer[1],
        subject=data_subject(edge.edge_id) if edge.kind == "data" else state_subject(sender),
    )
    if (edge.kind, direction) != ("data", "in"):
        return half
    return replace(
        half, strategy=edge.strategy, queue_size=edge.queue_size, timeout_ms=edge.timeout_ms
    )


def _from_outside(node: Node, port: str, edge: Edge) -> Peer:
    return node.instance_id, port if node.id == node.instance_id else f"p_{edge.edge_id}"


def _permissions(halves: Collection[HalfEdge]) -> Permissions:
    return Permissions(publish=_subjects(halves, "out"), subscribe=_subjects(halves, "in"))


def _subjects(halves: Iterable[HalfEdge], direction: Direction) -> list[str]:
    return sorted({half.subject for half in halves if half.direction == direction})


def _tidy(edge: Edge) -> Edge:
    """A state edge has no queue."""
    if edge.kind == "data":
        return edge
    return replace(edge, strategy="latest", queue_size=QUEUE_SIZE, timeout_ms=0)


def _tidy_node(node: Node) -> Node:
    return replace(
        node,
        state=dict(sorted(node.state.items())),
        add_state=sorted(node.add_state, key=lambda field: field.name),
        add_in_ports=sorted(node.add_in_ports, key=lambda port: port.name),
        add_out_ports=sorted(node.add_out_ports, key=lambda port: port.name),
    )
