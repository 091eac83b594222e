"""Decorators that make a function into a service for `Runtime(services=[...])`."""

from collections.abc import Awaitable, Callable
from inspect import isawaitable, iscoroutinefunction
from typing import Any, TypeVar

from stagewire import Behavior, Message, Service
from stagewire.behaviors import NATS
from stagewire.extend import SUBJECT, on_thread
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import behavior, read_object, typed
from stagewire.protocols.beamline.wire.messages import ExtensionRequest, ProviderRequest, Usage

T = TypeVar("T")

Decorator = Callable[[Callable[[T], Any]], Service]

_NO_IDS: dict[str, Any] = {"trace_id": None, "tenant_id": "", "payload": None, "metadata": {}}


async def run_function(function: Callable[[T], Any], argument: T) -> Any:
    """A plain `def` runs on a thread, as a handler does."""
    if iscoroutinefunction(function):
        return await function(argument)
    answer = await on_thread(function, argument)
    return await answer if isawaitable(answer) else answer  # A decorator may hide `async def`.


class _Listener(Service):
    def __init__(
        self, heard: Behavior[Any], handle: Callable[[Message[bytes]], Awaitable[Any]]
    ) -> None:
        self.behaviors = [heard]
        self._handle = handle

    def init(self) -> None:
        self.app.on(self.behaviors[0])(self._handle)


def _responder(
    subject: str, read: Callable[[bytes], T], write: Callable[[Any], Any]
) -> Decorator[T]:
    def decorate(function: Callable[[T], Any]) -> Service:
        async def handle(message: Message[bytes]) -> Any:
            return write(await run_function(function, read(message.body)))

        return _Listener(behavior(f"serve:{subject}", NATS(subject, subject), reply=Any), handle)

    return decorate


def _extension(
    token: str, extension_id: str, version: int, write: Callable[[Any], Any]
) -> Decorator[ExtensionRequest]:
    subject = f"beamline.ext.{token}.{SUBJECT.token(extension_id)}.v{version}"
    return _responder(subject, lambda d: typed(_NO_IDS | read_object(d), ExtensionRequest), write)


def pre_processor(extension_id: str, version: int = 1) -> Decorator[ExtensionRequest]:
    """Serve a pre-processor. It may return `{"payload": message, "metadata": {...}}`, or part."""
    return _extension("pre", extension_id, version, lambda answer: answer or {})


def post_processor(extension_id: str, version: int = 1) -> Decorator[ExtensionRequest]:
    """Serve a post-processor. It may return `{"metadata": {...}}`, for the decision."""
    return _extension("post", extension_id, version, lambda answer: answer or {})


def validator(extension_id: str, version: int = 1) -> Decorator[ExtensionRequest]:
    """Serve a validator. It returns `None` or `True` to pass, and a reason or `False` to reject.

    A dict with a `status` is sent as it is.
    """

    def write(answer: Any) -> dict[str, Any]:
        if answer is None or answer is True:
            return {"status": "ok"}
        if isinstance(answer, dict):
            return {"status": "reject", **answer}
        return {"status": "reject", "reason": answer or "rejected"}

    return _extension("validate", extension_id, version, write)


def provider(provider_id: str, version: int = 1) -> Decorator[ProviderRequest]:
    """Serve a provider. It returns its output, or a dict with `output`, `usage` and `metadata`."""

    def write(answer: Any) -> dict[str, Any]:
        given = answer if isinstance(answer, dict) and "output" in answer else {"output": answer}
        usage = {"prompt_tokens": 0, "completion_tokens": 0}
        return {"provider_id": provider_id, "usage": usage, "metadata": {}, **given}

    subject = f"beamline.provider.{SUBJECT.token(provider_id)}.v{version}"
    return _responder(subject, lambda data: typed(read_object(data), ProviderRequest), write)


def raw_provider() -> Decorator[bytes]:
    """Serve `beamline.provider.v1.invoke`: bytes in, and bytes or a JSON value out."""
    return _responder(subjects.INVOKE, bytes, lambda answer: b"" if answer is None else answer)


def usage_listener(queue: str | None = None) -> Decorator[Usage]:
    """Hear usage events. Listeners that name the same `queue` share them."""
    route = NATS(subjects.USAGE, queue)

    def decorate(function: Callable[[Usage], Any]) -> Service:
        async def handle(message: Message[bytes]) -> None:
            await run_function(function, typed(read_object(message.body), Usage))

        return _Listener(behavior(f"usage:{function.__name__}", route), handle)

    return decorate
