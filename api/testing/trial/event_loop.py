"""The event loop on which a trial runs."""

import asyncio
import logging
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import inf, nextafter
from typing import Any

from stagewire.pipeline.errors import Panic


class _OrderlyLoop(asyncio.SelectorEventLoop):
    """Timers that fall due together run in the order in which they were set."""

    def __init__(self) -> None:
        super().__init__()
        self._latest: dict[float, float] = {}

    def call_at(self, when: float, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        after = self._latest.get(when)
        self._latest[when] = when if after is None else nextafter(after, inf)
        return super().call_at(self._latest[when], *args, **options)


def complete(work: Coroutine[Any, Any, None]) -> None:
    """Run on a loop of our own, whether or not the caller is in one."""

    def run() -> None:
        runner = asyncio.Runner(loop_factory=_OrderlyLoop)
        with _quiet(), suppress(Panic), runner:
            runner.run(work)

    if asyncio._get_running_loop() is None:
        run()
    else:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(run).result()


@contextmanager
def _quiet() -> Iterator[None]:
    was = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(was)
