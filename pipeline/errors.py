"""Every error that Stagewire raises or puts in a `Fail`."""

import asyncio
import signal
import threading

from stagewire.pipeline.secrecy import without_secrets


class StagewireError(Exception):
    """The base of all our errors."""


class ConfigError(StagewireError, ValueError):
    """A declaration or a setting cannot work. The text says what to change."""


class OrderError(ConfigError):
    """Two stages are listed in an order that does harm."""


class StageError(StagewireError):
    """A stage raised (see `__cause__`) or returned something that is no result."""


class InvalidMessage(StagewireError, ValueError):
    """A message is unfit to send or to read, and trying again cannot help.

    `reason` is a short name to count by, and `detail` says what is wrong.
    """

    def __init__(self, reason: str, detail: str) -> None:
        self.reason = reason
        self.detail = without_secrets(str(detail))
        super().__init__(f"{reason}: {self.detail}")


class Unreachable(StagewireError, ConnectionError):
    """The other end cannot be reached. Messages kept for it leave in order."""


class Unavailable(Unreachable):
    """A broker is down or a breaker is open. Waiting for it uses up no retry attempts.

    `text` says what is away, and `retry_after` how many seconds to wait for the next try.
    """

    def __init__(self, text: str, retry_after: float = 0.25) -> None:
        super().__init__(text)
        self.retry_after = retry_after


class HeldBack(Unavailable):
    """An earlier message of its key or its route still waits, so this one was not tried."""

    def __init__(self, *, by_key: bool, in_store: bool = True, retry_after: float = 0.25) -> None:
        text = "an earlier message of its key waits" if by_key else "earlier messages still wait"
        super().__init__(text if by_key else f"{text} to be sent", retry_after)
        self.by_key = by_key
        self.in_store = in_store  # Else the earlier one waits in memory.


class AlreadySent(StagewireError):
    """The broker has a message with this ID, and did not take this one."""


class LedgerError(StagewireError):
    """The ledger cannot be opened, read or written."""


class LedgerFull(LedgerError, Unavailable):
    """There is no room. It is no fault of the message, so it uses up no retry attempts."""

    def __init__(self, text: str) -> None:
        super().__init__(text, retry_after=1)


class LimitExceeded(StagewireError):
    """A bounded queue or store is full. The text names the setting."""


class KeptForRetry(StagewireError):
    """An emit failed (see `__cause__`), but the runtime will send it. Do not emit it again."""


class WorkerDied(StagewireError):
    """The process died each time it worked on this message."""


class CallError(StagewireError):
    """A call was not sent, or the other side refused it."""


class NoResponders(CallError):
    """Nothing listens where the call was sent."""


class Panic(StagewireError):
    """A behavior with `ErrorPanic` failed (see `__cause__`)."""


class Escaped(Exception):
    """Stands for `SystemExit` and the like (see `__cause__`), which would end more than a run."""


def how_to_install(extra: str) -> str:
    """Words for an error that say how to install one of Stagewire's extras.

    They give the path: Stagewire is not on PyPI, where its name could fetch a stranger's code.
    """
    return f"run `pip install '.[{extra}]'` in Stagewire's source folder"


def contained(error: BaseException) -> Exception:
    """What user code raised, as an error of its own message. What is meant for us is re-raised."""
    if _is_for_us(error):
        raise error
    return as_exception(error)


def as_exception(error: BaseException) -> Exception:
    """An error that a future can carry, and that will not end the process."""
    if isinstance(error, Exception) and not isinstance(error, StopIteration):
        return error
    escaped = Escaped(describe(error))
    escaped.__cause__ = error
    return escaped


def _is_for_us(error: BaseException) -> bool:
    if isinstance(error, asyncio.CancelledError) and asyncio._get_running_loop() is not None:
        return (task := asyncio.current_task()) is not None and task.cancelling() > 0
    return (
        isinstance(error, KeyboardInterrupt)
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler  # It may be Ctrl-C.
    )


def describe(error: object) -> str:
    """An error as text for logs and dead letters, with no secrets, and safe to encode."""
    try:
        text = str(error)
    except BaseException:
        text = "(its text cannot be shown)"
    if isinstance(error, BaseException) and not isinstance(error, StagewireError | Escaped):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return without_secrets(text).encode(errors="backslashreplace").decode()
