"""Keeping a child that user code forks, as `multiprocessing` does, out of our affairs.

It inherits the event loop's signal pipe, so that a SIGTERM for it would stop the service.
"""

import os
import signal
import threading
from typing import Any
from weakref import WeakSet

_STOPS: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
_forking = threading.local()
_sections: "WeakSet[threading.RLock]" = WeakSet()


def not_across_a_fork() -> "threading.RLock":
    """A lock for work that a child must not find half done. A fork waits for it."""
    _sections.add(lock := threading.RLock())
    return lock


def _before() -> None:
    _forking.held = [lock for lock in list(_sections) if lock.acquire()]
    # The child may be signalled before it has run a line.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)


def _after() -> None:
    for lock in _forking.held:
        lock.release()
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    if signal.set_wakeup_fd(-1) != -1:
        for number, default in _STOPS.items():
            signal.signal(number, default)
    _after()


os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
