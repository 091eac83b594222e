"""Drawing JSON values of a shape, and finding the places in one that can be changed."""

import base64
import math
import re
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple, TypeAlias

from stagewire.testing.payloads import texts
from stagewire.testing.payloads.schemas import Shape
from stagewire.testing.user_code.reachable_code import Constants

Path: TypeAlias = tuple[str | int, ...]

_INT64 = 2**63
_EXACT_FLOATS = 1e15  # Larger ones are written as integers, and untyped they come back as such.
_DEEP = 4  # From here on, all that may be left out is.
_LONGEST = 2000
_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


class Place(NamedTuple):
    path: Path
    value: Any
    shape: Shape

    @property
    def name(self) -> str:
        return next((step for step in reversed(self.path) if isinstance(step, str)), "")

    def is_like(self, other: "Place") -> bool:
        """Whether the two hold the same sort of value."""
        rules = ("format", "pattern", "enum")
        alike = all(self.shape.get(rule) == other.shape.get(rule) for rule in rules)
        return alike and type(self.value) is type(other.value)


@dataclass
class Drawing:
    """`odd` is the share of values that are extreme, awkward, or near a constant.

    `aims` has constants for some fields, each of which is then given a value at one of its own.
    """

    random: Random
    constants: Constants
    odd: float
    desperate: bool = False
    aims: Mapping[str, Constants] = field(default_factory=dict)

    def value(self, shape: Shape, name: str = "", depth: int = 0) -> Any:
        random = self.random
        if "const" in shape:
            return shape["const"]
        if choices := shape.get("enum") or (random.random() < 0.4 and shape.get("examples")):
            return deepcopy(random.choice(choices))
        if members := shape.get("anyOf"):
            ending = [m for m in members if depth >= _DEEP and "properties" not in m]
            return self.value(random.choice(ending or members), name, depth + 1)
        kinds = list(_TYPES.values())[: 5 if depth >= _DEEP - 1 else 7]
        if aim := self.aims.get(name):
            kinds = ["string"] * bool(aim.texts) + ["integer"] * bool(aim.numbers) or kinds
        match shape.get("type") or ("object" if "properties" in shape else random.choice(kinds)):
            case "boolean":
                return random.random() >= 0.5
            case "integer" | "number" as kind:
                return self._number(shape, name, whole=kind == "integer")
            case "string":
                return self._string(shape, name)
            case "array":
                return self._array(shape, name, depth + 1)
            case "object":
                return self._object(shape, name, depth + 1)
        return None

    def near(self, place: Place) -> Any:
        """A value that differs a little from the one in this place."""
        value, random = place.value, self.random
        if type(value) in (int, float) and "enum" not in place.shape:
            return random.choice(
                (value + 1, value + 1, value - 1, value + 2, value * 2, value // 2)
            )
        if isinstance(value, str) and value and "enum" not in place.shape:
            if random.random() < 0.7:
                return texts.respelled(value, random)
            return value[:-1] + random.choice("0123456789" if value[-1].isdigit() else "abAB")
        if isinstance(value, list) and value:
            return random.choice((value[:-1], value[::-1], [*value, value[0]]))
        return self.value(place.shape, place.name, len(place.path))

    def _is_odd(self) -> bool:
        return 1 - self.random.random() <= self.odd

    def _number(self, shape: Shape, name: str = "", *, whole: bool) -> float:
        random, (low, high) = self.random, _bounds(shape, whole)
        base = 0 if low <= 0 < high else low
        number = base + random.randint(1, random.choice((3, 12, 100)))
        number += 0 if whole else random.choice((0, 0.5, 0.1))
        if self._is_odd():
            known = random.choice(self.constants.numbers or [10])
            near = (known, known + 1, known - 1, known / 2, known / 3, known * 2, -known)
            edges = (0, 0, -1, low, high, -number, 1000 * number, 2**31, random.uniform(low, high))
            number = random.choice(random.choice((edges, near)))
        if name in self.aims and (aims := self.aims[name].numbers):
            number = random.choice(aims) + random.choice((0, 1, -1))
        if not low <= number <= high:
            number = random.choice(
                (low, high, random.uniform(low, high), random.uniform(low, high))
            )
        if step := shape.get("multipleOf"):
            number = max(math.ceil(low / step), math.floor(number / step)) * step
        return min(max(int(number), int(low)), int(high)) if whole else float(number)

    def _string(self, shape: Shape, name: str) -> str:
        random, form = self.random, shape.get("format", "")
        least, most = shape.get("minLength", 0), shape.get("maxLength", _LONGEST)
        if "pattern" in shape:
            return texts.matching(shape["pattern"], random)
        if form in texts.FORMATS:
            return self._formatted(form, shape.get("tz"))
        text = self._odd_text() if self._is_odd() else self._everyday_text(name)
        if name in self.aims and (aims := self.aims[name].texts):
            known = random.choice(aims)
            text = random.choice((known, known, known + text, text + known))
        if form == "bytes":
            data = (
                random.randbytes(8) if self._is_odd() and random.random() < 0.3 else text.encode()
            )
            return base64.b64encode((data + random.randbytes(least))[:most]).decode()
        return (text + texts.run_of(random, max(0, least - len(text))))[:most]

    def _formatted(self, form: str, zoned: object) -> str:
        """`zoned` is true or false where a time must or must not have a zone."""
        random, text = self.random, texts.FORMATS[form](self.random)
        may_lack_zone = form == "date-time" and zoned is None and (self.desperate or self._is_odd())
        if (form == "date-time" and zoned is False) or (may_lack_zone and random.random() < 0.5):
            return text[:19]
        if form == "time" and zoned is True:
            return f"{text}Z"
        if form == "decimal" and self._is_odd():
            return str(round(self._number({"minimum": -1e9, "maximum": 1e9}, whole=False), 2))
        if self.constants.texts and self._is_odd():
            known = random.choice(self.constants.texts)
            if form == "email":
                user, _, host = text.partition("@")
                return random.choice((f"{user}@{known.lstrip('@')}", f"{known}@{host}", known))
            if form == "uri":
                return random.choice((f"https://{known}/", f"{known}://example.com/", text + known))
        return text

    def _everyday_text(self, name: str) -> str:
        forms = [w for w in re.findall("[a-z]+", name.lower()) if w in texts.FORMATS]
        return texts.FORMATS[forms[-1]](self.random) if forms else texts.word(self.random)

    def _odd_text(self) -> str:
        random, constants = self.random, self.constants
        way = random.choice(("awkward", "awkward", "known", "known", "pattern", "sized", "form"))
        sizes = [n for n in constants.numbers if isinstance(n, int) and 0 < n < _LONGEST]
        size = random.choice([*sizes, random.randint(1, 8)])
        if way == "pattern" and constants.patterns:
            return texts.matching(random.choice(constants.patterns), random)
        if way == "known" and constants.texts:
            known, other = random.choice(constants.texts), random.choice(constants.texts)
            rest, start = texts.run_of(random, size), texts.word(random)
            filled = known + texts.run_of(random, max(0, size - len(known)))
            joined = (known + rest, start + known, start + known + rest, f"{start}@{known}")
            whole = f"{start}{known}{rest}{other}{random.choice(texts.WORDS)}"
            return random.choice((known, known, known, known.upper(), filled, whole, *joined))
        if way == "sized":
            return texts.run_of(random, size + random.choice((0, 0, 1, -1)))
        if way == "form":
            return random.choice(list(texts.FORMATS.values()))(random)
        return random.choice(texts.AWKWARD)

    def _count(self, shape: Shape, depth: int) -> int:
        least, extra = shape.get("minLength", 0), self.random.choice((1, 2, 3))
        if self._is_odd():
            limits = [n + 1 for n in self.constants.numbers if isinstance(n, int) and 0 < n <= 100]
            extra = self.random.choice([0, 0, *(limits if depth <= 2 else ())])
        return int(min(least + (extra if depth < _DEEP else 0), shape.get("maxLength", _LONGEST)))

    def _array(self, shape: Shape, name: str, depth: int) -> list[Any]:
        if "prefixItems" in shape:
            return [self.value(each, name, depth) for each in shape["prefixItems"]]
        count, unique = self._count(shape, depth), shape.get("uniqueItems")
        items = [
            self.value(shape.get("items", {}), name, depth)
            for _ in range(count * 3 if unique else count)
        ]
        return list({repr(item): item for item in items}.values())[:count] if unique else items

    def _object(self, shape: Shape, name: str, depth: int) -> dict[str, Any]:
        if "properties" in shape:
            return {
                key: self.value(each, key, depth)
                for key, each in shape["properties"].items()
                if key in shape.get("required", ())
                or (depth < _DEEP and (key in self.aims or self.random.random() > 0.4))
            }
        names = {"type": "string"} | (shape.get("propertyNames") or {})
        keys = [str(self.value(names, name)) for _ in range(self._count(shape, depth))]
        inner = _inner(shape, "additionalProperties")
        return {k: self.value(inner, k if k in self.aims else name, depth) for k in keys}


def places(value: Any, shape: Shape, path: Path = ()) -> Iterator[Place]:
    """Each part of a value. One whose shape allows anything keeps the type that it has."""
    kind = _TYPES[type(value)]
    if not (shape.keys() & {"type", "enum", "const", "anyOf", "properties"}):
        if kind not in ("array", "object"):
            yield Place(path, value, {"type": kind, "format": _format_of(value)})
    elif path or kind != "object" or "properties" not in shape:
        yield Place(path, value, shape)
    fitting = (m for m in shape.get("anyOf", ()) if m.get("type") == kind and _has_keys(value, m))
    shape = next(fitting, shape)
    if isinstance(value, dict):
        known, rest = shape.get("properties", {}), _inner(shape, "additionalProperties")
        for key, each in value.items():
            yield from places(each, known.get(key, rest), (*path, key))
        yield from (Place((*path, key), None, s) for key, s in known.items() if key not in value)
    elif isinstance(value, list):
        fixed = shape.get("prefixItems", ())
        for at, each in enumerate(value[:8]):
            inner = fixed[at] if at < len(fixed) else _inner(shape, "items")
            yield from places(each, inner, (*path, at))


def changed(document: Any, path: Path, value: Any) -> Any:
    """A copy with another value in one place."""
    if not path:
        return value
    copy = document.copy()
    copy[path[0]] = changed(document[path[0]], path[1:], value) if path[1:] else value
    return copy


def simpler(place: Place) -> list[Any]:
    """Values that a story would be easier to read with, the best first."""
    value = place.value
    if "enum" in place.shape:
        return [each for each in place.shape["enum"][:1] if each != value]
    if type(value) in (int, float):
        rounder = (1, 0, 2, 10, 100, -1, 1000, int(value), int(value / 2))
        return [type(value)(each) for each in rounder if abs(each) < abs(value) and value != 1]
    if isinstance(value, str):
        shorter = ("a", "b", "A", "ada", "Ada", value[: len(value) // 2], value[:-1])
        return [each for each in shorter if 0 < len(each) < len(value) > 3]
    return [value[:1], value[1:], value[:-1]] if isinstance(value, list) and value[1:] else []


def _bounds(shape: Shape, whole: bool) -> tuple[float, float]:
    limit = _INT64 - 1 if whole else _EXACT_FLOATS
    low, high = shape.get("minimum", -limit), shape.get("maximum", limit)
    if type(above := shape.get("exclusiveMinimum")) in (int, float):
        low = shape["exclusiveMinimum"] + 1 if whole else math.nextafter(above or 1e-9, math.inf)
    if type(shape.get("exclusiveMaximum")) in (int, float):
        below = shape["exclusiveMaximum"]
        high = below - 1 if whole else math.nextafter(below or -1e-9, -math.inf)
    return low, high


def _inner(shape: Shape, key: str) -> Shape:
    return shape[key] if isinstance(shape.get(key), dict) else {}


def _has_keys(value: Any, shape: Shape) -> bool:
    return not isinstance(value, dict) or value.keys() <= shape.get("properties", value).keys()


def _format_of(value: object) -> str:
    return "date-time" if re.match(r"\d{4}-\d\d-\d\dT", str(value)) else ""
