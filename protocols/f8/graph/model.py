"""Graphs as clients draw them, and subgraphs as instances get them."""

from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, field

from stagewire.protocols.f8.graph.profiles import Field, Port, Record, ValueType
from stagewire.protocols.f8.names import Id, InstanceId, Name

Kind: TypeAlias = Literal["data", "state"]
Direction: TypeAlias = Literal["in", "out"]
Strategy: TypeAlias = Literal["latest", "average", "hold", "repeat", "interpolate"]
QueueSize = Annotated[int, Meta(ge=1, le=1_000_000)]
Milliseconds = Annotated[int, Meta(ge=0, le=2**53)]

QUEUE_SIZE = 64
OUTSIDE = ""  # in the place of a node, for the end of an edge that another instance holds


class Node(Record, frozen=True, kw_only=True):
    """An operator in an instance or, with the instance's ID as its own, the service itself."""

    id: Id
    instance_id: InstanceId
    operator: str = ""
    state: dict[str, Any] = field(default_factory=dict)
    add_state: list[Field] = field(default_factory=list)
    add_in_ports: list[Port] = field(default_factory=list)
    add_out_ports: list[Port] = field(default_factory=list)


class Edge(Record, frozen=True, kw_only=True):
    edge_id: Id
    source: Id = field(name="from")
    from_port: Name
    to: Id
    to_port: Name
    kind: Kind
    scope: Literal["intra", "cross"] | None = None
    strategy: Strategy = "latest"
    queue_size: QueueSize = QUEUE_SIZE
    timeout_ms: Milliseconds = 0


class Graph(Record, frozen=True, kw_only=True):
    """Nodes and the edges between them, across any number of instances."""

    nodes: list[Node]
    edges: list[Edge]


class PromotedPort(Record, frozen=True, kw_only=True):
    """A port of the instance that stands for a port or field of a node inside it."""

    name: Name
    kind: Kind
    direction: Direction
    type: ValueType
    node: Id
    port: Name


class HalfEdge(Record, frozen=True, kw_only=True):
    edge_id: Id
    kind: Kind
    direction: Direction
    port: Name
    peer: InstanceId
    peer_port: Name
    subject: str
    strategy: Strategy | None = None
    queue_size: QueueSize | None = None
    timeout_ms: Milliseconds = 0


class Permissions(Record, frozen=True, kw_only=True, omit_defaults=False):
    publish: list[str] = field(default_factory=list)
    subscribe: list[str] = field(default_factory=list)


class Subgraph(Record, frozen=True, kw_only=True, omit_defaults=False):
    """One instance's part of a graph."""

    nodes: list[Node]
    edges: list[Edge]
    ports: list[PromotedPort] = field(default_factory=list)
    half_edges: list[HalfEdge] = field(default_factory=list)
    permissions: Permissions = Permissions()


EMPTY = Subgraph(nodes=[], edges=[])
