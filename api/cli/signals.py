"""SIGTERM and Ctrl-C, also while the app's own code blocks the event loop."""

import asyncio
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from stagewire.runtime.support.logs import log

_STOPS = (signal.SIGTERM, signal.SIGINT)
_BLOCKED = 1.0  # A loop that gives no answer for so long is blocked.


class StopSignals:
    """A signal cancels the current task while it is `starting`, and later sets `stop`.

    A start that blocks is interrupted. If the loop is blocked after `patience`, the process ends.
    """

    def __init__(self, patience: float) -> None:
        self.starting = asyncio.current_task()
        self.stop = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._patience = patience
        self._blocked = False
        self._ended = threading.Event()

    @contextmanager
    def heard(self) -> Iterator[None]:
        for number in _STOPS:
            self._loop.add_signal_handler(number, self._on_loop)
            signal.signal(number, self._interrupt)
        # Python's handlers wait for a call into C to return. A write to this socket does not.
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        loops_own = signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=self._listen, args=(reader, loops_own), daemon=True).start()
        try:
            yield
        finally:
            self._ended.set()
            signal.set_wakeup_fd(loops_own)
            writer.close()

    def _on_loop(self) -> None:
        if self.starting is not None and not self.stop.is_set():
            self.starting.cancel()  # It may be waiting for its broker.
        self.stop.set()

    def _interrupt(self, *_: object) -> None:
        blocked, self._blocked = self._blocked, False
        if blocked and self.starting and asyncio.current_task(self._loop) is self.starting:
            self.stop.set()  # A second cancellation would cut its cleaning up short.
            raise asyncio.CancelledError

    def _listen(self, reader: socket.socket, loops_own: int) -> None:
        with reader, suppress(OSError):
            while numbers := reader.recv(64):
                os.write(loops_own, numbers)
                if any(number in _STOPS for number in numbers):
                    threading.Thread(target=self._see_it_end, daemon=True).start()

    def _see_it_end(self) -> None:
        deadline, interrupted = time.monotonic() + self._patience + 2 * _BLOCKED, False
        while not self._ended.is_set():
            if self._loop_answers():
                self._ended.wait(_BLOCKED)
            elif time.monotonic() > deadline:
                log.error("the app's own code blocks the event loop, and is not waited for")
                sys.stdout.flush()
                os._exit(1)
            elif self.starting is not None and not (interrupted or self.stop.is_set()):
                self._blocked = interrupted = True
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def _loop_answers(self) -> bool:
        answer = threading.Event()
        with suppress(RuntimeError):  # It has closed.
            self._loop.call_soon_threadsafe(answer.set)
        return answer.wait(_BLOCKED) or self._ended.is_set()
