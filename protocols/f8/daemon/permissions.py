"""A NATS configuration that confines each instance to its own bucket and subjects.

User permissions alone cannot do that. NATS does not check the reply subject of a request, so an
instance could have JetStream's answer written into another's bucket. Each instance therefore has
an account of its own, joined to the daemon's only by the subjects it needs.
"""

import json
import re
from collections.abc import Mapping
from itertools import permutations
from typing import Any, NamedTuple

from stagewire.protocols.f8.graph.model import Graph
from stagewire.protocols.f8.names import (
    MASTER,
    bucket_name,
    data_subject,
    delta_subject,
    inbox_prefix,
    state_subject,
)
from stagewire.protocols.f8.rpc import discovery
from stagewire.protocols.f8.rpc.envelope import invalid

_HUB = "F8"  # the account of the daemon, the client and all buckets
_CLIENT = "f8-client"  # a NATS user, whose name is no instance's ID
# These leave an account under another name. Each account answers $JS.API itself, and NATS takes
# two accounts that import f8.bus.* from each other for a loop.
_RENAMED = ("$JS.API.", "f8.bus.")
_HEADER = """\
# NATS accounts for f8. Include this file in the server's configuration. Beside it, write
# f8-passwords.conf, with a line such as NAME = "secret" for each of:
{names}
include f8-passwords.conf

"""


class _Flow(NamedTuple):
    """Bus messages to an instance, from another or from the `_CLIENT`."""

    source: str
    target: str
    subject: str


def nats_accounts(
    instances: Mapping[str, str], graph: Graph | None = None, *, open_buses: bool = False
) -> str:
    """A file for nats-server to include, for `instances`: their slugs by ID.

    Each may use the bus subjects of its own edges in `graph`. With `open_buses` it may use any
    edge's, so that a graph can be edited without reloading the server, and the client may publish
    on the data bus.
    """
    flows = _every_flow(instances) if open_buses else _flows(graph, instances) if graph else set()
    hub: dict[str, Any] = {
        "jetstream": "enabled",
        "users": _hub_users(open_buses),
        "imports": [],
        "exports": [],
    }
    if open_buses:
        samples = _outbound(_CLIENT, bus := data_subject("*"))
        hub["mappings"] = {data_subject(">"): _outbound(_CLIENT, data_subject(">"))}
        hub["exports"].append({"stream": samples})
        hub["imports"].append(_import("stream", _HUB, samples, bus))  # for the client's displays
    accounts = {_HUB: hub}
    for name, slug in sorted(instances.items()):
        accounts[_account(name)] = _instance(slug, name, sorted(flows), hub)
    # A password is a variable, which NATS reads only outside quotes.
    text = re.sub(r'"(\$F8_PASSWORD\w+)"', r"\1", json.dumps(accounts, indent=2))
    names = "\n".join(f"#   {name}" for name in re.findall(r"F8_PASSWORD\w+", text))
    return f"{_HEADER.format(names=names)}accounts: {text}\n"


def _flows(graph: Graph, instances: Mapping[str, str]) -> set[_Flow]:
    homes = {name: name for name in instances} | {node.id: node.instance_id for node in graph.nodes}
    flows = set()
    for edge in graph.edges:
        source, target = homes.get(edge.source, ""), homes.get(edge.to, "")
        if source not in instances or target not in instances:
            raise invalid(f"graph.edges[{edge.edge_id}]", "an end is in none of these instances")
        if source != target:
            subject = data_subject(edge.edge_id) if edge.kind == "data" else state_subject(source)
            flows.add(_Flow(source, target, subject))
    return flows


def _every_flow(instances: Mapping[str, str]) -> set[_Flow]:
    return {_Flow(_CLIENT, target, data_subject("*")) for target in instances} | {
        _Flow(source, target, subject)
        for source, target in permutations(instances, 2)
        for subject in (data_subject("*"), state_subject(source))
    }


def _instance(slug: str, name: str, flows: list[_Flow], hub: dict[str, Any]) -> dict[str, Any]:
    """An instance's account. The other ends of its imports and exports go into `hub`."""
    bucket, me = bucket_name(slug, name), _account(name)
    # No right to make streams or consumers: either could copy messages to or from anywhere.
    asks = [
        f"$KV.{bucket}.>",
        *(f"$JS.API.STREAM.{verb}.KV_{bucket}" for verb in ("INFO", "MSG.GET")),
        *(f"f8.{MASTER}.registry.{verb}" for verb in ("register", "rotate", "unregister")),
    ]
    answers = [f"f8.{slug}.{name}.>", f"f8.state.{name}.snapshot", *discovery.subjects(slug, name)]
    sends = [delta_subject(name), *sorted({flow.subject for flow in flows if flow.source == name})]
    inbound = [flow for flow in flows if flow.target == name]
    hears = sorted({flow.subject for flow in inbound})
    hub["exports"] += [{"service": s} for s in asks if {"service": s} not in hub["exports"]]
    hub["imports"] += [_import("service", me, s, s) for s in answers]
    hub["imports"] += [_import("stream", me, _outbound(name, s), s) for s in sends]
    publish = [_outbound(name, subject) for subject in (*asks, *sends)]
    return {
        "users": [_user(name, f"_{name}", publish, [*answers, f"{inbox_prefix(name)}.>", *hears])],
        "mappings": {f"{prefix}>": _outbound(name, f"{prefix}>") for prefix in _RENAMED},
        "exports": [
            *({"service": subject} for subject in answers),
            *({"stream": _outbound(name, subject)} for subject in sends),
        ],
        "imports": [
            *(_import("service", _HUB, subject, _outbound(name, subject)) for subject in asks),
            *(_import("stream", _account(by), _outbound(by, s), s) for by, _, s in inbound),
        ],
    }


def _outbound(name: str, subject: str) -> str:
    """What a subject is called inside the account of the instance that publishes to it."""
    return f"from.{name}.{subject.lstrip('$')}" if subject.startswith(_RENAMED) else subject


def _hub_users(open_buses: bool) -> list[dict[str, Any]]:
    buckets = [f"$JS.API.STREAM.{verb}.*" for verb in ("CREATE", "INFO", "DELETE", "MSG.GET")]
    daemon = _user(
        "f8-daemon",
        "_OF_DAEMON",
        ["f8.*.*.graph.apply", "$SRV.PING.*.*", *buckets],
        [
            f"f8.{MASTER}.>",
            *discovery.subjects(MASTER, MASTER),
            f"{inbox_prefix(None)}.>",
            delta_subject("*"),
        ],
    )
    verbs = [f"f8.*.*.{verb}" for verb in ("graph.*", "cmd.*", "setState", "status", "catalog")]
    samples = [_outbound(_CLIENT, data_subject("*"))] if open_buses else []
    client = _user(
        _CLIENT,
        "_OF_CLIENT",
        [f"f8.{MASTER}.>", *verbs, "f8.state.*.snapshot", "$SRV.>", *samples],
        ["_INBOX.>", delta_subject("*"), data_subject("*")],
    )
    return [daemon, client]


def _user(name: str, suffix: str, publish: list[str], subscribe: list[str]) -> dict[str, Any]:
    permissions = {"publish": publish, "subscribe": subscribe, "allow_responses": True}
    return {"user": name, "password": f"$F8_PASSWORD{suffix}", "permissions": permissions}


def _import(kind: str, account: str, subject: str, to: str) -> dict[str, Any]:
    return {kind: {"account": account, "subject": subject}, "to": to}


def _account(instance_id: str) -> str:
    return _HUB if instance_id == _CLIENT else f"{_HUB}_{instance_id}"
