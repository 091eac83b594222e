"""Subjects and topics: which are valid, and which match a pattern."""

import re
from dataclasses import dataclass
from hashlib import sha256

from stagewire.pipeline.errors import InvalidMessage

_MAX_BYTES = 1024  # nats-server closes the connection on a control line over 4096 bytes
_PARAMETER = re.compile(r"\{([^\W\d]\w*)\}")
_CONTROL = r"\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff"


@dataclass(frozen=True)
class Syntax:
    """How one kind of broker spells its addresses."""

    noun: str
    separator: str
    one: str  # the wildcard for one token
    rest: str  # the wildcard for all that follow
    unsafe: re.Pattern[str]  # the characters that it cannot hold

    def check(self, address: str, *, wildcards: bool = False) -> str:
        """Return a valid address, and raise `InvalidMessage` for any other."""
        if fault := self._fault(address, wildcards):
            raise InvalidMessage(f"invalid_{self.noun}", f"{self.noun} {address[:80]!r} {fault}")
        return address

    def token(self, text: str) -> str:
        """Return `text` if it is safe as one token of an address."""
        if not text or self.separator in text:
            detail = f"{text[:80]!r} is empty or holds {self.separator!r}"
            raise InvalidMessage(f"invalid_{self.noun}", detail)
        if text in ("*", ">"):  # nats-server takes these for wildcards, in an MQTT topic too.
            raise InvalidMessage(f"invalid_{self.noun}", f"{text!r} is a wildcard")
        return self.check(text)

    def with_wildcards(self, address: str) -> tuple[str, dict[str, int]]:
        """The address with a wildcard for each `{name}`, and the level of each name."""
        levels, params = address.split(self.separator), dict[str, int]()
        for at, level in enumerate(levels):
            if (found := _PARAMETER.search(level)) is None:
                continue
            if found[0] != level or params.setdefault(found[1], at) != at:
                detail = f"in {address!r}, {found[0]} must be one whole level, and stand once"
                raise InvalidMessage(f"invalid_{self.noun}", detail)
            levels[at] = self.one
        return self.separator.join(levels), params

    def is_pattern(self, address: str) -> bool:
        return self.one in address or self.rest in address

    def matches(self, pattern: str, address: str) -> bool:
        if pattern == address:
            return True
        wanted, tokens = pattern.split(self.separator), address.split(self.separator)
        if wanted[-1] == self.rest:
            wanted.pop()
            # MQTT's "a/#" also matches "a", where NATS's "a.>" does not.
            if len(tokens) < len(wanted) + (self.rest == ">"):
                return False
            tokens = tokens[: len(wanted)]
        return len(wanted) == len(tokens) and all(
            want in (self.one, token) for want, token in zip(wanted, tokens, strict=True)
        )

    def _fault(self, address: str, wildcards: bool) -> str | None:
        if found := self.unsafe.search(address):
            return "holds white space" if found[0].isspace() else "holds a control character"
        if len(address.encode()) > _MAX_BYTES:
            return f"is longer than {_MAX_BYTES} bytes"
        tokens = address.split(self.separator)
        if not address or (self.separator == "." and "" in tokens):
            return "has an empty token"
        if not self.is_pattern(address):
            return None
        if not wildcards:
            return "holds a wildcard, so nothing can be sent to it"
        if self.rest in tokens[:-1] or any(self.is_pattern(t) and len(t) > 1 for t in tokens):
            return "has a misplaced wildcard"
        return None


SUBJECT = Syntax("subject", ".", "*", ">", re.compile(rf"[\s{_CONTROL}]"))
"""NATS subjects. `check(subject)` and `token(text)` return what is valid, and raise
`InvalidMessage` for the rest. `matches(pattern, subject)` applies wildcards."""
TOPIC = Syntax("topic", "/", "+", "#", re.compile(f"[{_CONTROL}]"))


def safe_name(text: str) -> str:
    """A name that NATS takes for a stream, consumer or bucket. Two texts never share one."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", text)[:100]
    return safe if safe == text else f"{safe}-{sha256(text.encode()).hexdigest()[:8]}"
