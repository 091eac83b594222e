"""The stream of a route: use what exists, create what is missing, and name what cannot work."""

import asyncio
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.nats.connection.transport import Denied
from stagewire.runtime.transports.nats.jetstream.errors import SUBJECT_TAKEN, NoJetStream, Refused
from stagewire.runtime.transports.nats.jetstream.requests import Requests, compare
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions
from stagewire.stages.partitions import PREFIX

_OURS = {"stagewire": "subjects follow the routes"}  # in the metadata of a stream that we made
_SETTLE = 0.15
_TEMPLATE = re.compile(r"(?<![^.])(?:[^.]*\{\{|\$\d).*")


async def stream_to_read(api: Requests, subject: str, options: StreamOptions) -> str:
    """The name of the stream from which `subject` is received."""
    holders = await _holders(api, subject)
    if not options.stream and holders is None:
        raise Denied(f"{api.prefix}.STREAM.NAMES", f"so name the stream of {subject} with stream=")
    holders = holders or []
    # A server can let in two streams that overlap, if they are made at one moment. Each works.
    if not options.stream and len(holders) > 1 and _usual_name(subject, options) not in holders:
        raise ConfigError(
            f"{subject} is spread over the streams {', '.join(holders)}, and a behavior reads one: "
            "name it with stream=, or declare a behavior for each"
        )
    name, config = await _settled(api, subject, options, holders, sending=False)
    if config is not None and not await _may_store(api, config, subject, {name}):
        if _is_split(config) and covers(config["subject_transform"]["src"], subject):
            raise ConfigError(
                f"stream {name} keeps {subject} in partitions: give JetStream the same "
                "partitions=, or let the stream drain and delete it"
            )
        if _is_fed(config):
            raise ConfigError(
                f"stream {name} can hold nothing on {subject}: see its subjects, "
                "subject_transform, mirror and sources"
            )
        log.warning(
            "nothing new can come on %s yet, as the stream %s has the subjects %s: an emit "
            "adds it, and so does listing it under subjects in stream_config",
            subject,
            name,
            _subjects(config),
        )
    return name


class Intake(NamedTuple):
    """What a route's stream is known to take. By default, we cannot tell."""

    subjects: Sequence[str] = (">",)
    max_size: int = -1  # of one message with its headers; -1 is no limit


async def intake_of(api: Requests, subject: str, options: StreamOptions) -> Intake:
    try:
        holders = await _holders(api, subject)
        if holders is None and options.stream is None:
            return Intake()
        name, config = await _settled(api, subject, options, holders or [], sending=True)
        if config is None:
            return Intake()
        others = [await api.find(f"STREAM.INFO.{each}") for each in holders or [] if each != name]
    except NoJetStream:
        return Intake()
    except Denied as denial:
        if ".INFO." not in denial.subject:
            raise
        return Intake()
    configs = [config, *(info["config"] for info in others if info)]
    takers = [c for c in configs if any(overlap(held, subject) for held in _subjects(c))]
    if takers and all(each.get("no_ack") for each in takers):
        raise ConfigError(
            f"stream {takers[0]['name']} has no_ack, so it confirms nothing: send with NATS(...)"
        )
    if _origins(config):  # They may lie where we cannot look.
        return Intake()
    subjects = [held for each in takers for held in _subjects(each)]
    return Intake(subjects, takers[0].get("max_msg_size", -1) if len(takers) == 1 else -1)


def covers(wide: str, narrow: str) -> bool:
    """Whether all that matches `narrow` matches `wide`."""
    ours, theirs = wide.split("."), narrow.split(".")
    for a, b in zip(ours, theirs, strict=False):
        if a == ">":
            return True
        if b == ">" or a not in ("*", b):
            return False
    return len(ours) == len(theirs)


def overlap(one: str, other: str) -> bool:
    ours, theirs = one.split("."), other.split(".")
    for a, b in zip(ours, theirs, strict=False):
        if ">" in (a, b):
            return True
        if a != b and "*" not in (a, b):
            return False
    return len(ours) == len(theirs)


def _usual_name(subject: str, options: StreamOptions) -> str:
    default = msgspec.json.decode(options.stream_defaults).get("name")
    return options.stream or default or safe_name(subject)


async def _holders(api: Requests, subject: str) -> list[str] | None:
    try:
        return (await api.ask("STREAM.NAMES", {"subject": subject})).get("streams") or []
    except Denied:
        return None


async def _settled(
    api: Requests, subject: str, options: StreamOptions, holders: list[str], *, sending: bool
) -> tuple[str, dict[str, Any] | None]:
    """The stream's name, and its settings if the login may see them."""
    defaults: dict[str, Any] = msgspec.json.decode(options.stream_defaults)
    wanted: dict[str, Any] = msgspec.json.decode(options.stream_config)
    name = _usual_name(subject, options)
    if holders and not options.stream and name not in holders:
        name = holders[0]
    named = name in (options.stream, defaults.get("name"))
    try:
        info = await api.find(f"STREAM.INFO.{name}")
    except Denied:
        if not (options.stream or holders):
            raise
        return name, None
    fresh = {"storage": "file", **defaults, **wanted, "name": name}
    if api.is_across_a_leaf:  # It is how a large message is read there.
        fresh.setdefault("allow_direct", True)
    elsewhere = holders and name not in holders
    if elsewhere and not _is_fed(info["config"] if info else fresh):
        raise ConfigError(f"stream {name}: subjects: {subject} belongs to stream {holders[0]}")
    if not (elsewhere or "subjects" in fresh or fresh.get("mirror")):
        fresh = {"subjects": [subject], "metadata": _OURS, **fresh}
    try:
        info = info or await api.create(
            f"STREAM.INFO.{name}", api.ask(f"STREAM.CREATE.{name}", fresh)
        )
    except Refused as refusal:
        if refusal.err_code != SUBJECT_TAKEN or holders:
            raise
        if not (holders := await _holders(api, subject) or []):
            raise
        return await _settled(api, subject, options, holders, sending=sending)  # We came second.
    config = info["config"]
    listed = wanted.pop("subjects", None) or defaults.get("subjects") or []
    compare(f"stream {name}", wanted, config)
    if named and not (sending or subject in listed or _is_ours(config) or _is_split(config)):
        return name, config
    for _ in range(20):
        if (subjects := _with_subject(config, subject, holders, named)) is None:
            return name, config
        log.info("the stream %s now takes %s", name, subject)
        await api.ask(f"STREAM.UPDATE.{name}", config | {"subjects": subjects})
        # An update replaces the whole list, so one from an app that starts with us may undo ours.
        await asyncio.sleep(_SETTLE * (1 + api.nats.settings.random.random()))
        config = (await api.ask(f"STREAM.INFO.{name}"))["config"]
    raise Unavailable(f"others keep changing the subjects of the stream {name}")


def _with_subject(
    config: dict[str, Any], subject: str, holders: list[str], named: bool
) -> list[str] | None:
    """The subjects that the stream should get, or None to leave it alone."""
    subjects = _subjects(config)
    if _is_fed(config) or len(holders) > 1 or any(covers(held, subject) for held in subjects):
        return None
    ours = _is_ours(config)
    touched = [held for held in subjects if overlap(held, subject)]
    if touched and not (ours and all(covers(subject, held) for held in touched)):
        return None
    if not (named or ours):
        raise ConfigError(
            f"stream {config['name']} exists with subjects = {subjects}: "
            f"name it with stream= to add {subject} to it, or name another"
        )
    return [*(held for held in subjects if held not in touched), subject]


async def _may_store(api: Requests, config: dict[str, Any], subject: str, seen: set[str]) -> bool:
    """False only if it is certain that nothing new is ever stored under `subject`."""
    if transform := config.get("subject_transform"):
        if overlap(_pattern(transform), subject):
            return True
        if covers(transform.get("src") or ">", subject):
            return False
    if any(overlap(held, subject) for held in _subjects(config)):
        return True
    for origin in _origins(config):
        if transforms := origin.get("subject_transforms"):
            if any(overlap(_pattern(each), subject) for each in transforms):
                return True
        elif overlap(origin.get("filter_subject") or ">", subject):
            if origin.get("external") or origin["name"] in seen:
                return True
            try:
                info = await api.find(f"STREAM.INFO.{origin['name']}")
            except (Denied, Unavailable):  # A copy is there to be read while its origin is away.
                return True
            if not info or await _may_store(api, info["config"], subject, {*seen, origin["name"]}):
                return True
    return False


def _pattern(transform: dict[str, str]) -> str:
    """A pattern for all that a transform can give."""
    return _TEMPLATE.sub(">", transform.get("dest") or transform.get("src") or ">")


def _subjects(config: dict[str, Any]) -> list[str]:
    return config.get("subjects") or []


def _origins(config: dict[str, Any]) -> list[dict[str, Any]]:
    return [config["mirror"]] if config.get("mirror") else config.get("sources") or []


def _is_ours(config: dict[str, Any]) -> bool:
    return _OURS.items() <= (config.get("metadata") or {}).items()


def _is_fed(config: dict[str, Any]) -> bool:
    """Whether it stores under other subjects than those it listens on."""
    return bool(_origins(config) or config.get("subject_transform")) and not _is_split(config)


def _is_split(config: dict[str, Any]) -> bool:
    """Whether a route with partitions made it."""
    return str(config.get("subject_transform", {}).get("dest")).startswith(f"{PREFIX}.")
