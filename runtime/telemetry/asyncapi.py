"""An app's channels, operations and messages, as an AsyncAPI 3 document."""

import re
from itertools import count
from typing import Any
from urllib.parse import urlsplit

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.nara import Nara
from stagewire.behaviors.wires.plain import Plain, codec_of, reply_wire
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import ID_HEADER
from stagewire.pipeline.stage import Role
from stagewire.pipeline.wire import Wire
from stagewire.runtime.app import Runtime
from stagewire.runtime.outbound.notices import notice_behavior
from stagewire.runtime.telemetry.json_schemas import Json, schemas_of
from stagewire.runtime.transports.mesh.base import MESSAGE_PATH
from stagewire.runtime.transports.urls import parse_broker
from stagewire.stages.gossip import GossipStage

_SCHEMES = {
    "nats": {"nats": 4222, "tls": 4222, "ws": 80, "wss": 443},
    "mqtt": {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443},
}
_TEXT = {"type": "string"}


def asyncapi_document(app: Runtime, version: str = "1.0.0") -> Json:
    """Describe what `app` sends and receives, as AsyncAPI 3.0. `version` is your API's own."""
    document = _Document(app)
    for behavior in app.behaviors:
        document.add(behavior, receives=app.receives(behavior))
        if notice := notice_behavior(behavior):
            document.add(notice, receives=False)
    return document.finished(version)


class _Document:
    def __init__(self, app: Runtime) -> None:
        self._name = app.name
        self._servers = _servers(app)
        self._channels: Json = {}
        self._operations: Json = {}
        self._messages: Json = {}
        self._payloads: list[tuple[Json, Any]] = []  # schemas to fill in, and their types
        self._keys: dict[str, str] = {}

    def add(self, behavior: Behavior[Any], *, receives: bool) -> None:
        if not _leaves_the_node(behavior):
            return
        key = self._key(behavior.kind)
        # Only an envelope can say which version it holds.
        versions = behavior.types if behavior.wire.names_kind else [behavior.version]
        messages = [
            self._message(behavior.kind, behavior.wire, number, behavior.types[number])
            for number in sorted(versions, reverse=True)
        ]
        self._channels[key] = {**self._place(behavior), "messages": _listed(messages)}
        if behavior.description:
            self._channels[key]["description"] = behavior.description
        reply = self._reply(behavior)
        via = behavior.transport
        for action in ("send", "receive") if receives else ("send",):
            named = messages if action == "receive" else messages[:1]
            operation = self._operations[f"{action}.{key}"] = {
                "action": action,
                "channel": {"$ref": f"#/channels/{key}"},
                "messages": [{"$ref": f"#/channels/{key}/messages/{name}"} for name in named],
                **reply,
            }
            if via and (bindings := via.asyncapi_bindings(receiving=action == "receive")):
                operation["bindings"] = bindings

    def finished(self, version: str) -> Json:
        schemas, named = schemas_of([declared for _, declared in self._payloads])
        for (blank, _), schema in zip(self._payloads, schemas, strict=True):
            blank.update(schema)
        return {
            "asyncapi": "3.0.0",
            "info": {"title": self._name, "version": version},
            **({"servers": self._servers} if self._servers else {}),
            "channels": self._channels,
            "operations": self._operations,
            "components": {"messages": self._messages, "schemas": named},
        }

    def _key(self, kind: str) -> str:
        """A name that is safe in a reference, and that no other kind has."""
        if kind not in self._keys:
            key = re.sub(r"[^A-Za-z0-9_-]", "_", kind)
            while key in self._keys.values():
                key += "_"
            self._keys[kind] = key
        return self._keys[kind]

    def _message(self, kind: str, wire: Wire, version: int, declared: Any) -> str:
        payload: Json = {}
        message: Json = {"name": kind, "contentType": "application/json", "payload": payload}
        if type(wire) is Nara:
            message["payload"] = _envelope(kind, version, payload)
        elif type(wire) is Plain:
            message["headers"] = {"type": "object", "properties": {ID_HEADER: dict(_TEXT)}}
            if codec := codec_of(wire):
                message["contentType"] = codec.content_type
                if codec.name == "bytes" or not _has_schema(declared):
                    declared = Any
                    payload.update(type="string", format="binary")
        else:
            del message["contentType"]
            declared = declared if _has_schema(declared) else Any  # Its wire may build it.
            message["description"] = f"The payload as read from the {type(wire).__name__} format."
        self._payloads.append((payload, declared))
        name = f"{self._key(kind)}.v{version}"
        self._messages[name] = message
        return name

    def _place(self, behavior: Behavior[Any]) -> Json:
        """A channel's address and servers. Its wildcards become parameters."""
        via = behavior.transport
        server = via.connection if via else GossipStage.route.transport
        servers = [{"$ref": f"#/servers/{n}"} for n in self._servers if n.split("-")[0] == server]
        place: Json = {"address": None, **({"servers": servers} if servers else {})}
        if via is None:
            return place | {"summary": "Spread by gossip."}
        place["address"] = via.route.address or (
            MESSAGE_PATH if Ability.ONE_PEER in via.abilities else None
        )
        if (syntax := via.syntax) is not None:
            tokens, numbers = via.route.address.split(syntax.separator), count(1)
            given = {at: name for name, at in via.params.items()}
            for at, token in enumerate(tokens):
                if name := given.get(at, ""):
                    meaning = f"One whole level of the {syntax.noun}."
                elif token in (syntax.one, syntax.rest):
                    name = f"token{next(numbers)}" if token == syntax.one else "rest"
                    while name in via.params:
                        name += "_"
                    meaning = f"What the wildcard {token} matches."
                else:
                    continue
                place.setdefault("parameters", {})[name] = {"description": meaning}
                tokens[at] = f"{{{name}}}"
            place["address"] = syntax.separator.join(tokens)
        return place

    def _reply(self, behavior: Behavior[Any]) -> Json:
        reply = behavior.reply
        if isinstance(reply, Behavior):
            if not _leaves_the_node(reply):
                return {}
            key = self._key(reply.kind)
        elif reply is Any or reply is False or behavior.transport is None:
            return {}
        else:
            kind = f"{behavior.kind}:reply"
            key, wire = self._key(kind), reply_wire(behavior.wire, reply)
            self._channels[key] = {
                "address": None,
                "summary": "Sent to whoever called.",
                "messages": _listed([self._message(kind, wire, 1, reply)]),
            }
        return {"reply": {"channel": {"$ref": f"#/channels/{key}"}}}


def _has_schema(declared: Any) -> bool:
    try:
        schemas_of([declared])
    except ConfigError:
        return False
    return True


def _leaves_the_node(behavior: Behavior[Any]) -> bool:
    return bool(behavior.transport or assemble.find(behavior.receive, Role.GOSSIP))


def _servers(app: Runtime) -> Json:
    """The brokers, without their credentials."""
    servers: Json = {}
    for name, schemes in _SCHEMES.items():
        urls = getattr(app.settings, name)
        for number, url in enumerate(urls.split(",") if urls else (), 1):
            broker = parse_broker(url, schemes)
            host = urlsplit(str(broker)).netloc
            protocol = {"tls": "nats", "mqtts": "secure-mqtt"}.get(broker.scheme, broker.scheme)
            key = name if number == 1 else f"{name}-{number}"
            servers[key] = {"host": host, "protocol": protocol}
    if app.settings.mesh:
        servers["mesh"] = {"host": app.settings.mesh, "protocol": "http"}
    return servers


def _listed(messages: list[str]) -> Json:
    return {name: {"$ref": f"#/components/messages/{name}"} for name in messages}


def _envelope(kind: str, version: int, payload: Json) -> Json:
    texts = ("id", "content_key", "from", "from_id", "to", "to_id", "in_reply_to")
    return {
        "type": "object",
        "required": ["id", "kind", "from_id", "timestamp", "payload", *["version"] * (version > 1)],
        "properties": {
            **{name: dict(_TEXT) for name in texts},
            "kind": {"const": kind},
            "version": {"const": version},
            "timestamp": {"type": "string", "format": "date-time"},
            "payload": payload,
            "signature": {"type": "string", "contentEncoding": "base64"},
            "headers": {"type": "object", "additionalProperties": dict(_TEXT)},
        },
    }
