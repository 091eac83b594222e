"""Which real sockets are waited for, so that virtual time does not run ahead of their answers.

A socket counts from when it is opened or written to until something happens on it. One that stays
silent for `_PATIENCE` is taken to be idle, or to wait for something that only time can bring.
"""

import time
from asyncio.selector_events import _SelectorSocketTransport  # type: ignore[attr-defined]
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from selectors import EVENT_READ
from typing import Any

_PATIENCE = 3.0
_FOR_THE_REST = 0.01  # An answer can come in pieces.
_BEFORE_A_JUMP = 0.25  # of silence, outside `advance`


class RealSockets:
    """All its times are real seconds."""

    def __init__(self, is_busy: Callable[[], bool]) -> None:
        self._is_busy = is_busy
        self._awaited: dict[int, float] = {}  # by file descriptor, until when
        self._last_event = self._test_went_on = time.monotonic()
        self._own: set[int] = set()

    def hold_for(self, *, test_waits: bool) -> float:
        """How long the event loop is to wait for its sockets, before time may move.

        Unless the `test_waits` for the network, it may wait for anything, such as a process.
        """
        now = time.monotonic()
        self._awaited = {fd: until for fd, until in self._awaited.items() if until > now}
        if test_waits:
            quiet_at = self._last_event + (_FOR_THE_REST if self._is_busy() else 0)
        else:
            quiet_at = max(self._last_event, self._test_went_on) + _BEFORE_A_JUMP
        return max([quiet_at, *self._awaited.values()]) - now

    def heard(self, events: list[Any]) -> None:
        for key, _ in events:
            if key.fd not in self._own:
                self._awaited.pop(key.fd, None)
                self._last_event = time.monotonic()

    def test_goes_on(self) -> None:
        self._test_went_on = time.monotonic()

    @contextmanager
    def watching(self, loop: Any, selector: Any) -> Iterator[None]:
        self._own = {loop._ssock.fileno()}  # by which threads wake the loop
        register, modify, unregister = selector.register, selector.modify, selector.unregister
        writes = {name: getattr(_SelectorSocketTransport, name) for name in ("write", "writelines")}

        def register_and_expect(*arguments: Any) -> Any:
            key = register(*arguments)
            self._expect(key.fd)
            return key

        def modify_and_expect(*arguments: Any) -> Any:
            if (key := modify(*arguments)).events & EVENT_READ:
                self._expect(key.fd)
            return key

        def unregister_and_forget(file: Any) -> Any:
            key = unregister(file)
            self._awaited.pop(key.fd, None)
            return key

        def expecting(write: Any) -> Any:
            def write_and_expect(transport: Any, data: Any) -> None:
                if transport._loop is loop:
                    self._expect(transport._sock_fd)
                write(transport, data)

            return write_and_expect

        vars(selector).update(
            register=register_and_expect, modify=modify_and_expect, unregister=unregister_and_forget
        )
        for name, write in writes.items():
            setattr(_SelectorSocketTransport, name, expecting(write))
        try:
            yield
        finally:
            del selector.register, selector.modify, selector.unregister
            for name, write in writes.items():
                setattr(_SelectorSocketTransport, name, write)

    def _expect(self, descriptor: int) -> None:
        self._awaited[descriptor] = time.monotonic() + _PATIENCE
