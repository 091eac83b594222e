"""What things may be called, and the subjects and keys that follow from their names."""

from typing import Annotated

from msgspec import Meta

MASTER = "master"
RESERVED_SLUGS = (MASTER, "state", "bus")

Slug = Annotated[str, Meta(pattern=r"^[a-z0-9_-]+\Z", max_length=64)]
InstanceId = Annotated[str, Meta(pattern=r"^[A-Za-z0-9]{1,32}\Z")]
Id = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+\Z", max_length=100)]
Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\Z", max_length=128)]

GRAPH_KEY = "graph"
CATALOG_KEY = "catalog/operators"
SUMMARY_KEY = "status/summary"
STATE_PREFIX = "state/"


def bucket_name(slug: str, instance_id: str) -> str:
    return f"kv_f8_{slug}_{instance_id}"


def state_key(instance_id: str, node_id: str, field: str) -> str:
    return STATE_PREFIX + (field if node_id == instance_id else f"{node_id}/{field}")


def data_subject(edge_id: str) -> str:
    return f"f8.bus.{edge_id}"


def state_subject(instance_id: str) -> str:
    return f"state.{instance_id}.set"


def delta_subject(instance_id: str) -> str:
    return f"f8.state.{instance_id}.delta"


def inbox_prefix(instance_id: str | None) -> str:
    """Where an instance, or with None the daemon, gets replies. Permissions keep others out."""
    return "_INBOX_f8" if instance_id is None else f"_INBOX_f8_{instance_id}"
