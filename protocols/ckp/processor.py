"""What a kernel's author writes: a class with `@on` handlers."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, ClassVar, TypeVar

from stagewire import ConfigError, StageLike
from stagewire.extend import signature_of
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.wire.envelope import KernelError

P = TypeVar("P", bound="BaseProcessor")
F = TypeVar("F", bound=Callable[..., Any])

_ACTIONS = "_ckp_actions"

# Set while a loop imports a processor, whose last line may be a bare `run()`.
importing = ContextVar("importing", default=False)
# Set by `--serial`. It reaches the loop even where the processor's own `listen` makes that.
serial_flag = ContextVar("serial_flag", default=False)


def on(action: str) -> Callable[[F], F]:
    """Make a method the handler of `action`. It takes `data`, and returns a dict.

    It may be plain or async. It also gets `stream`, `trace_id` and `user`, if it names them.
    """
    name: object = action
    if not isinstance(name, str):
        raise ConfigError('@on needs the name of an action, as in @on("note.create")')

    def mark(method: F) -> F:
        setattr(method, _ACTIONS, (*getattr(method, _ACTIONS, ()), action))
        return method

    return mark


def emit(event_type: str, **fields: Any) -> dict[str, Any]:
    """A typed answer for a handler to return."""
    now = datetime.now(UTC).isoformat()
    return {"status": "ok", "event_type": event_type, "timestamp": now, **fields}


class BaseProcessor:
    """A kernel's handlers, as the loop sees them. `KernelProcessor` adds the ways to start one."""

    before_handler: ClassVar[Sequence[StageLike]] = ()
    after_handler: ClassVar[Sequence[StageLike]] = ()

    def __init__(self, ck_dir: str | os.PathLike[str] | None = None) -> None:
        self.ck_dir = os.path.abspath(ck_dir or home_of(type(self)))
        self.project_root = os.path.abspath(os.path.join(self.ck_dir, "..", ".."))
        self.concepts_dir = os.environ.get("CK_CONCEPTS_DIR") or f"{self.project_root}/concepts"

    @cached_property
    def _ckp_kernel(self) -> Kernel:
        return Kernel(self.ck_dir)

    @property
    def identity(self) -> dict[str, Any]:
        """All of conceptkernel.yaml."""
        return self._ckp_kernel.document

    @property
    def name(self) -> str:
        """The kernel's class name."""
        return self._ckp_kernel.name

    @property
    def urn(self) -> str:
        """The kernel's URN."""
        return self._ckp_kernel.urn

    @property
    def kernel_type(self) -> str:
        """Such as `node:hot`."""
        return self._ckp_kernel.type

    @property
    def governance(self) -> str:
        """The governance mode that the kernel declares."""
        return self._ckp_kernel.governance

    def handle_message(self, msg: dict[str, Any]) -> Any:
        """Call a handler directly, with none of the cycle. If overridden, it gets every action."""
        if (handler := handlers_of(self).get(msg["action"])) is None:
            raise KernelError("unknown_action", f"{msg['action']} has no handler")
        return handler(msg.get("data", {}))

    def status_cli(self) -> None:
        """Print the status as one JSON line."""
        print(json.dumps(self._status()))

    # Processors written for conceptkernel call and override these four by name.

    def _status(self) -> dict[str, Any]:
        return {
            "status": "ok",
            "kernel": self._ckp_kernel.name,
            "urn": self._ckp_kernel.urn,
            "type": self._ckp_kernel.type,
            "governance": self._ckp_kernel.governance,
            "processed_at": datetime.now(UTC).isoformat(),
        }

    def _ontology(self) -> dict[str, Any]:
        about = {"status": "ok", "kernel": self.name, "content_type": "text/yaml"}
        return {**about, "data": self.identity}

    @classmethod
    def _add_args(cls, parser: argparse.ArgumentParser) -> None:
        pass

    @classmethod
    def _handle_args(cls, instance: "BaseProcessor", args: argparse.Namespace) -> Any:
        instance.status_cli()
        return 0


def instance_of(processor: type[P], folder: str) -> P:
    """Make a processor, whether or not its `__init__` takes the kernel's folder."""
    takes_folder = bool(signature_of(processor).parameters)
    return processor(ck_dir=folder) if takes_folder else processor()


def handlers_of(processor: BaseProcessor) -> dict[str, Callable[..., Any]]:
    """The built-in actions and the marked methods. A subclass's win."""
    handlers: dict[str, Callable[..., Any]] = {
        "status": lambda data: processor._status(),
        "ontology": lambda data: processor._ontology(),
    }
    for owner in reversed(type(processor).__mro__):
        for name, member in vars(owner).items():
            for marked in (member, getattr(member, "__func__", None)):
                for action in getattr(marked, "__dict__", {}).get(_ACTIONS, ()):
                    handlers[action] = getattr(processor, name)
    return handlers


def is_builtin(processor: type[BaseProcessor]) -> bool:
    return processor.__module__.startswith(f"{__package__}.")


def home_of(processor: type[BaseProcessor]) -> str:
    """The kernel folder above the `tool/` that a class is defined in."""
    file: str | None = getattr(sys.modules.get(processor.__module__), "__file__", None)
    if file is None or is_builtin(processor):
        return os.getcwd()
    return os.path.dirname(os.path.dirname(os.path.abspath(file)))
