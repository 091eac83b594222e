"""The engine's threads, for code that is given no pool."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from stagewire.runtime.support.threads import Threads

_here = threading.local()


def on_thread(function: Callable[..., object], *arguments: object) -> Awaitable[Any]:
    """Run a plain function off the event loop, as the engine runs a plain handler."""
    if getattr(_here, "loop", None) is not (loop := asyncio.get_running_loop()):
        _here.loop, _here.threads = loop, Threads()
    threads: Threads = _here.threads
    return threads.run(partial(function, *arguments) if arguments else function)
