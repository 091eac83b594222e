"""What a subgraph means for the instance that is to run it. Pure: nothing has changed yet."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from stagewire.protocols.f8.graph.checks import Input, Placed, check_graph, unfed_inputs
from stagewire.protocols.f8.graph.compiler import check_subgraph, fold, peers_of, unfold
from stagewire.protocols.f8.graph.diffs import Diff, RemoveNode, RemoveState, patched
from stagewire.protocols.f8.graph.model import OUTSIDE, Edge, Node, Subgraph
from stagewire.protocols.f8.graph.profiles import Catalog, Field, same
from stagewire.protocols.f8.instance.state import StateLayout
from stagewire.protocols.f8.names import state_key
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid


class Plan(NamedTuple):
    subgraph: Subgraph
    placed: dict[str, Placed]  # in the order they run
    edges: list[Edge]  # halves too, with one end `OUTSIDE`
    layout: StateLayout
    new_nodes: set[str]
    initial: dict[str, Any]  # the state keys to set afresh
    unfed: list[Input]  # required inputs whose edge went with its other half


class Planner(NamedTuple):
    """Plans the step from what an instance has now."""

    instance_id: str
    catalog: Catalog
    running: Subgraph
    values: Mapping[str, Any]
    activated: bool
    unfed: Collection[Input]

    def replace(self, subgraph: Subgraph, rewrite: Collection[str] = ()) -> Plan:
        """`rewrite` names state keys that must be set afresh."""
        me = self.instance_id
        # When a peer's half is gone, ours must be able to follow, whatever it fed.
        edges = unfold(me, self.running).edges
        from_peers = {(e.to, e.to_port) for e in edges if (e.source, e.kind) == (OUTSIDE, "data")}
        checked = check_subgraph(me, subgraph, self.catalog, {*self.unfed, *from_peers})
        return self._plan(*checked, (), rewrite)

    def patch(self, diff: Diff) -> Plan:
        me = self.instance_id
        part = patched(unfold(me, self.running), diff, [me])
        placed = check_graph(part, {me: self.catalog}, self.unfed)
        # What a diff removes and adds again is new, and keeps nothing.
        nodes = {op.id for op in diff.ops if isinstance(op, RemoveNode)} - {me}
        keys = {state_key(me, op.id, op.name) for op in diff.ops if isinstance(op, RemoveState)}
        return self._plan(fold(me, part, peers_of(self.running), placed), placed, nodes, keys)

    def _plan(
        self,
        subgraph: Subgraph,
        placed: dict[str, Placed],
        removed: Collection[str],
        rewrite: Collection[str],
    ) -> Plan:
        me = self.instance_id
        part = unfold(me, subgraph)
        layout = self._layout(placed, part.edges)
        before = {node.id: node for node in self.running.nodes if node.id not in removed}
        before.setdefault(me, Node(id=me, instance_id=me))
        new_nodes, initial = set(), {}
        for name, (node, fields, _, _) in placed.items():
            old = before.get(name)
            if old is None or (name != me and old.operator != node.operator):
                new_nodes.add(name)
                old = None
            for field in fields.values():
                key = state_key(me, name, field.name)
                stays = key not in rewrite and _fits(field, self.values.get(key))
                kept = old if stays and not _changes_secrecy(old, field) else None
                if not kept or (key not in layout.fed_by and self._differs(node, kept, field, key)):
                    value = node.state.get(field.name, field.default_for(me))
                    is_int = field.type == "int" and value is not None
                    initial[key] = int(value) if is_int else value
        return Plan(
            subgraph, placed, part.edges, layout, new_nodes, initial, unfed_inputs(part, placed)
        )

    def _differs(self, node: Node, old: Node, field: Field, key: str) -> bool:
        """Whether the graph now asks for another value than it did, and than the key has."""
        wanted = node.state.get(field.name)
        if wanted is None or same(wanted, old.state.get(field.name)):
            return False
        if same(wanted, self.values[key]):
            return False
        if field.access == "init" and self.activated:
            raise invalid(f"graph.nodes[{node.id}].state.{field.name}", "deactivate to change this")
        return True

    def _layout(self, placed: dict[str, Placed], edges: list[Edge]) -> StateLayout:
        me = self.instance_id
        fields = {
            state_key(me, name, field.name): field
            for name, each in placed.items()
            for field in each.fields.values()
        }
        layout = StateLayout(fields, {}, defaultdict(list))
        for edge in edges:
            if edge.kind == "state" and edge.to != OUTSIDE:
                target = state_key(me, edge.to, edge.to_port)
                layout.fed_by[target] = edge.edge_id
                if edge.source != OUTSIDE:
                    layout.feeds[state_key(me, edge.source, edge.from_port)].append(target)
        return layout


def _changes_secrecy(old: Node | None, field: Field) -> bool:
    """Whether the field becomes write-only, or stops being so. Its value then starts anew."""
    added = (each for each in old.add_state if each.name == field.name) if old else ()
    return any((each.access == "wo") != (field.access == "wo") for each in added)


def _fits(field: Field, value: Any) -> bool:
    try:
        field.check(value, "")
    except F8Error:
        return False
    return True
