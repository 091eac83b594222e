"""Running an event loop where gevent has turned threads into greenlets.

asyncio knows its running loop by the system's thread, which all greenlets share. They would all
take our loop for their own, and Django would then refuse their queries.
"""

import asyncio
import sys
import threading
from typing import Any
from weakref import WeakKeyDictionary


class _LoopSwitcher:
    """Called at each switch between greenlets, to give each a running loop of its own."""

    def __init__(self, earlier: Any) -> None:
        self._earlier = earlier
        self._loops: WeakKeyDictionary[Any, asyncio.AbstractEventLoop] = WeakKeyDictionary()

    def __call__(self, event: str, greenlets: tuple[Any, Any]) -> None:
        origin, target = greenlets
        if (loop := asyncio._get_running_loop()) is not None:
            self._loops[origin] = loop
        asyncio._set_running_loop(self._loops.pop(target, None))
        if self._earlier is not None:
            self._earlier(event, greenlets)


def keep_loops_apart() -> None:
    """Call this before a thread is started for an event loop."""
    greenlet = sys.modules.get("greenlet")
    if greenlet is None or threading.get_ident.__module__ == "_thread":
        return
    if not isinstance(earlier := greenlet.gettrace(), _LoopSwitcher):
        greenlet.settrace(_LoopSwitcher(earlier))
