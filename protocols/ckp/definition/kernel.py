"""A kernel as its folder describes it: conceptkernel.yaml, in any layout, and SKILL.md."""

import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from stagewire import ConfigError, InvalidMessage
from stagewire.extend import SUBJECT, read_text
from stagewire.protocols.ckp.definition.access import SPIFFE, read_grants
from stagewire.protocols.ckp.definition.actions import Action, read_actions, skill_actions, type_of
from stagewire.protocols.ckp.definition.document import Field
from stagewire.protocols.ckp.definition.edges import kernel_name, read_edges

FILE = "conceptkernel.yaml"
TYPES = ("node:hot", "node:cold", "agent", "inline", "static")
TRANSITIONS = {
    "task.start": ("pending", "in_progress"),
    "task.update": ("in_progress", "in_progress"),
    "task.complete": ("in_progress", "completed"),
    "task.fail": ("in_progress", "failed"),
    "task.retry": ("failed", "pending"),
}
TASK_ACTIONS = ("task.create", *TRANSITIONS)
BUILT_IN = ("status", "ontology")
SESSION_ACTIONS = ("session.create", "session.close")

_GUARDS = ("access", "expires", "audit", "client_id", "grants", "serial")
_MISPLACED = {
    "default_action": "spec.default_action",
    "sessions": "spec.sessions",
    "spec.owner": "owner",
    "auth.audience": "auth.client_id",
}


class Subjects(NamedTuple):
    """Where a kernel listens and publishes."""

    input: str
    result: str
    event: str
    stream: str

    @classmethod
    def of(cls, kernel: str) -> "Subjects":
        return cls(*(SUBJECT.check(f"{role}.{kernel}") for role in cls._fields))


class Issuer(NamedTuple):
    url: str
    audience: str


class Spiffe(NamedTuple):
    jwks_url: str
    audience: str
    trust_domain: str


class Kernel:
    """What a kernel's folder declares. A bad file raises `ConfigError` with line and cause."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(os.path.abspath(folder))
        if self.folder.is_file():
            raise ConfigError(f"{folder} is a file: give the kernel's folder, which holds {FILE}")
        self.storage = self.folder / "storage"
        root = Field.load(self.folder / FILE)
        self.document: dict[str, Any] = root.plain()
        self.name = _name(root)
        self.urn = root.get("metadata.urn", "spec.urn").text(self._default_urn(root))
        self.guid = self._guid(root)
        self.type = _type(root)
        self.governance = root.get(
            "qualities.governance_mode",
            "spec.qualities.governance_mode",
            "spec.governance_mode",
            "governance_mode",
            "metadata.governance",
        ).text("unknown")
        self.owner = root.get("owner").text("")
        self.subjects = self._subjects(root.get("spec.nats"))
        self.sessions = self._sessions(root)
        self.serial = root.get("spec.serial", "serial").flag()
        self.grants = read_grants(root.get("grants", "spec.grants"))
        self.edges = read_edges(root.get("spec.edges", "edges"), self.name)
        self.issuer = _issuer(root.get("auth", "spec.auth"))
        self.spiffe = _spiffe(root.get("auth.spiffe", "spec.auth.spiffe"))
        block = root.get("spec.actions", "actions")
        self.actions = self._catalog(block)
        unique = read_actions(block.get("unique")) if block.is_mapping else {}
        self.default_action = root.get("spec.default_action").text(next(iter(unique), "status"))
        self.warnings = [*_spec_departures(root, self.actions), *_likely_slips(root)]
        named = [g.identity for g in self.grants.all] + [a.access for a in self.actions.values()]
        if not self.spiffe and any(name.partition("://")[0] == "spiffe" for name in named):
            self.warnings.append("no spiffe caller can be verified: set auth.spiffe.jwks_url")

    @property
    def has_tasks(self) -> bool:
        """Whether it runs the task lifecycle, and so needs JetStream."""
        return "task.complete" in self.actions

    def peer(self, name: str) -> "Kernel | None":
        """The kernel of that name in `CK_CONCEPTS_DIR`, or else beside this one."""
        given = os.environ.get("CK_CONCEPTS_DIR")
        homes = [Path(given)] if given else [self.folder.parent, self.folder / "../../concepts"]
        for home in homes:
            if (home / name / FILE).is_file():
                return Kernel(home / name)
        for file in sorted(file for home in homes for file in home.glob(f"*/{FILE}")):
            with suppress(ConfigError):  # Another kernel's bad file must not stop this one.
                if (kernel := Kernel(file.parent)).name == name:
                    return kernel
        return None

    def _default_urn(self, root: Field) -> str:
        prefix = root.get("namespace_prefix").text("")
        needed = prefix and not self.name.startswith(f"{prefix}.")
        return f"ckp://Kernel#{f'{prefix}.' if needed else ''}{self.name}:v1.0"

    def _guid(self, root: Field) -> str:
        file = self.folder / ".ck-guid"
        if file.is_file() and (guid := read_text(file).strip()):
            try:
                return SUBJECT.check(guid)
            except InvalidMessage as error:
                raise ConfigError(f"{file}, line 1: {error.detail}") from None
        derived = str(uuid.uuid5(uuid.NAMESPACE_URL, self.urn))
        return root.get("kernel_id", "spec.kernel_id", "metadata.guid").subject(derived)

    def _subjects(self, block: Field) -> Subjects:
        chosen: list[str] = []
        for role, default in Subjects.of(self.name)._asdict().items():
            field = block.get(f"{role}_topic")
            subject = field.subject(default).replace("{guid}", self.guid)
            if subject in chosen:
                field.refuse(f"{subject} has another job already")
            chosen.append(subject)
        return Subjects(*chosen)

    def _sessions(self, root: Field) -> str:
        """The prefix of the sessions' subjects, or empty for a kernel without sessions."""
        if not (sessions := root.get("spec.sessions")).flag():
            return ""
        if not (project := root.get("project", "spec.project", "metadata.project")):
            sessions.refuse("sessions need a top-level `project`, which names their subject")
        return f"session.{project.subject()}."

    def _catalog(self, block: Field) -> dict[str, Action]:
        actions = read_actions(block)
        skill = self.folder / "SKILL.md"
        for name in (*BUILT_IN, *skill_actions(_optional(skill))):
            actions.setdefault(name, Action(name, type_of(name)))
        actions["status"] = replace(actions["status"], access=actions["status"].access or "anon")
        if any(name in actions for name in TRANSITIONS):
            for name in TASK_ACTIONS:
                actions[name] = replace(actions.get(name, Action(name, "")), type="mutate")
        for name in SESSION_ACTIONS if self.sessions else ():
            for_owner = name in actions and actions[name].access == "owner"
            actions[name] = Action(name, "inspect", "owner" if for_owner else "auth")
        return actions


def _optional(file: Path) -> str:
    return read_text(file) if file.exists() else ""


def _name(root: Field) -> str:
    name = root.get("spec.kernel_class", "spec.kernelClass", "metadata.name", "kernel_class")
    if not name:
        root.refuse("the kernel has no name: add `kernel_class: My.Kernel`")
    return kernel_name(name)


def _type(root: Field) -> str:
    field = root.get("qualities.type", "type", "spec.qualities.type", "spec.type", "metadata.type")
    type = field.choice((*TYPES, "hot", "cold"), "node:hot")
    return type if type in TYPES else f"node:{type}"


def _issuer(auth: Field) -> Issuer | None:
    if auth.get("provider").choice(("keycloak", "oidc", "none"), "keycloak") == "none":
        return None
    url = _url(auth.get("issuer_url"), "KEYCLOAK_ISSUER")
    audience = auth.get("client_id").text(os.environ.get("KEYCLOAK_CLIENT_ID", ""))
    return Issuer(url, audience) if url else None


def _spiffe(block: Field) -> Spiffe | None:
    url = _url(block.get("jwks_url"), "SPIFFE_JWKS_URL")
    audience = block.get("audience").text(os.environ.get("SPIFFE_AUDIENCE", ""))
    domain = block.get("trust_domain").text("").removeprefix(SPIFFE).rstrip("/")
    return Spiffe(url, audience, domain) if url else None


def _url(field: Field, variable: str) -> str:
    url = field.text(os.environ.get(variable, ""))
    if url and not url.startswith(("https://", "http://")):
        field.refuse(f"{url!r}{'' if field else f' from {variable}'} is no http(s) URL")
    return url


def _likely_slips(root: Field) -> Iterator[str]:
    """Warn of ignored keys that look like slips, since they may leave access too wide."""
    for first, second in (
        ("spec.actions", "actions"),
        ("spec.edges", "edges"),
        ("grants", "spec.grants"),
        ("auth", "spec.auth"),
    ):
        if root.get(first) and (ignored := root.get(second)):
            yield ignored.remark(f"it is ignored, as {first} is given too")
    for written, meant in _MISPLACED.items():
        if (ignored := root.get(written)) and not root.get(meant):
            yield ignored.remark(f"it is ignored: write it as {meant}")
    entries = root.get("grants", "spec.grants").items()
    for block, known in (
        (root.get("spec.actions", "actions"), ("common", "unique")),
        (root.get("spec.edges", "edges"), ("outbound", "inbound")),
    ):
        if others := [key for key in block.names() if key not in known]:
            yield block.remark(f"only {' and '.join(known)} are read, not {', '.join(others)}")
        lists = map(block.get, known) if block.is_mapping else [block]
        entries += [entry for listed in lists for entry in listed.items()]
    for entry in (*entries, root, root.get("spec"), root.get("auth", "spec.auth")):
        for key in entry.names():
            if key != key.strip():
                yield entry.remark(f"{key!a} is ignored: type its spaces again")
            elif key not in _GUARDS and (close := get_close_matches(key.lower(), _GUARDS, 1, 0.8)):
                yield entry.remark(f"{key} is ignored: did you mean {close[0]}?")


def _spec_departures(root: Field, actions: dict[str, Action]) -> Iterator[str]:
    """Warn of what the CKP documents require. Their own samples lack it, so it is no error."""
    for key, wanted in (("apiVersion", "conceptkernel/v3"), ("bfo_type", "BFO:0000040")):
        if root.get(key).text("") != wanted:
            yield f"{key} should be {wanted}"
    try:
        uuid.UUID(root.get("kernel_id", "spec.kernel_id").text(""))
    except ValueError:
        yield "kernel_id should be a UUID"
    if not root.get("namespace_prefix"):
        yield "namespace_prefix is missing"
    if "check.identity" not in actions:
        yield "the action check.identity is missing"
