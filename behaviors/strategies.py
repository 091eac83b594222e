"""What follows a `Fail`."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import TypeAlias

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.errors import ConfigError, InvalidMessage, Unavailable, WorkerDied
from stagewire.stages.transport import NATSStage, ViaStage


@dataclass(frozen=True)
class ErrorDrop:
    """Give the message up. The failure is counted, but not logged."""


@dataclass(frozen=True)
class ErrorLog:
    """Give the message up, with a warning in the log."""


@dataclass(frozen=True)
class ErrorPanic:
    """Treat a failure as fatal. `emit` and `receive` raise `Panic`.

    For a message from a broker, the app stops, and `async with app:` raises it.
    """


class ErrorQueue:
    """Keep the message as a dead letter in the ledger.

    With `subject`, a NATS subject or a transport stage, a JSON record is published there too.
    Later messages of the letter's `ordering_key` wait behind it, unless `holds_key` is false.
    """

    def __init__(self, subject: str | ViaStage | None = None, *, holds_key: bool = True) -> None:
        self.holds_key = holds_key
        self.transport = NATSStage(subject) if isinstance(subject, str) else subject

    def __repr__(self) -> str:
        words = [repr(self.transport.route.address)] if self.transport else []
        return f"ErrorQueue({', '.join(words + ['holds_key=False'] * (not self.holds_key))})"


BY_DEFAULT = ErrorQueue()  # for a kind that is not tried again. Its dead letters have a bound.

FinalStrategy: TypeAlias = ErrorDrop | ErrorLog | ErrorPanic | ErrorQueue
_Errors: TypeAlias = type[Exception] | tuple[type[Exception], ...]


class ErrorRetry:
    """Try `attempts` times in all, then apply `then` (by default, `ErrorQueue()`).

    `backoff` lists the waits in seconds, and its last repeats. Each is stretched by a random
    share of up to `jitter`. `on` picks the errors worth retrying, by class or by a test.
    """

    def __init__(
        self,
        attempts: int = 5,
        backoff: Duration | Sequence[Duration] = (0.5, 1, 2, 4),
        *,
        jitter: float = 0.1,
        on: _Errors | Callable[[Exception], bool] = Exception,
        then: FinalStrategy | type[FinalStrategy] = ErrorQueue,
    ) -> None:
        waits = backoff if isinstance(backoff, Sequence) else [backoff]
        self.attempts = attempts
        self.backoff = [seconds(wait) for wait in waits]
        self.jitter = jitter
        self.on = tuple(on) if isinstance(on, list | set) else on
        self.then: FinalStrategy = then() if isinstance(then, type) else then
        if attempts < 1 or not self.backoff or min(*self.backoff, jitter) < 0:
            raise ConfigError("ErrorRetry needs 1 attempt or more, a backoff, and nothing below 0")
        if not isinstance(self.then, FinalStrategy):
            raise ConfigError("then= takes ErrorQueue(), ErrorLog(), ErrorDrop() or ErrorPanic()")

    def delay(self, error: Exception | str, attempts: int, random: Random) -> float | None:
        """Seconds until the next try, after `attempts` failed ones, or None to give up."""
        if isinstance(error, Unavailable):
            return error.retry_after
        if attempts >= self.attempts or not self._covers(error):
            return None
        wait = self.backoff[min(attempts, len(self.backoff)) - 1]
        return wait * (1 + self.jitter * random.random())

    def _covers(self, error: Exception | str) -> bool:
        if isinstance(error, InvalidMessage | WorkerDied):
            return False
        exception = error if isinstance(error, Exception) else Exception(error)
        if isinstance(self.on, type | tuple):
            return isinstance(exception, self.on)
        try:
            return self.on(exception)
        except BaseException:
            logging.getLogger("stagewire").exception("the `on` test of an ErrorRetry failed")
            return False

    def __repr__(self) -> str:
        backoff = ", ".join(f"{wait:g}" for wait in self.backoff)
        return f"ErrorRetry(attempts={self.attempts}, backoff=[{backoff}], then={self.then!r})"


Strategy: TypeAlias = FinalStrategy | ErrorRetry


def last_resort(strategy: Strategy) -> FinalStrategy:
    return strategy.then if isinstance(strategy, ErrorRetry) else strategy
