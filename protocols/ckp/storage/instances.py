"""What an instance's files say. No I/O."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from urllib.parse import quote

import msgspec

from stagewire.protocols.ckp.definition.access import Caller
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.times import iso_time

MANIFEST, DATA, PROOF, LEDGER = "manifest.json", "data.json", "proof.json", "ledger.json"
MESSAGE = "message_id"  # in a transition: the message that caused it

_encode = msgspec.json.Encoder().encode


class Cause(Protocol):
    """What an instance records of a request."""

    action: str
    trace_id: str
    caller: Caller


class Instance(msgspec.Struct):
    manifest: dict[str, Any]
    transitions: list[dict[str, Any]]
    data: bytes | None = None  # once it is sealed

    @classmethod
    def begin(
        cls, instance_id: str, kernel: Kernel, request: Cause, used: Sequence[str], now_ns: int
    ) -> "Instance":
        now, action, user = iso_time(now_ns), request.action, request.caller.user
        manifest = {
            "instance_id": instance_id,
            "instance_type": action,
            "trace_id": request.trace_id,
            "created_at": now,
            "status": "pending",
            "sealed_at": None,
            "prov:wasGeneratedBy": f"ckp://Action#{kernel.name}/{action}-{now_ns // 1_000_000}",
            "prov:wasAttributedTo": kernel.urn,
            "prov:generatedAtTime": now,
            "prov:wasAssociatedWith": f"ckp://Actor#{quote(user, safe='@:/')}",
            "prov:used": used,
        }
        return cls(manifest, [])

    @classmethod
    def parse(cls, files: dict[str, bytes]) -> "Instance | None":
        """None for a record that this loop did not write."""
        if MANIFEST not in files or LEDGER not in files:
            return None
        manifest, ledger = (msgspec.json.decode(files[name]) for name in (MANIFEST, LEDGER))
        return cls(manifest, ledger["transitions"], files.get(DATA)) if is_ours(manifest) else None

    @property
    def id(self) -> str:
        return str(self.manifest["instance_id"])

    @property
    def status(self) -> str:
        return str(self.manifest["status"])

    def move(self, to: str, request: Cause, now_ns: int, **details: object) -> None:
        """Append a transition to the ledger."""
        transition = {
            "from": None if to == self.status and not self.transitions else self.status,
            "to": to,
            "note": request.action,
            "timestamp": iso_time(now_ns),
            "trace_id": request.trace_id,
        }
        self.transitions.append(transition | details)
        self.manifest["status"] = to

    def seal(self, data: bytes, now_ns: int) -> None:
        self.data = readable(data)
        self.manifest["sealed_at"] = iso_time(now_ns)

    def files(self, svid: str, now_ns: int) -> dict[str, bytes]:
        manifest = readable(_encode(self.manifest))
        ledger = {"transitions": self.transitions, "current_status": self.status}
        files = {MANIFEST: manifest, LEDGER: readable(_encode(ledger))}
        if self.data is None:
            return files
        proof = self._proof(self.data, manifest, svid, now_ns)
        return {DATA: self.data, **files, PROOF: readable(_encode(proof))}

    def _proof(self, data: bytes, manifest: bytes, svid: str, now_ns: int) -> dict[str, Any]:
        data_hash = sha256(data).hexdigest()
        checks = [
            _check("data_sealed", "INTEGRITY", "completed", self.status),
            _check("manifest_present", "STRUCTURE", True, bool(manifest)),
            _check("data_hash", "INTEGRITY", data_hash, data_hash),
        ]
        return {
            "proof_id": f"proof-{self.id}-{now_ns // 1_000_000_000}",
            "instance_id": self.id,
            "trace_id": self.manifest.get("trace_id"),
            "data_hash": data_hash,
            "manifest_hash": sha256(manifest).hexdigest(),
            "checked_at": iso_time(now_ns),
            "checked_by_kernel": self.manifest["prov:wasAttributedTo"],
            "svid": svid or "unavailable",
            "checks": checks,
            "outcome": "PASS" if all(check["passed"] for check in checks) else "FAIL",
        }


class Draft(NamedTuple):
    """An instance that a handler has begun, and the loop has yet to write."""

    instance: Instance
    path: Path
    now_ns: Callable[[], int]


def is_ours(manifest: object) -> bool:
    """Whether this loop wrote it. conceptkernel's manifests lack these fields."""
    fields = {"trace_id", "sealed_at", "prov:wasAssociatedWith", "prov:used"}
    return isinstance(manifest, dict) and manifest.keys() >= fields


def _check(name: str, type: str, expected: object, actual: object) -> dict[str, object]:
    """What held at sealing. `verify` compares it with the files as they are later."""
    outcome = {"expected": expected, "actual": actual, "passed": expected == actual}
    return {"check_name": name, "check_type": type, **outcome}


def readable(json: bytes) -> bytes:
    return msgspec.json.format(json, indent=2) + b"\n"
