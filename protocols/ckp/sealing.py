"""The sealing functions of `cklib.instance`. Here they only tell the loop what to write."""

from collections.abc import Callable
from contextvars import ContextVar
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

from stagewire import ConfigError
from stagewire.protocols.ckp.storage.instances import Draft, readable
from stagewire.protocols.ckp.wire.envelope import Request, encode_object

# The request whose handler is running, and how to begin its instance.
handling: ContextVar[tuple[Request, Callable[[Request], Draft]]] = ContextVar("handling")


def create_instance(
    ck_dir: str | PathLike[str],
    instance_type: str = "task",
    instance_id: str | None = None,
    metadata: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Give this request an instance, whatever its action's type. It is written after the handler.

    The loop names it, and keeps a given `instance_id` as the manifest's `alias`.
    """
    request, begin = _handling()
    if request.draft is not None:
        raise ConfigError("a request has one instance, and create_instance was called twice")
    extras = {**(metadata or {}), **({"alias": instance_id} if instance_id else {})}
    encode_object(extras, "the instance's metadata")
    draft = request.draft = begin(request)
    manifest = draft.instance.manifest
    manifest |= {key: value for key, value in extras.items() if key not in manifest}
    manifest["instance_type"] = str(instance_type)
    return {"instance_id": draft.instance.id, "path": str(draft.path), "manifest": dict(manifest)}


def append_ledger(
    instance_dir: str | PathLike[str], from_status: str, to_status: str, note: str = ""
) -> dict[str, Any]:
    """Add a transition to this request's instance, from the status that it really has."""
    request, draft = _draft_at(instance_dir)
    draft.instance.move(str(to_status), request, draft.now_ns(), note=str(note))
    return {"transitions": list(draft.instance.transitions), "current_status": to_status}


def seal_instance(
    instance_dir: str | PathLike[str], output: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Make `output` the `data.json` of this request's instance, in place of the answer."""
    instance = (draft := _draft_at(instance_dir)[1]).instance
    if instance.data is not None:
        return {"status": "error", "message": "instance already sealed"}
    instance.seal(data := encode_object(output or {}, "the sealed output"), draft.now_ns())
    data_hash = sha256(readable(data)).hexdigest()
    sealed = {"status": "ok", "sealed_at": instance.manifest["sealed_at"]}
    return {**sealed, "data_hash": data_hash, "proof_hash": data_hash}


def _handling() -> tuple[Request, Callable[[Request], Draft]]:
    if (found := handling.get(None)) is None:
        raise ConfigError("instances are made only by a handler that the loop has called")
    return found


def _draft_at(path: str | PathLike[str]) -> tuple[Request, Draft]:
    request = _handling()[0]
    if request.draft is None or Path(path) != request.draft.path:
        raise ConfigError("a handler changes only the instance that it made for this request")
    return request, request.draft
