"""An OpenAPI document, read as the one source of routes, subjects, timeouts and payload rules."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote

import msgspec

from stagewire import ConfigError, InvalidMessage
from stagewire.extend import SUBJECT
from stagewire.protocols.f8.documents import File, read_document
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid, parse
from stagewire.protocols.f8.rpc.schemas import Checker

log = logging.getLogger("stagewire")

_PARAMETER = re.compile(r"\{([^{}/.]+)\}")
_OTHER_METHODS = ("get", "put", "patch", "delete", "head", "options", "trace")


class _Declared(msgspec.Struct, rename="camel"):
    subject: str = msgspec.field(name="x-nats-subject")
    timeout_ms: Annotated[float, msgspec.Meta(gt=0)] = msgspec.field(name="x-nats-timeout-ms")
    queue: str | None = msgspec.field(name="x-nats-queue", default=None)
    leased: bool = msgspec.field(name="x-f8-lease", default=False)
    operation_id: str = ""
    parameters: list[dict[str, Any]] = []
    request_body: dict[str, Any] = {}
    security: list[dict[str, Any]] | None = None


class _Document(msgspec.Struct):
    openapi: str
    paths: dict[str, dict[str, Any]]
    security: list[dict[str, Any]] = []


@dataclass(frozen=True, eq=False)
class Operation:
    """One verb of a contract. `subject` and `route` may hold `{parameters}`."""

    id: str
    route: str
    subject: str
    timeout: float  # seconds
    queue: str | None
    security: tuple[str, ...]  # the names of the schemes that open it
    leased: bool  # only the holder of the lease may call it
    payload_rules: Checker = field(repr=False)
    parameter_rules: Mapping[str, Checker] = field(repr=False)

    @property
    def places(self) -> dict[str, int]:
        """Which token of the subject each parameter is."""
        tokens = enumerate(self.subject.split("."))
        return {token[1:-1]: at for at, token in tokens if _PARAMETER.fullmatch(token)}

    def pattern(self, bound: Mapping[str, str]) -> str:
        """The subject, with a wildcard for each parameter that is not bound."""
        return _PARAMETER.sub(lambda found: bound.get(found[1], "*"), self.subject)

    def subject_for(self, params: Mapping[str, str]) -> str:
        """The subject of one request. Each parameter must be fit to be one token of it."""
        for name in self.places.keys() | params.keys():
            if name not in params:
                raise invalid(name, f"{self.id} needs this parameter")
            try:
                SUBJECT.token(params[name])
            except InvalidMessage as error:
                raise invalid(name, error.detail) from None
            if name in self.parameter_rules:
                self.parameter_rules[name].check(params[name], name)
        return self.pattern(params)


class Contract:
    """An OpenAPI 3 document whose operations have the `x-nats-*` hints.

    `source` is a JSON or YAML file, or the document itself. By default it is the f8 contract.
    """

    def __init__(self, source: File | Mapping[str, Any] | None = None) -> None:
        source = Path(__file__).with_name("openapi.yaml") if source is None else source
        self._name = "the contract" if isinstance(source, Mapping) else str(source)
        self._outside: set[str] = set()
        document = source if isinstance(source, Mapping) else read_document(source)
        self.document: dict[str, Any] = self._rewritten(document, for_checker=False)
        self.operations: dict[str, Operation] = {}
        for reference in sorted(self._outside):
            log.warning("%s: %s is outside the file, so anything fits it", self._name, reference)
        try:
            self._read()
        except F8Error as error:
            raise ConfigError(f"{self._name}: {error.message}") from None

    def __getitem__(self, operation_id: str) -> Operation:
        if operation_id not in self.operations:
            known = ", ".join(self.operations)
            raise ConfigError(f"{self._name} has no operation {operation_id!r}, only {known}")
        return self.operations[operation_id]

    def find(self, subject: str) -> Operation | None:
        """The operation that a subject belongs to: of several, the one that spells most of it."""
        return best_fit(self.operations.values(), subject, {})

    def _read(self) -> None:
        document = parse(self.document, _Document, "document")
        self._is_version_3_0 = document.openapi.startswith("3.0")
        for route, item in document.paths.items():
            where = f"paths.{route}"
            if method := next((name for name in _OTHER_METHODS if name in item), None):
                raise invalid(f"{where}.{method}", "every f8 operation is a POST")
            try:
                operation = self._operation(route, item, document, where)
            except InvalidMessage as error:
                raise invalid(where, error.detail) from None
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
                raise invalid(where, f"cannot be read: {error}") from None
            for other in self.operations.values():
                if other.id == operation.id or other.pattern({}) == operation.pattern({}):
                    raise invalid(where, f"{other.route} has the same operationId or subject")
            self.operations[operation.id] = operation

    def _operation(
        self, route: str, item: dict[str, Any], document: _Document, where: str
    ) -> Operation:
        declared = parse(item.get("post"), _Declared, f"{where}.post")
        listed = map(self._resolved, [*item.get("parameters", []), *declared.parameters])
        content = self._resolved(declared.request_body).get("content", {})
        body = content.get("application/json", {}).get("schema", {})
        security = document.security if declared.security is None else declared.security
        operation = Operation(
            id=declared.operation_id or route,
            route=route,
            subject=declared.subject,
            timeout=declared.timeout_ms / 1000,
            queue=declared.queue,
            security=tuple(name for choice in security for name in choice),
            leased=declared.leased,
            payload_rules=self._checker(list(self._payload_schemas(body)) or [body]),
            parameter_rules={
                each["name"]: self._checker([each["schema"]])
                for each in listed
                if each["in"] == "path"
                and self._resolved(each.get("schema", {})).get("type") == "string"
            },
        )
        SUBJECT.check(declared.subject)
        in_subject = _PARAMETER.findall(declared.subject)
        if in_subject != list(operation.places) or set(in_subject) - {*_PARAMETER.findall(route)}:
            raise invalid(where, "a subject's {parameter} is a whole token, and is in the path too")
        if not route.startswith("/"):
            raise invalid(where, "a path starts with /")
        return operation

    def _payload_schemas(self, body: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """What a request schema says of `payload`, if it describes the whole envelope."""
        body = self._resolved(body)
        if "payload" in body.get("properties", {}):
            yield body["properties"]["payload"]
        for part in body.get("allOf", []):
            yield from self._payload_schemas(part)

    def _checker(self, schemas: list[dict[str, Any]]) -> Checker:
        whole = {"allOf": schemas, "components": self.document.get("components", {})}
        return Checker(self._rewritten(whole, for_checker=True), openapi=self._is_version_3_0)

    def _resolved(self, node: dict[str, Any]) -> dict[str, Any]:
        if "$ref" not in node:
            return node
        found = self.document
        for part in unquote(node["$ref"]).split("/")[1:]:
            found = found[part.replace("~1", "/").replace("~0", "~")]
        return self._resolved(found)

    def _rewritten(self, node: Any, *, for_checker: bool) -> Any:
        """A copy without references to other files, and for a checker, without `nullable`."""
        if isinstance(node, list):
            return [self._rewritten(item, for_checker=for_checker) for item in node]
        if not isinstance(node, Mapping):
            return node
        copy = {key: self._rewritten(item, for_checker=for_checker) for key, item in node.items()}
        if isinstance(copy.get("$ref"), str) and not copy["$ref"].startswith("#"):
            self._outside.add(copy.pop("$ref"))
        if for_checker and copy.get("nullable") is True and "type" in copy:
            copy["type"] = [copy["type"], "null"]
        return copy


def best_fit(
    among: Iterable[Operation], subject: str, bound: Mapping[str, str]
) -> Operation | None:
    fitting = (each for each in among if SUBJECT.matches(each.pattern(bound), subject))
    return min(fitting, key=lambda operation: len(operation.places), default=None)


@cache
def f8_contract() -> Contract:
    return Contract()
