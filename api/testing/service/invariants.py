"""What users declare of their own state: `@laws.always` and `@laws.state`."""

from collections.abc import Callable
from typing import Any, TypeVar

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of

F = TypeVar("F", bound=Callable[[], object])

INVARIANTS: list[Callable[[], object]] = []
OUTSIDE_STATES: list["OutsideState"] = []


def always(invariant: F) -> F:
    """Declare that `invariant()`, plain or async, holds whenever the apps have settled.

    It breaks by raising, as a failed `assert` does, or by returning False.
    """
    if not callable(invariant):
        raise ConfigError(f"@laws.always takes a function of no arguments, not {invariant!r}")
    INVARIANTS.append(invariant)
    return invariant


class OutsideState:
    def __init__(self, name: str, read: Callable[[], object], reset: Any) -> None:
        self.name, self.read, self.put_back = name, read, reset

    def __call__(self) -> object:
        return self.read()

    def reset(self, function: F) -> F:
        """Make the decorated function the one that puts this state back."""
        self.put_back = function
        return function


def state(read: Any, reset: Callable[[], object] | None = None) -> Any:
    """Say how to read and reset state that lies outside the process, such as a file.

    Give both functions, plain or async. Or decorate the reader, and then the other with
    `@reader.reset`. Or give an object, or decorate a class, that has `read` and `reset` methods.
    """
    if reset is None and hasattr(read, "read"):
        holder = read() if isinstance(read, type) else read
        put_back = getattr(holder, "reset", None)
        OUTSIDE_STATES.append(OutsideState(type(holder).__name__, holder.read, put_back))
        return read
    if not callable(read):
        raise ConfigError(f"laws.state takes a function or an object with `read`, not {read!r}")
    OUTSIDE_STATES.append(OutsideState(name_of(read), read, reset))
    return OUTSIDE_STATES[-1]
