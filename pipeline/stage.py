"""What a stage is, and what it may declare about itself.

Only `process` is required. These attributes are read where present:

    name      what outcomes and `explain` call it; by default its class or function name
    role      a `Role`, which puts it under the order rules
    follows   {role or stage class: the harm if that one comes later}
    noop      true if it does nothing, so that pipelines leave it out
    in_turn   true if it, and all after it, must keep the order and concurrency of handlers
    on_retry  true if it must run at each try, though it has passed and left no trace
    wrap      a function applied to the `process` of each later stage
"""

from collections.abc import Awaitable, Callable
from enum import Enum
from typing import Any, Protocol, TypeAlias, runtime_checkable

from typing_extensions import TypeVar

from stagewire.pipeline.context import Context
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import StageResult

T = TypeVar("T", default=Any)  # a payload type, which an annotation may leave out
_Taken = TypeVar("_Taken", contravariant=True, default=Any)

Answer: TypeAlias = StageResult | Awaitable[StageResult]
Process: TypeAlias = Callable[[Message[Any], Context], Answer]


@runtime_checkable
class Stage(Protocol[_Taken]):
    """One step of a pipeline, plain or async. A function of the same shape will do."""

    def process(self, message: Message[_Taken], context: Context, /) -> Answer:
        """Return `Continue(message)` to pass it on, `Drop` to reject it, or `Fail`."""


StageLike: TypeAlias = Stage[T] | Callable[[Message[T], Context], Answer]
"""The type of a stage: a `Stage`, or a function of `(message, context)`."""


class Role(Enum):
    """A stage's job, given as its `role`. The order rules go by it. This is the usual order."""

    TRANSFORM = "transform"  # changes the payload
    ID = "id"  # encodes the payload and names the message
    VERIFY = "verify"  # checks who sent it
    ENVELOPE = "envelope"  # checks its ID and its recipient
    CONTENT_KEY = "content key"  # names the fact that it states
    SIGN = "sign"  # adds this node's signature
    DEDUPE = "dedupe"  # drops duplicates
    RATE_LIMIT = "rate limit"  # drops what comes too fast
    FILTER = "filter"  # drops what is not wanted
    STORE = "store"  # commits it to the ledger
    GOSSIP = "gossip"  # queues it for mesh peers
    TRANSPORT = "transport"  # sends it
    NOTIFY = "notify"  # calls the observers


def name_of(stage: object) -> str:
    name = getattr(stage, "name", None) or getattr(stage, "__name__", None)
    if isinstance(name, str):
        return name
    return type(stage).__name__.removesuffix("Stage") or "Stage"


def role_of(stage: object) -> Role | None:
    role = getattr(stage, "role", None)
    return role if isinstance(role, Role) else None


def is_noop(stage: object) -> bool:
    return getattr(stage, "noop", False) is True
