"""The three things a stage can say about a message."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import msgspec

from stagewire.pipeline.errors import (
    Escaped,
    InvalidMessage,
    KeptForRetry,
    StageError,
    StagewireError,
    describe,
)
from stagewire.pipeline.message import Message

_YEARS_100 = 3e9


# A Struct, since one is built per stage and message, several times faster than a dataclass.
class Continue(msgspec.Struct, frozen=True):
    """Pass `message` to the next stage."""

    message: Message[Any]


@dataclass(frozen=True, slots=True)
class Drop:
    """Reject the message on purpose. It is acked, and not retried.

    `reason` is a short, fixed name to count by, and two drops with the same one are equal. `detail`
    is free text. With `retry_after` (seconds), a durable source brings the message again. `curable`
    says that a later change on this node could let it through, so that it is parked. The pipeline
    fills in `stage`.
    """

    reason: str
    detail: str = field(default="", compare=False)
    retry_after: float | None = field(default=None, compare=False, kw_only=True, repr=False)
    curable: bool = field(default=False, compare=False, kw_only=True, repr=False)
    stage: str = field(default="", compare=False, kw_only=True)

    def __post_init__(self) -> None:
        wait: object = self.retry_after
        if wait is not None and not (isinstance(wait, int | float) and wait < _YEARS_100):
            raise TypeError(f"retry_after takes a number of seconds, not {wait!r}")


@dataclass(frozen=True, slots=True)
class Fail:
    """Something went wrong, and the behavior's `on_error` decides what follows.

    The pipeline fills in `stage`, and `message` as that stage got it.
    """

    error: Exception | str  # an exception, or a text
    stage: str = field(default="", compare=False, kw_only=True)
    message: Message[Any] | None = field(default=None, compare=False, kw_only=True, repr=False)

    @property
    def kept(self) -> bool:
        """Whether this is an emit that is safe on disk, and that the runtime will send later."""
        return type(self.error) is KeptForRetry

    @property
    def cause(self) -> Exception | str:
        """The error as first raised, without our wrappers."""
        error = self.error
        while isinstance(error, StageError | KeptForRetry):
            if not isinstance(error.__cause__, Exception):
                break
            error = error.__cause__
        return error

    @property
    def users_error(self) -> Exception | None:
        """The cause, if it comes from outside Stagewire, so that its traceback is of use."""
        cause = self.cause
        return (
            cause
            if isinstance(cause, Exception) and not isinstance(cause, StagewireError)
            else None
        )

    @property
    def reason(self) -> str:
        """A short name to count by: an `InvalidMessage`'s reason, or else the error's class."""
        cause = self.cause
        if isinstance(cause, InvalidMessage):
            return cause.reason
        if isinstance(cause, Escaped):
            return type(cause.__cause__).__name__
        return type(cause).__name__ if isinstance(cause, BaseException) else "error"


StageResult: TypeAlias = Continue | Drop | Fail
"""What a stage returns, and so what `emit` does: `Continue`, `Drop` or `Fail`."""


class RetriedFromMemory(KeptForRetry):
    """With no `data_dir`, the runtime goes on trying an emit only for as long as it runs."""


def retried(fail: Fail, *, lasting: bool) -> Fail:
    """The `Fail` that tells an emit's caller that we will try again."""
    cause = describe(fail.cause)
    error = (
        KeptForRetry(f"{cause}; it is kept for retry, so do not emit it again")
        if lasting
        else RetriedFromMemory(f"{cause}; with no data_dir, it is retried only until the app stops")
    )
    error.__cause__ = fail.error if isinstance(fail.error, Exception) else None
    return replace(fail, error=error)


def is_retried(fail: Fail) -> bool:
    return isinstance(fail.error, KeptForRetry)
