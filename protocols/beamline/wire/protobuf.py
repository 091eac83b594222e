"""Acks and results in protobuf.

The classes come from worker.proto's compiled descriptor, which unlike generated code suits any
release of the library, and live in a pool of their own, so a worker's classes cannot clash.
"""

from pathlib import Path
from typing import Any, get_args, get_type_hints

import msgspec
from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from stagewire.protocols.beamline.wire.messages import Ack, Result

DESCRIPTOR = Path(__file__).with_name("worker.binpb")

_FOUND = message_factory.GetMessages(
    descriptor_pb2.FileDescriptorSet.FromString(DESCRIPTOR.read_bytes()).file,
    descriptor_pool.DescriptorPool(),
)
_CLASSES: dict[type, Any] = {
    Ack: _FOUND["beamline.worker.v1.ExecAssignmentAck"],
    Result: _FOUND["beamline.worker.v1.ExecResult"],
}
_STATUSES = {kind: get_args(get_type_hints(kind)["status"]) for kind in _CLASSES}


def to_protobuf(report: Ack | Result) -> bytes:
    return bytes(_CLASSES[type(report)](**msgspec.to_builtins(report)).SerializeToString())


def from_protobuf(data: bytes, kind: type[Ack] | type[Result]) -> dict[str, Any] | None:
    """The fields that are set. Much else parses as protobuf, so the status has to be valid."""
    try:
        parsed = _CLASSES[kind].FromString(data)
    except (message.DecodeError, UnicodeDecodeError):
        return None
    if parsed.status not in _STATUSES[kind]:
        return None
    fields = {field.name: value for field, value in parsed.ListFields()}
    if job := fields.get("job"):
        fields["job"] = {"type": job.type, "metadata": dict(job.metadata)}
    return fields
