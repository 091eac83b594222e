"""Checking values against JSON Schema. No reference is ever fetched."""

from collections.abc import Mapping
from typing import Any, NoReturn

import jsonschema_rs

from stagewire.protocols.f8.rpc.envelope import invalid

_MAX_FAULT = 300


class Checker:
    """A compiled schema. `openapi` picks the dialect of OpenAPI 3.0. Raises `ValueError`."""

    def __init__(self, schema: Mapping[str, Any], *, openapi: bool = False) -> None:
        build: Any = jsonschema_rs.Draft4Validator if openapi else jsonschema_rs.validator_for
        try:
            # The mask keeps values, which may be tokens, out of the messages.
            self._validator = build(schema, mask="the value", retriever=_refuse)
        except (ValueError, jsonschema_rs.ReferencingError) as error:
            raise ValueError(f"not a usable schema: {str(error).splitlines()[0]}") from None

    def check(self, value: object, field: str) -> None:
        """Raise an `invalid` error that names the place below `field`, unless the value fits."""
        if not self._validator.is_valid(value):
            error = next(self._validator.iter_errors(value))
            path = "".join(f"[{s}]" if type(s) is int else f".{s}" for s in error.instance_path)
            raise invalid(field + path[:_MAX_FAULT], error.message[:_MAX_FAULT])


def _refuse(uri: str) -> NoReturn:
    raise ValueError(f"{uri} is outside the document")
