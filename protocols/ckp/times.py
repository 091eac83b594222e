"""Times as CKP writes them."""

import time
from functools import lru_cache


def iso_time(ns: int) -> str:
    return _iso_millisecond(ns // 1_000_000)


@lru_cache(maxsize=4)
def _iso_millisecond(ms: int) -> str:
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(ms // 1000))}.{ms % 1000:03d}Z"
