"""Made-up strings: everyday ones, awkward ones, and those of a format or a pattern."""

import re
import string
import uuid
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone
from importlib import import_module
from random import Random
from typing import Any

from stagewire.testing.network.clock import EPOCH_NS

WORDS = ("a", "b", "ada", "oslo", "Maria", "north", "blue", "kiwi", "Lima", "zulu", "tea", "Rex")
BLANKS = ("", "trailing ", " leading")
AWKWARD = (
    *("", "", "", "", " ", "0", "-1", "1.5", "007", "null"),
    *("two words", " padded ", "trailing ", " leading", "UPPER", "line\nbreak"),
    *("Zoë", "Łukasz", "Straße", "İzmir", "Дмитрий", "山田", "🙂", "e\u0301", "²", "\t", "\x00"),
    *("a.b", "a.b.c", "a/b", "../a", "a:b", "a,b", "a|b", "a-b", "a_b", "a@b", "a@b@c", "a=b"),
    *("O'Neil", '"', "\\", "%s", "{a}", "<b>", "*", "(", "#", "x" * 300),
)
_AWKWARD_TIMES = (
    *("2024-02-29T12:00:00", "2028-02-29T00:00:00"),  # The next year has no such day,
    *("2026-01-31T09:30:00", "2026-05-31T23:59:59"),  # and nor has the next month.
    *("2025-12-31T23:59:59", "2027-01-01T00:00:00"),  # Their weeks belong to another year.
    "1969-07-20T20:17:00",
)
_ALPHABETS = (
    string.digits,
    string.ascii_uppercase,
    string.ascii_lowercase,
    string.ascii_uppercase + string.digits,
    "0123456789abcdef",
)
_ANY = string.ascii_letters + string.digits + " -_.@/:é"
_CATEGORIES = {"DIGIT": r"\d", "WORD": r"\w", "SPACE": r"\s"}
_ZONES = (UTC, UTC, timezone(timedelta(hours=5.5)), timezone(timedelta(hours=-8)))
_AGES = (0, 1, 59, 3600, 86_400, 40 * 86_400, 400 * 86_400, 30 * 365 * 86_400)
_parse: Callable[[str], Any] = import_module("re._parser").parse


def word(random: Random) -> str:
    return random.choice(WORDS) + random.choice(("", str(random.randrange(1000))))


def run_of(random: Random, length: int) -> str:
    return "".join(random.choices(random.choice(_ALPHABETS), k=length))


def moment(random: Random) -> datetime:
    """Near the test network's present, or years from it."""
    away = timedelta(seconds=random.choice(_AGES) * random.choice((-1, -1, 1, -2, 3)))
    return (datetime.fromtimestamp(EPOCH_NS // 10**9, UTC) + away).astimezone(random.choice(_ZONES))


def calendar_edges(value: object) -> list[str]:
    """For a date or a time, those on which date arithmetic goes wrong, written the same way."""
    if not isinstance(value, str) or not re.match(r"\d{4}-\d\d-\d\d(T|$)", value):
        return []
    no_zone = [value[:19]] if len(value) > 19 else []
    return no_zone + [edge[: len(value)] + value[len(edge) :] for edge in _AWKWARD_TIMES]


def _host(random: Random) -> str:
    return f"{random.choice(('', 'mail.', 'shop.'))}example.{random.choice(('com', 'org'))}"


def _uuid(random: Random, version: int = 4) -> str:
    digits = str(uuid.UUID(int=random.getrandbits(128), version=4))
    return f"{digits[:14]}{version}{digits[15:]}"


def _one_of(*choices: str) -> Callable[[Random], str]:
    return lambda random: random.choice(choices)


FORMATS: dict[str, Callable[[Random], str]] = {
    "date-time": lambda r: moment(r).isoformat(),
    "date": lambda r: moment(r).date().isoformat(),
    "time": lambda r: f"{r.choice((0, 9, 12, 23)):02}:{r.choice((0, 30, 59)):02}:00",
    "duration": lambda r: f"{r.choice(('', '', '-'))}PT{r.choice(_AGES[:6])}S",
    "decimal": lambda r: f"{r.randrange(10 ** r.randint(1, 5)) / 100:.2f}",
    "email": lambda r: f"{word(r)}{r.choice(('', '', '+tag', '.b'))}@{_host(r)}",
    "name-email": lambda r: f"Ada <{word(r)}@{_host(r)}>",
    "hostname": _host,
    "uri": lambda r: f"{r.choice(('https', 'http'))}://{_host(r)}/{r.choice(('', word(r)))}",
    "ipv4": lambda r: f"192.0.2.{r.randrange(256)}",
    "ipv6": lambda r: f"2001:db8::{r.randrange(1, 65536):x}",
    "ipvanyaddress": lambda r: FORMATS[r.choice(("ipv4", "ipv6"))](r),
    **dict.fromkeys(("ipv4network", "ipvanynetwork", "ipv4interface"), _one_of("192.0.2.0/24")),
    **dict.fromkeys(("ipv6network", "ipv6interface", "ipvanyinterface"), _one_of("2001:db8::/32")),
    "uuid": _uuid,
    **{f"uuid{n}": lambda r, n=n: _uuid(r, n) for n in range(1, 9)},
    "base64": _one_of("YQ==", "b3Nsbw==", "a2l3aQ=="),
    "phone": lambda r: f"+1202555{r.randrange(100, 200):04}",
    "currency": _one_of("EUR", "USD", "NOK", "JPY"),
    "country": _one_of("NO", "US", "DE", "JP"),
    "iban": _one_of("GB82WEST12345698765432", "DE89370400440532013000"),
    "card": _one_of("4111111111111111", "5555555555554444"),
    "isbn": _one_of("9780306406157", "0306406152"),
    "version": lambda r: f"{r.randrange(3)}.{r.randrange(12)}.{r.randrange(3)}",
    "zone": _one_of("UTC", "Europe/Oslo", "Asia/Tokyo"),
}
FORMATS |= {"url": FORMATS["uri"], "ip": FORMATS["ipv4"], "mail": FORMATS["email"]}


def respelled(text: str, random: Random) -> str:
    """The same to a person, and not to a program."""
    spaced = f"{text[: len(text) // 2]}{random.choice(' -')}{text[len(text) // 2 :]}"
    ways = (text.upper(), text.lower(), text.capitalize(), text.swapcase(), f" {text}", f"{text} ")
    return random.choice([each for each in (*ways, spaced) if each != text])


def matching(pattern: str, random: Random) -> str:
    """A string that most likely matches. Look-arounds are left to the type's own check."""
    try:
        return _spell(_parse(re.sub(r"\\p\{L\w?\}", "a", pattern)), random, {})
    except (re.error, IndexError):
        return word(random)


def _spell(parts: Iterable[Any], random: Random, groups: dict[int, str]) -> str:
    text = ""
    for code, argument in parts:
        match str(code):
            case "LITERAL":
                text += chr(argument)
            case "ANY" | "NOT_LITERAL":
                text += random.choice([c for c in _ANY if ord(c) != argument])
            case "IN":
                text += random.choice(_members(argument))
            case "BRANCH":
                text += _spell(random.choice(argument[1]), random, groups)
            case "SUBPATTERN":
                groups[argument[0]] = _spell(argument[3], random, groups)
                text += groups[argument[0]]
            case "ATOMIC_GROUP":
                text += _spell(argument, random, groups)
            case "GROUPREF":
                text += groups.get(argument, "")
            case "MAX_REPEAT" | "MIN_REPEAT" | "POSSESSIVE_REPEAT":
                least, most, inner = argument
                count = random.randint(least, min(most, least + random.choice((2, 6, 20))))
                text += "".join(_spell(inner, random, groups) for _ in range(count))
    return text


def _members(items: list[Any]) -> str:
    found = ""
    for code, argument in items:
        if str(code) == "LITERAL":
            found += chr(argument)
        elif str(code) == "RANGE":
            found += "".join(map(chr, range(argument[0], min(argument[1], argument[0] + 99) + 1)))
        elif str(code) == "CATEGORY":
            escape = _CATEGORIES[str(argument).rpartition("_")[2]]
            found += "".join(re.findall(escape.upper() if "NOT" in str(argument) else escape, _ANY))
    return "".join(c for c in _ANY if c not in found) if str(items[0][0]) == "NEGATE" else found
