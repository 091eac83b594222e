"""Edges as a kernel declares them."""

import re
from dataclasses import dataclass, field
from typing import Any

from stagewire.protocols.ckp.definition.actions import Action, read_actions
from stagewire.protocols.ckp.definition.document import Field

PREDICATES = ("PRODUCES", "TRIGGERS", "COMPOSES", "EXTENDS", "LOOPS_WITH")

_PERSONA = re.compile(r"\w[\w .-]{0,127}")


@dataclass(frozen=True, kw_only=True)
class Edge:
    predicate: str
    peer: str
    listens: bool  # the peer's events run an action here
    forwards: bool  # actions go from here to the peer
    trigger_action: str = ""
    trusted: bool = False
    actions: dict[str, Action] = field(default_factory=dict)
    persona: str = ""
    constraints: Any = None


def read_edges(block: Field, kernel: str) -> list[Edge]:
    outbound = block.get("outbound") if block.is_mapping else block
    inbound = block.get("inbound").items() if block.is_mapping else []
    edges = [_edge(entry, kernel, outbound=True) for entry in outbound.items()]
    return edges + [_edge(entry, kernel, outbound=False) for entry in inbound]


def kernel_name(name: Field) -> str:
    """A class name, which goes into subjects and also names a folder."""
    text = name.subject()
    if "/" in text or "\\" in text or len(text.encode()) > 200:
        name.refuse(f"{text[:80]!r} is no kernel name: it holds a slash, or is too long")
    return text


def _edge(entry: Field, kernel: str, *, outbound: bool) -> Edge:
    predicate = entry.get("predicate").choice(PREDICATES)
    source, target = entry.get("source_kernel"), entry.get("target_kernel", "target")
    calls = predicate in ("COMPOSES", "EXTENDS")
    if predicate == "LOOPS_WITH":
        listens = True
        peer = source if source.text(kernel) != kernel else target
    else:
        listens = not calls and (not outbound or source.text(kernel) != kernel)
        peer = source if listens or not outbound else target
    if calls and outbound and peer.text() == kernel:
        peer.refuse(f"a kernel cannot forward to itself by {predicate}")
    config = entry.get("config")
    config.get("mode").choice(("batch", "streaming"), "")
    if (persona := config.get("persona")) and not _PERSONA.fullmatch(persona.text()):
        persona.refuse(f"{persona.text()!r} is no plain file name")
    return Edge(
        predicate=predicate,
        peer=kernel_name(peer),
        listens=listens,
        forwards=calls and outbound,
        trigger_action=entry.get("trigger_action").text(""),
        trusted=entry.get("trusted").flag(),
        actions=read_actions(config.get("actions"), "operate" if predicate == "EXTENDS" else None),
        persona=persona.text(""),
        constraints=config.get("constraints").plain(),
    )
