"""The durable consumer of a route: use what exists, or create it within the server's limits."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from stagewire.behaviors.wires.go_json import parse_time
from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Route
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.base import STATUS_HEADER
from stagewire.runtime.transports.nats.connection.parser import DESCRIPTION_HEADER
from stagewire.runtime.transports.nats.connection.transport import Denied
from stagewire.runtime.transports.nats.jetstream.errors import TOO_MANY_PENDING, Refused
from stagewire.runtime.transports.nats.jetstream.requests import Requests, compare
from stagewire.runtime.transports.nats.jetstream.streams import covers, stream_to_read
from stagewire.stages.jetstream import StreamOptions

_ACK_WAIT = 10.0
_UNSEEN_ACK_WAIT = 2.0  # assumed where we may not look; too short costs only more renewals
_MAX_ACK_PENDING = 20_000  # Messages that wait out a backoff count against this too.
_NO_PULL = b"{"  # A consumer answers it with the status 400, and delivers nothing.


async def bind(api: Requests, stream: str, route: Route) -> dict[str, Any]:
    """What the server tells of the route's consumer, once it is known that it can work."""
    options: StreamOptions = route.options
    name = f"{stream}.{options.durable}"
    tuning: dict[str, int] = {}  # These two can change with no harm to other workers.
    if options.ack_wait is not None:
        tuning["ack_wait"] = int(options.ack_wait * 1e9)
    if options.max_deliver is not None:
        tuning["max_deliver"] = options.max_deliver
    for subject in options.more_subjects:
        await stream_to_read(api, subject, options)
    await _check_rights(api, name, route)
    try:
        info: dict[str, Any] = await api.find(f"CONSUMER.INFO.{name}")
    except Denied as denial:
        return await _bind_unseen(api, name, route, denial)
    info = info or await api.create(f"CONSUMER.INFO.{name}", _create(api, stream, route, tuning))
    api.nats.consumers_made[_whose(api, route)] = info["created"]
    config, what = info["config"], f"consumer {options.durable} of stream {stream}"
    _check_settings(what, config, route)
    if config.get("backoff") and "ack_wait" in tuning:  # The server would keep the first backoff.
        compare(
            f"{what}, whose backoff sets its ack_wait,", {"ack_wait": tuning["ack_wait"]}, config
        )
    if config | tuning != config:
        try:
            info["config"] = (await _put(api, stream, config | tuning, "update"))["config"]
        except Denied:
            compare(what, tuning, config)
    if not (config.get("filter_subject") or config.get("filter_subjects")):
        await _warn_of_other_subjects(api, stream, what, route)
    if info.get("paused"):
        log.warning("the %s is paused until %s", what, config.get("pause_until"))
    return info


def nak_delay(config: dict[str, Any], attempt: int, seconds: float) -> int:
    """What to ask for, in nanoseconds, so that a message comes again after `seconds`.

    The server adds how much longer than `ack_wait` the consumer's own `backoff` is by now.
    """
    backoff = config.get("backoff") or [0]
    added: int = backoff[min(attempt, len(backoff)) - 1] - backoff[0]
    return int(seconds * 1e9) - added


def _check_settings(what: str, config: dict[str, Any], route: Route) -> None:
    wanted: dict[str, Any] = {
        "ack_policy": "explicit",
        "deliver_group": route.queue or None,
        "headers_only": False,
        "priority_groups": None,
    }
    filters = config.get("filter_subject") or " ".join(sorted(config.get("filter_subjects") or []))
    if filters:
        wanted["filter_subject"] = " ".join((route.address, *route.options.more_subjects))
    if not route.queue:
        wanted["deliver_subject"] = None
    compare(what, wanted, config | {"filter_subject": filters})


async def _warn_of_other_subjects(api: Requests, stream: str, what: str, route: Route) -> None:
    with suppress(Denied):
        subjects = (await api.ask(f"STREAM.INFO.{stream}"))["config"].get("subjects") or []
        if others := [each for each in subjects if not covers(route.address, each)]:
            text = "the %s has no filter_subject, so all on %s is handled as if it came on %s"
            log.warning(text, what, ", ".join(others), route.address)


async def _check_rights(api: Requests, name: str, route: Route) -> None:
    """A pull or an ack that is denied has no answer, so we would run and get nowhere."""
    nats = api.nats
    pull = f"{api.prefix}.CONSUMER.MSG.NEXT.{name}"
    if not (route.queue or await nats.may_publish(pull, _NO_PULL)):
        raise Denied(pull, "which it needs to receive")
    # No message has the sequence 0. Servers can be set to use the longer form.
    for ack in (name, f"{route.options.domain or '_'}._.{name}"):
        if await nats.may_publish(f"$JS.ACK.{ack}.1.0.0.0.0", b"+WPI"):
            return
    raise Denied(f"$JS.ACK.{name}.>", "which it needs to acknowledge")


async def _bind_unseen(api: Requests, name: str, route: Route, denial: Denied) -> dict[str, Any]:
    """Pulling and acking is enough for plain work on a consumer that someone else has made."""
    if route.queue or route.options.ordered:
        raise Denied(denial.subject, "which it needs for a queue or an ordering_key")
    pull = f"{api.prefix}.CONSUMER.MSG.NEXT.{name}"
    try:
        headers = (await api.nats.request(pull, _NO_PULL, {}, quiet=True)).headers
    except Unavailable:
        headers = {}
    if headers.get(STATUS_HEADER) != "400":
        said = headers.get(DESCRIPTION_HEADER) or "no such consumer answers"
        raise Denied(denial.subject, f"and cannot pull from {name}: {said}")
    log.warning("the settings of the consumer %s are not checked: %s", name, denial)
    ack_wait = min(route.options.ack_wait or _UNSEEN_ACK_WAIT, _UNSEEN_ACK_WAIT)
    return {"config": {"ack_wait": int(ack_wait * 1e9)}}


async def _create(
    api: Requests, stream: str, route: Route, tuning: dict[str, int]
) -> dict[str, Any]:
    durable = route.options.durable
    config = {
        "durable_name": durable,
        "filter_subject": route.address,
        "ack_policy": "explicit",
        "ack_wait": int(_ACK_WAIT * 1e9),
        "max_ack_pending": _MAX_ACK_PENDING,
        **await _start(api, stream, route),
        **tuning,
    }
    if more := route.options.more_subjects:
        config["filter_subjects"] = [config.pop("filter_subject"), *more]
    if route.queue:
        config["deliver_group"] = route.queue
        config["deliver_subject"] = f"_DELIVER.{stream}.{durable}"
        config["max_ack_pending"] = 1000  # A push consumer has no other brake.
    while True:  # The server and the account may each have a limit.
        try:
            return await _put(api, stream, config, "create")
        except Refused as refusal:
            limit = re.search(r"\d+$", refusal.description)
            over = refusal.err_code == TOO_MANY_PENDING
            if not (over and limit and int(limit[0]) < config["max_ack_pending"]):
                raise
            config["max_ack_pending"] = int(limit[0])


def _whose(api: Requests, route: Route) -> tuple[str, str]:
    """Not by the stream that was found, as one that is made anew may get another name."""
    return api.prefix, f"{route.options.stream} {route.options.durable} {route.address}"


async def _start(api: Requests, stream: str, route: Route) -> dict[str, Any]:
    start = route.options.start
    # A consumer that vanished under us must not skip what has come since.
    if start != "all" and (made := api.nats.consumers_made.get(_whose(api, route))):
        if start in ("new", "last", "last_per_subject"):
            return {"deliver_policy": "by_start_time", "opt_start_time": made}
        if parse_time((await api.ask(f"STREAM.INFO.{stream}"))["created"]) > parse_time(made):
            start = "all"
    if isinstance(start, datetime):
        return {"deliver_policy": "by_start_time", "opt_start_time": start.astimezone(UTC)}
    if isinstance(start, int):
        return {"deliver_policy": "by_start_sequence", "opt_start_seq": start}
    return {"deliver_policy": start}


async def _put(api: Requests, stream: str, config: dict[str, Any], action: str) -> dict[str, Any]:
    """The request has three spellings, and a login may be allowed just one."""
    name = f"{stream}.{config.get('durable_name') or config['name']}"
    request = {"stream_name": stream, "config": config, "action": action}
    spellings = [f"CREATE.{name}", f"DURABLE.CREATE.{name}"]
    if only := config.get("filter_subject"):
        spellings.insert(1, f"CREATE.{name}.{only}")
    for spelling in spellings:
        try:
            return await api.ask(f"CONSUMER.{spelling}", request)
        except Denied:
            continue
    raise Denied(f"{api.prefix}.CONSUMER.CREATE.{name}", "and that consumer does not exist")
