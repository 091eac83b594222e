"""Who calls, and whether the grants let them."""

import json
from base64 import urlsafe_b64decode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import inf
from typing import Any

from stagewire.protocols.ckp.definition.actions import LEVELS, Action
from stagewire.protocols.ckp.definition.document import Field

SPIFFE = "spiffe://"
_MAX_NAME = 256


@dataclass(frozen=True, slots=True)
class Caller:
    """What a verified token says. `names` are the identities that a grant may call it by."""

    user: str = "anonymous"
    level: str = "anon"
    sub: str = ""
    names: frozenset[str] = frozenset()


ANONYMOUS = Caller()


def caller_of(claims: dict[str, Any], owner: str, *, by_spiffe: bool) -> Caller:
    sub, username = claims.get("sub", ""), claims.get("preferred_username")
    if by_spiffe:
        return Caller(_as_header(sub), "spiffe", sub, frozenset([sub, "spiffe"]))
    username = username if isinstance(username, str) else ""
    user = _as_header(username) or ANONYMOUS.user
    if not sub:
        return Caller(user)
    # Users choose their own names, so none may pass for a workload's, or for a level.
    names = {name for name in (sub, username) if name and not name.startswith(SPIFFE)}
    grantable = {name for name in names if name.lower() not in LEVELS}
    realm = claims.get("realm_access")
    roles = realm.get("roles") if isinstance(realm, dict) else None
    owns = owner in names or (isinstance(roles, list) and "admin" in roles)
    return Caller(user, "owner" if owns else "auth", sub, frozenset({*grantable, "*"}))


def is_for(claims: dict[str, Any], client: str) -> bool:
    """As it comes, Keycloak puts `account` in `aud`, and names the client only in `azp`."""
    audience = claims.get("aud")
    return client in (claims.get("azp"), *(audience if type(audience) is list else [audience]))


def claimed_subject(token: str) -> str:
    """The `sub` of a token that is not verified yet, which says whose keys to verify it with."""
    return _unverified(token, "sub")


def claimed_user(token: str | None) -> str:
    """What a client puts in `X-User-ID`."""
    return _as_header(_unverified(token or "", "preferred_username")) or ANONYMOUS.user


def _unverified(token: str, claim: str) -> str:
    try:
        value = json.loads(urlsafe_b64decode(token.split(".")[1] + "=="))[claim]
    except (ValueError, LookupError, TypeError, RecursionError):
        return ""
    return value if isinstance(value, str) else ""


def _as_header(name: str) -> str:
    return (name if name.isprintable() else ascii(name))[:_MAX_NAME]


@dataclass(frozen=True, slots=True)
class Grant:
    identity: str
    actions: frozenset[str]
    expires: float = inf
    audit: bool = False

    def lists(self, action: str) -> bool:
        return action in self.actions or "*" in self.actions


class Grants:
    def __init__(self, grants: Sequence[Grant]) -> None:
        self.all = grants
        self._by_level = any(grant.identity in LEVELS for grant in grants)

    def judge(self, caller: Caller, action: Action, now: float) -> tuple[bool, bool]:
        """Whether the call is allowed, and whether a grant that allows it asks for a record."""
        met = LEVELS[caller.level]
        if not self.all:
            return (action.access or "auth") in met, False
        # With no `access`, the grants to levels decide who may call, if there are any.
        has_access = (action.access or ("anon" if self._by_level else "auth")) in met
        used = [
            grant
            for grant in self.all
            if grant.identity in caller.names or (has_access and grant.identity in met)
            if grant.lists(action.name) and now < grant.expires
        ]
        allowed = bool(used) or (has_access and not self._by_level)
        return allowed, any(grant.audit for grant in used)


def read_grants(block: Field) -> Grants:
    return Grants([_grant(entry) for entry in block.items()])


def _grant(entry: Field) -> Grant:
    listed = entry.get("actions")
    actions = [listed] if listed.is_scalar else listed.items()
    for action in actions:
        if action.text().startswith("write-"):
            action.refuse(f"{action.text()} cannot be granted: only the kernel writes")
        if "," in action.text():
            action.refuse(f"write several actions as a list: [{action.text()}]")
    identity = entry.get("identity").text()
    return Grant(
        identity.lower() if identity.lower() in LEVELS else identity,  # as `access` is read
        frozenset(action.text() for action in actions),
        _expiry(entry.get("expires")),
        entry.get("audit").flag(),
    )


def _expiry(field: Field) -> float:
    if (text := field.text("never")).lower() == "never":
        return inf
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        field.refuse(f"{text!r} is neither `never` nor a time such as 2027-01-01T00:00:00Z")
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
