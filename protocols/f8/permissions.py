"""NATS permissions that confine each instance to its own bucket and subjects."""

import json
from collections.abc import Mapping

from stagewire.protocols.f8 import discovery
from stagewire.protocols.f8.envelope import invalid
from stagewire.protocols.f8.graph import Graph
from stagewire.protocols.f8.names import (
    MASTER,
    bucket_name,
    data_subject,
    delta_subject,
    inbox_prefix,
    state_subject,
)

_HEADER = """\
# NATS permissions for f8. It holds no secrets. Include it in the server's configuration,
# and give each user its variable, as in: { user: a, password: "...", permissions: $F8_INSTANCE_a }
"""


def nats_permissions(
    instances: Mapping[str, str], graph: Graph | None = None, *, open_buses: bool = False
) -> str:
    """A file for nats-server to include, for `instances`: their slugs by ID.

    Each may use the bus subjects of its own edges in `graph`. With `open_buses` it may use any
    edge's, so that a graph can be edited without reloading the server.
    """
    publish: dict[str, set[str]] = {name: set() for name in instances}
    subscribe: dict[str, set[str]] = {name: set() for name in instances}
    for source, target, subject in _crossings(graph, instances) if graph else ():
        publish[source].add(subject)
        subscribe[target].add(subject)
    users = {"F8_DAEMON": _daemon(), "F8_CLIENT": _client()}
    for name, slug in sorted(instances.items()):
        if open_buses:
            publish[name] = {data_subject("*"), state_subject(name)}
            subscribe[name] = {data_subject("*"), state_subject("*")}
        users[f"F8_INSTANCE_{name}"] = _instance(slug, name, publish[name], subscribe[name])
    blocks = (f"\n{name} = {json.dumps(rules, indent=2)}\n" for name, rules in users.items())
    return _HEADER + "".join(blocks)


def _crossings(graph: Graph, instances: Mapping[str, str]) -> list[tuple[str, str, str]]:
    homes = {name: name for name in instances} | {node.id: node.instance_id for node in graph.nodes}
    crossings = []
    for edge in graph.edges:
        source, target = homes.get(edge.source, ""), homes.get(edge.to, "")
        if source not in instances or target not in instances:
            raise invalid(f"graph.edges[{edge.edge_id}]", "an end is in none of these instances")
        if source != target:
            subject = data_subject(edge.edge_id) if edge.kind == "data" else state_subject(source)
            crossings.append((source, target, subject))
    return crossings


def _rules(publish: list[str], subscribe: list[str], *, replies: bool) -> dict[str, object]:
    rules = {"publish": {"allow": publish}, "subscribe": {"allow": subscribe}}
    return {**rules, "allow_responses": True} if replies else {**rules}


def _instance(slug: str, name: str, publish: set[str], subscribe: set[str]) -> dict[str, object]:
    bucket = bucket_name(slug, name)
    # No right to make streams or consumers: either could copy messages to or from anywhere.
    own_bucket = [
        f"$KV.{bucket}.>",
        *(f"$JS.API.STREAM.{v}.KV_{bucket}" for v in ("INFO", "MSG.GET")),
    ]
    registry = [f"f8.{MASTER}.registry.{verb}" for verb in ("register", "rotate", "unregister")]
    verbs = [f"f8.{slug}.{name}.>", f"f8.state.{name}.snapshot", *discovery.subjects(slug, name)]
    return _rules(
        [*own_bucket, *registry, delta_subject(name), *sorted(publish)],
        [*verbs, f"{inbox_prefix(name)}.>", *sorted(subscribe)],
        replies=True,
    )


def _daemon() -> dict[str, object]:
    buckets = [f"$JS.API.STREAM.{verb}.*" for verb in ("CREATE", "INFO", "DELETE", "MSG.GET")]
    return _rules(
        ["f8.*.*.graph.apply", "$SRV.PING.*.*", *buckets],
        [f"f8.{MASTER}.>", *discovery.subjects(MASTER, MASTER), f"{inbox_prefix(None)}.>"],
        replies=True,
    )


def _client() -> dict[str, object]:
    verbs = ("graph.*", "cmd.*", "setState", "status", "catalog")
    return _rules(
        [f"f8.{MASTER}.>", *(f"f8.*.*.{verb}" for verb in verbs), "f8.state.*.snapshot", "$SRV.>"],
        ["_INBOX.>", delta_subject("*"), data_subject("*")],
        replies=False,
    )
