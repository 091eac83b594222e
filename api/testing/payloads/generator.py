"""Valid payloads, from a type or from samples.

JSON values are drawn to fit the type, and then decoded as a receiver would decode them. So the
type's own checks, such as `__post_init__` and Pydantic's validators, have the last word.
"""

import linecache
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from itertools import chain, cycle, islice, permutations, zip_longest
from random import Random
from traceback import walk_tb
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.nara import Nara
from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, InvalidMessage, describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.schema import Schema, is_protobuf
from stagewire.pipeline.wire import Wire
from stagewire.testing.payloads import schemas, texts, values
from stagewire.testing.payloads.addressing import addressed
from stagewire.testing.payloads.schemas import HELP, Shape
from stagewire.testing.payloads.values import Drawing, Place, changed
from stagewire.testing.user_code.reachable_code import Constants, OwnCode, attributes

_FIRST_TRIES = 6000  # to find one valid payload
_TRIES = 25  # to find each further one
_NONE: Any = object()


class Payloads:
    """Makes payloads for a behavior or a type, and varies them. Raises `ConfigError`.

    With `samples`, all are made from those. With `closed`, there are no others than those.
    A `shape` stands in for the declared type, and its payloads are plain JSON values.
    The constants in `code` are tried, as those in the behavior's stages are.
    With `zoneless`, times may lack a zone, and so must be sent on the wire that `lenient` gives.
    """

    def __init__(
        self,
        source: Behavior[Any] | Any,
        samples: Iterable[Any] = (),
        *,
        shape: Shape | None = None,
        closed: bool = False,
        code: Iterable[object] = (),
        zoneless: bool = False,
    ) -> None:
        self._behavior = behavior = source if isinstance(source, Behavior) else None
        self._declared = Any if shape is not None else behavior.payload_type if behavior else source
        self._codec = behavior and codec_of(behavior.wire)
        if self._declared is Any and self._codec:
            self._declared = {"text": str, "bytes": bytes}.get(self._codec.name, Any)
        self._schema = Schema("payloads", {1: self._declared})
        self._is_ours_to_write = (
            behavior is not None
            and shape is None
            and (self._codec.name == "json" if self._codec else type(behavior.wire) in _NARAS)
        )
        self._zoneless = zoneless
        self._build = _builder(self._schema)
        self._documents: dict[int, tuple[Any, Any]] = {}  # It keeps each payload, and so its id.
        self._closed = closed
        self._samples = list(samples)
        stages = (*behavior.emit, *behavior.receive, behavior.ordering_key) if behavior else ()
        self._stages = (*stages, *code)
        self.constants = Constants.of([*self._stages, self._declared])
        self._shape: Shape = {}
        try:
            self._shape = schemas.shape_of(self._declared) if shape is None else shape
        except ConfigError:
            if not self._samples:
                raise
        if not closed:
            self._samples = list(map(self._typed, self._samples))
        self._known = self._samples or [self._first()]

    def draw(self, random: Random, odd: float = 0.3) -> Any:
        """A payload, in which the share `odd` of the values is extreme or awkward."""
        drawing = Drawing(random, self.constants, odd)
        for _ in range(0 if self._samples else 3):
            if (payload := self._valid(drawing.value(self._shape))) is not _NONE:
                return payload
        payload = random.choice(self._known)
        for _ in range(random.choice((0, 1, 1, 3)) if self._samples else 4):
            payload = self.vary(payload, random, odd=odd)
        if not self._samples and len(self._known) < 100:
            self._known.append(payload)
        return payload

    def aimed(self, random: Random) -> Any:
        """With all fields at once at what the stages compare them with, to pass an `a and b`."""
        if not self._samples:
            document = Drawing(random, self.constants, 0, aims=self._aims).value(self._shape)
            if (payload := self._valid(document)) is not _NONE:
                return payload
        return self.draw(random)

    def edges(self, random: Random, good: Callable[[], Any] | None = None) -> Iterator[Any]:
        """Each field in turn at each value where the code may change its mind, and then by luck."""
        good, known = good or partial(self.draw, random, odd=0), Constants.of(self._stages)
        numbers = [n + step for n in dict.fromkeys([0, *known.numbers]) for step in (0, 1, -1)]
        words = [each for text in known.texts for each in (text, text.swapcase())]
        places = {p.path: p for _ in range(5) for p in self.places(good())}.values()
        by_type: dict[type, Sequence[Any]] = {int: numbers, float: numbers, list: [[]]}
        by_type[str] = list(dict.fromkeys([*texts.BLANKS, *words[:60], *texts.AWKWARD]))
        rows = (
            [(p, v) for v in (*texts.calendar_edges(p.value), *by_type.get(type(p.value), ()))]
            for p in places
            if "enum" not in p.shape
        )
        for place, value in filter(None, chain.from_iterable(zip_longest(*rows))):
            base = random.choice((good(), self.draw(random, odd=0)))
            if (payload := self.put(base, place, value)) is not base:
                yield payload
        while True:
            yield self.vary(good(), random, odd=0.5)

    @cached_property
    def _aims(self) -> dict[str, Constants]:
        beside = OwnCode(self._stages).beside()
        aims = {name: Constants.of(near) for name, near in beside.items()}
        # The payload itself has no name. If it is a bare dict, its keys are in the code too.
        return aims | {"": Constants.of(self._stages)}

    def vary(self, payload: Any, random: Random, *, odd: float = 0.3, near: float = 0.3) -> Any:
        """The payload with one value changed: a little, in the share `near` of the cases."""
        if self._closed:
            return random.choice(self._samples)
        drawing, places = Drawing(random, self.constants, odd), self.places(payload)
        for attempt in range(_TRIES if places else 0):
            if attempt % 8 == 0:
                place = random.choice(places)
            if random.random() < near:
                value = drawing.near(place)
            else:
                value = drawing.value(place.shape, place.name, len(place.path))
            if value != place.value and (other := self.put(payload, place, value)) is not payload:
                return other
            drawing.odd = max(odd, 0.7)  # The type is choosy, and its code may say what it wants.
        return payload

    def places(self, payload: Any) -> list[Place]:
        """The parts of a payload that can be changed."""
        document = _NONE if self._closed else self._document(payload)
        return [] if document is _NONE else list(values.places(document, self._shape))

    def put(self, payload: Any, place: Place, value: Any) -> Any:
        """The payload with another value in one place, or itself if that is not valid."""
        try:
            other = self._valid(changed(self._document(payload), place.path, value))
        except (LookupError, TypeError, AttributeError):  # The place is another payload's.
            return payload
        return payload if other is _NONE else other

    def mirrored(self, payload: Any, random: Random) -> Any:
        """With two like values swapped, as a payer and a payee, or made equal. Else itself."""
        plain = [place for place in self.places(payload) if type(place.value) in (str, int, float)]
        pairs = [(a, b) for a, b in permutations(plain[:20], 2) if a.is_like(b)]
        if not pairs:
            return payload
        one, other = random.choice(pairs)
        document = changed(self._document(payload), one.path, other.value)
        if random.random() < 0.7:
            document = changed(document, other.path, one.value)
        return payload if (made := self._valid(document)) is _NONE else made

    def simplifications(self, payload: Any) -> Iterator[Callable[[Any], Any]]:
        """Ways to make it easier to read. Each does the same to a payload that shares the value."""
        if self._closed:
            ranked = sorted({repr(p): p for p in self._samples}.items(), key=_by_length)
            for text, other in ranked:
                if _by_length((text, other)) < _by_length((repr(payload), payload)):
                    yield partial(_swapped, payload, other)
        yield from (partial(self._put_if_same, *each) for each in self.simpler_values(payload))

    def simpler_values(self, payload: Any) -> Iterator[tuple[Place, Any]]:
        return ((place, value) for place in self.places(payload) for value in values.simpler(place))

    def swap(self, payload: Any, old: Any, new: Any) -> Any:
        """With `new` wherever `old` stands."""
        for place in self.places(payload):
            if type(place.value) is type(old) and place.value == old:
                payload = self.put(payload, place, new)
        return payload

    def from_json(self, payload: Any) -> Any:
        """A payload that may be written as plain JSON values, as its type."""
        with suppress(Exception):
            return self._make(as_json(payload))
        return self._typed(payload)

    def _put_if_same(self, place: Place, value: Any, payload: Any) -> Any:
        same = any(each[:2] == place[:2] for each in self.places(payload))
        return self.put(payload, place, value) if same else payload

    def examples(self, count: int, seed: int = 0, odd: float = 0.3) -> list[Any]:
        """The samples, and then different ones. They repeat if there are too few."""
        random, found = Random(seed), {repr(sample): sample for sample in self._samples}
        for _ in range(10 * count + 20):
            if len(found) < count:
                found.setdefault(repr(payload := self.draw(random, odd)), payload)
        return list(islice(cycle(found.values()), count))

    def _typed(self, sample: Any) -> Any:
        try:
            return (
                self._make(sample) if type(sample) is dict and self._declared is not Any else sample
            )
        except Exception as error:
            raise ConfigError(
                f"the sample {sample!r:.100} is not valid: {describe(error)}"
            ) from None

    def _document(self, payload: Any) -> Any:
        if id(payload) not in self._documents:
            document = _NONE
            with suppress(Exception):  # Then it is used as it is.
                if type(self._build(made := as_json(payload))) is type(payload):
                    document = made
            self._documents[id(payload)] = (payload, document)
        return self._documents[id(payload)][1]

    def _make(self, document: Any) -> Any:
        payload = self._build(document)
        if (behavior := self._behavior) is not None:
            addressed(behavior, payload)
        # What our codecs cannot carry is no payload. What the user's cannot is a bug to be found.
        if (codec := self._codec) and codec.name in ("text", "msgpack", "protobuf"):
            carried = codec.read(codec.write(payload, self._schema), self._schema)
            if carried != payload:
                raise InvalidMessage("invalid_payload", f"as {codec.name}, it changes on the way")
        elif behavior and self._is_ours_to_write:
            wire = lenient(behavior.wire) if self._zoneless else behavior.wire
            wire.identify(Message(payload=payload), Context(schema=self._schema))
        self._documents[id(payload)] = (payload, document)
        return payload

    def _valid(self, document: Any) -> Any:
        try:
            return self._make(document)
        except Exception:
            return _NONE

    def _first(self) -> Any:
        """Change one value at a time, and keep each change that gets past one more check."""
        drawing = Drawing(Random(0), Constants.of([self._declared]), 0)
        random, best, refusal = drawing.random, None, None
        seen: set[object] = set()
        for attempt in range(_FIRST_TRIES):
            drawing.odd, drawing.desperate = (0, False) if attempt < 10 else (0.8, True)
            places = list(values.places(best, self._shape)) if refusal else []
            if refusal is None or attempt < 10 or attempt % 20 == 0 or not places:
                document = drawing.value(self._shape)
            else:
                named = [place for place in places if place.name in refusal.words]
                place = random.choice(named if named and random.random() < 0.9 else places)
                value = drawing.value(place.shape, place.name, len(place.path))
                document = changed(best, place.path, value)
            try:
                return self._make(document)
            except Exception as error:
                new = _Refusal(error)
            same = refusal is not None and new.mark == refusal.mark and attempt % 20
            if refusal is None or same or (new.mark not in seen and new.rank >= refusal.rank):
                best, refusal = document, new
                seen.add(new.mark)
        assert refusal is not None
        name = getattr(self._declared, "__name__", "payload")
        blamed = [p.name for p in values.places(best, self._shape) if p.name in refusal.words]
        what = " and ".join(f"{name}.{field}" for field in dict.fromkeys(blamed)) or name
        raise ConfigError(f"cannot make up a valid {what} ({refusal.text}): {HELP}")


class _NaraWithAnyTimes(Nara):
    """Our own emits refuse a time with no zone. A receiver takes one, from any other sender."""

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        try:
            return super().identify(message, context)
        except InvalidMessage as error:
            if "no time zone" not in error.detail:
                raise
        written = super().identify(message.replace(payload=as_json(message.payload)), context)
        return written.replace(payload=message.payload)


_NARAS = (Nara, _NaraWithAnyTimes)


def lenient(wire: Wire) -> Wire:
    """The wire for made-up senders, which can write all that a receiver can read."""
    if type(wire) is Nara:
        wire = copy(wire)
        wire.__class__ = _NaraWithAnyTimes
    return wire


class _Refusal:
    """Why a type refused a value. `rank` grows as its checks are passed."""

    def __init__(self, error: BaseException) -> None:
        self.text = describe(error.detail if isinstance(error, InvalidMessage) else error)
        named, lines, faults = self.text, [], []
        cause: BaseException | None = error
        while cause is not None:
            if callable(errors := getattr(cause, "errors", None)):  # Pydantic's
                faults = errors()
                self.text = faults[0]["msg"]
                named = " ".join(str(step) for each in faults for step in each["loc"]) or self.text
            for frame, line in walk_tb(cause.__traceback__):
                if frame.f_code.co_name == "__post_init__":
                    lines.append(line)
                    near = (linecache.getline(frame.f_code.co_filename, line - n) for n in (0, 1))
                    named += " ".join(near)
            cause = cause.__cause__ or cause.__context__
        self.words = set(re.findall(r"\w+", named))
        self.rank = (-sum(bool(each["loc"]) for each in faults), lines)
        self.mark = (tuple(lines), *((each["loc"], each["msg"][:24]) for each in faults))


def as_json(payload: Any) -> Any:
    """Any payload as plain JSON values."""
    return msgspec.json.decode(msgspec.json.encode(_with_defaults(payload), enc_hook=_plain))


def _with_defaults(value: Any) -> Any:
    """msgspec does not write a default that it left to the class when it read a dataclass."""
    if is_dataclass(value):
        held = ((f.name, getattr(value, f.name, msgspec.UNSET)) for f in fields(value))
        return {name: _with_defaults(each) for name, each in held if each is not msgspec.UNSET}
    if type(value) is dict:
        return {key: _with_defaults(each) for key, each in value.items()}
    return list(map(_with_defaults, value)) if type(value) in (list, tuple) else value


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json", by_alias=True, warnings=False)
    if is_protobuf(value):
        from google.protobuf.json_format import MessageToDict

        return MessageToDict(value, preserving_proto_field_name=True)
    return attributes(value) or repr(value)


def _builder(schema: Schema) -> Callable[[Any], Any]:
    declared = schema.types[1]
    if arguments := schemas.arguments_of(declared):
        return lambda given: declared(**{k: msgspec.convert(given[k], t) for k, t in arguments})
    return lambda document: schema.decode(msgspec.json.encode(document), 1)


def _by_length(entry: tuple[str, object]) -> tuple[int, str]:
    return len(entry[0]), entry[0]


def _swapped(old: Any, new: Any, payload: Any) -> Any:
    return new if repr(payload) == repr(old) else payload
