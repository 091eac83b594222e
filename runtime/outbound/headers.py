"""The headers that a user gives to an emit."""

from collections.abc import Mapping
from typing import Any

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import ID_HEADER, OUR_HEADERS, Message
from stagewire.pipeline.run import current_run

_EXPECTED, _BATCH = "Nats-Expected-", "Nats-Batch-"


def own_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """What is about the input must not travel on, where a handler passes its headers along."""
    own = dict(headers)
    try:
        names, _ = "".join(own), "".join(own.values())  # The quickest test that all are text.
    except TypeError:
        odd = next(n for n, v in own.items() if not (isinstance(n, str) and isinstance(v, str)))
        raise ConfigError(f"the header {odd!r} must have text as its name and its value") from None
    if not OUR_HEADERS.isdisjoint(own):
        for name in OUR_HEADERS:
            own.pop(name, None)
    if "Nats-" in names and (run := current_run.get()) and run.message:
        for each in run.job.batch or (run.message,):
            if own.get(ID_HEADER) in (each.id, each.headers.get(ID_HEADER)):
                own.pop(ID_HEADER, None)
            if _EXPECTED in names or _BATCH in names:
                _remove_conditions(own, each)
    return own


def _remove_conditions(headers: dict[str, str], received: Message[Any]) -> None:
    """Those that `received` came with were for its own stream."""
    for name, value in received.headers.items():
        # An expected sequence of 0 means "only if it is the first", and fits any stream.
        if name.startswith((_EXPECTED, _BATCH)) and value != "0" and headers.get(name) == value:
            del headers[name]
