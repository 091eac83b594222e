"""What the inspector shows, as values ready for JSON."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import msgspec

from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.message import Packet
from stagewire.pipeline.schema import UNREADABLE, Schema
from stagewire.pipeline.secrecy import hidden
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import WHEN_ITS_TURN_COMES, Event, LetterGroup, Stored, Work
from stagewire.runtime.operating.reading import card_of, cure
from stagewire.runtime.operating.reports import Story
from stagewire.runtime.telemetry.meter import Meter
from stagewire.runtime.telemetry.metrics import BACKLOG, LATENCY, OUTCOMES, Family, Sample

View: TypeAlias = dict[str, Any]

_MAX_TEXT = 16_000
_MAX_FOUND = 50
_CUT = "\n[cut here: "
_GO_ESCAPE = re.compile(rb"\\\\|\\u00(3c|3e|26)")  # how the envelope spells < > and &


def pipelines(app: Runtime, meter: Meter, families: Sequence[Family]) -> list[View]:
    """Each pipeline that is declared or has seen a message, with what fell out where."""
    samples = {family.name: family.samples for family in families}
    counts, latency = _by_pipeline(samples[OUTCOMES]), _by_pipeline(samples[LATENCY])
    backlog = {sample.labels["behavior"]: sample.value for sample in samples[BACKLOG]}
    routes = {b.kind: b.transport.route for b in app.behaviors if b.transport}
    order = {behavior.kind: place for place, behavior in enumerate(app.behaviors)}
    watched = {(kind, str(way)): watch.stages for (kind, way), watch in meter.watches.items()}
    views = []
    for kind, direction in sorted(counts, key=lambda key: (order.get(key[0], len(order)), key)):
        route, tallies = routes.get(kind), counts[kind, direction]
        views.append(
            {
                "kind": kind,
                "direction": direction,
                "route": f"{route.transport} {route.address}".strip() if route else "",
                "backlog": backlog.get(kind, 0) if direction == "receive" else 0,
                "median": _quantile(latency.get((kind, direction), []), 0.5),
                "p99": _quantile(latency.get((kind, direction), []), 0.99),
                **_flow(watched.get((kind, direction), []), tallies),
            }
        )
    return views


def story_view(app: Runtime, story: Story, successes: Iterable[Event]) -> View:
    # A success after a retry is in the journal too.
    noted = {(event.kind, event.direction) for event in story.events if event.outcome == "ok"}
    more = [e for e in successes if e.id == story.id and (e.kind, e.direction) not in noted]
    events = sorted([*story.events, *more], key=lambda event: event.at_ns)
    return {
        "id": story.id,
        "events": [event_view(event) for event in events[-_MAX_FOUND:]],
        "stored": [_stored_view(app, row) for row in story.stored],
        "work": [work_view(app, each) for each in story.work[-_MAX_FOUND:]],
    }


def group_view(group: LetterGroup) -> View:
    view = msgspec.structs.asdict(group)
    times = {f"{name}_ms": view.pop(f"{name}_ns") // 1_000_000 for name in ("first", "last")}
    return view | times | {"cure": cure(group) if group.parked else ""}


def event_view(event: Event) -> View:
    view = msgspec.structs.asdict(event)
    view["at_ms"] = view.pop("at_ns") // 1_000_000
    return view


def work_view(app: Runtime, work: Work) -> View:
    plain = ("number", "kind", "id", "direction", "dead", "attempts", "stage", "reason", "error")
    safe = work.dead and not work.parked
    packet = work.packet if safe else redacted(app, work.kind, work.packet)
    return {
        **{name: getattr(work, name) for name in plain},
        "at_ms": work.at_ns // 1_000_000,
        "due_ms": 0 if work.due_ns == WHEN_ITS_TURN_COMES else work.due_ns // 1_000_000,
        "address": work.packet.address,
        "parked": bool(work.dead and work.parked),
        "text": _text(app, work.kind, packet),
        "edit": _readable(work.edit, len(work.edit)),
        "draft": _draft(app, work) if work.dead else "",
        **help_for(app, work),
    }


def _draft(app: Runtime, work: Work) -> str:
    """The payload to start an edit from. It is empty where some of it would be cut or hidden."""
    data = work.edit or (by_codec(app, work.kind, work.packet.data) or "").encode()
    with suppress(*UNREADABLE, KeyError):
        if not data and any(b.kind == work.kind and b.wire.names_kind for b in app.behaviors):
            data = msgspec.json.decode(work.packet.data, type=dict[str, msgspec.Raw])["payload"]
        data = bytes(data or work.packet.data)
        if len(data) <= _MAX_TEXT // 2 and hidden(text := _readable(data, len(data))) == text:
            return "" if _CUT in text else text
    return ""


def _stored_view(app: Runtime, row: Stored) -> View:
    return {
        "kind": row.kind,
        "from_id": row.from_id,
        "state": row.state,
        "emitted": row.emitted,
        "at_ms": row.timestamp_ns // 1_000_000,
        "text": "(pruned)"
        if row.data is None
        else _text(app, row.kind, redacted(app, row.kind, Packet(row.data))),
    }


def redacted(app: Runtime, kind: str, packet: Packet) -> Packet:
    """What waits or is parked still holds its credentials, as it will run again."""
    for behavior in app.behaviors:
        if behavior.kind == kind:
            return behavior.wire.redact(packet)
    return Packet(b"(not shown: this app has no such behavior, so it cannot take credentials out)")


def help_for(app: Runtime, work: Work) -> View:
    """For a parked message: its cure, and its sender and that node's card where they are known."""
    if not (work.dead and work.parked):
        return {}
    behavior = next((each for each in app.behaviors if each.kind == work.kind), None)
    card = card_of(behavior, work.packet) if work.reason == "unknown_sender" else ""
    known = {"sender": work.sender, "card": card, "cure": cure(work)}
    return {name: text for name, text in known.items() if text}


def by_codec(app: Runtime, kind: str, data: bytes) -> str | None:
    """A payload as text, if its kind has a codec. msgpack and protobuf are shown as JSON."""
    for behavior in app.behaviors:
        if behavior.kind == kind and (codec := codec_of(behavior.wire)):
            return codec.show(data, Schema(kind, behavior.types))
    return None


def _text(app: Runtime, kind: str, packet: Packet) -> str:
    shown = by_codec(app, kind, packet.data)
    return _readable(packet.data if shown is None else shown.encode(), len(packet.data))


def _readable(data: bytes, size: int) -> str:
    with suppress(*UNREADABLE):
        Schema("", {1: Any}).check_depth(data)  # Indenting deep nesting would multiply its size.
        indented = msgspec.json.format(data)[: 6 * _MAX_TEXT + 6]
        data = _GO_ESCAPE.sub(lambda m: bytes([int(m[1], 16)]) if m[1] else m[0], indented)
    text = data[: 4 * _MAX_TEXT + 4].decode(errors="backslashreplace")
    if len(text) <= _MAX_TEXT:
        return text
    return f"{hidden(text[:_MAX_TEXT])}{_CUT}the message has {size:,} bytes in all]"


def _by_pipeline(samples: Iterable[Sample]) -> dict[tuple[str, str], list[Sample]]:
    groups: dict[tuple[str, str], list[Sample]] = {}
    for sample in samples:
        key = (sample.labels["behavior"], sample.labels["direction"])
        groups.setdefault(key, []).append(sample)
    return groups


def _flow(names: Sequence[str], tallies: Sequence[Sample]) -> View:
    """How many tries reached each stage: all, less those that ended before it."""
    exits: dict[str, list[View]] = {}
    for _, labels, count in sorted(tallies, key=lambda sample: -sample.value):
        if labels["outcome"] != "ok":
            fell = {"outcome": labels["outcome"], "reason": labels["reason"], "count": count}
            exits.setdefault(labels["stage"], []).append(fell)
    # The runtime has steps of its own, which are drawn only if something ended there.
    unlisted = sorted(set(exits) - set(names))
    after = [name for name in unlisted if name in ("encode", "on_end")]
    total = left = sum(sample.value for sample in tallies)
    stages = []
    for name in [*(name for name in unlisted if name not in after), *names, *after]:
        stages.append({"name": name, "reached": left, "exits": exits.get(name, [])})
        left -= sum(fell["count"] for fell in exits.get(name, []))
    return {"total": total, "ok": left, "stages": stages}


def _quantile(histogram: Sequence[Sample], share: float) -> str | None:
    """The upper bound, in seconds, of the bucket that holds this share of the runs."""
    buckets = [sample for sample in histogram if "le" in sample.labels]
    return next((b.labels["le"] for b in buckets if b.value >= share * buckets[-1].value), None)
