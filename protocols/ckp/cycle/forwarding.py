"""Actions gained by COMPOSES and EXTENDS, and the trip to the kernel that has them."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

from stagewire import ConfigError, Runtime, Unavailable
from stagewire.protocols.ckp.cycle.publisher import Publisher
from stagewire.protocols.ckp.definition.actions import Action
from stagewire.protocols.ckp.definition.document import Field
from stagewire.protocols.ckp.definition.edges import Edge
from stagewire.protocols.ckp.definition.kernel import Kernel, Subjects
from stagewire.protocols.ckp.wire import envelope
from stagewire.protocols.ckp.wire.envelope import KernelError, Request
from stagewire.protocols.ckp.wire.kernel_calls import Body, KernelCalls

FORWARDED_BY = "forwarded_by"


class Forwarder:
    def __init__(self, app: Runtime, kernel: Kernel, publisher: Publisher, timeout: float) -> None:
        self._kernel = kernel
        self._publisher = publisher
        self._timeout = timeout
        used = [edge for edge in kernel.edges if edge.forwards or edge.listens]
        self.peers = {name: kernel.peer(name) for name in dict.fromkeys(e.peer for e in used)}
        outbound = [edge for edge in used if edge.forwards]
        self.calls = {e.peer: KernelCalls(app, e.peer, self.subjects_of(e.peer)) for e in outbound}
        self.catalog = dict(kernel.actions)
        self._edges: dict[str, Edge] = {}
        for edge in sorted(outbound, key=lambda edge: edge.predicate != "COMPOSES"):
            spoke = self.peers[edge.peer] if edge.predicate == "COMPOSES" else None
            for name, action in {**(spoke.actions if spoke else {}), **edge.actions}.items():
                self.catalog.setdefault(name, action)
                self._edges.setdefault(name, edge)
        self._fallback = next((edge for edge in outbound if edge.predicate == "EXTENDS"), None)

    def subjects_of(self, name: str) -> Subjects:
        peer = self.peers[name]
        return peer.subjects if peer else Subjects.of(name)

    def action(self, name: str) -> Action | None:
        """The kernel's own action of that name, or one that it gains by an edge."""
        if (action := self.catalog.get(name)) is None and self._fallback is not None:
            return Action(name, "operate", "auth")
        return action

    def edge_for(self, action: str) -> Edge | None:
        return self._edges.get(action, self._fallback)

    async def forward(self, request: Request, edge: Edge, token: str | None) -> Body:
        """Return the peer's answer, or raise its error as our own."""
        passed = (*envelope.names_in(request.body.get(FORWARDED_BY)), self._kernel.name)
        if edge.peer in passed:
            raise KernelError("unknown_action", f"no handler in {', '.join(passed)}")
        extends = edge.predicate == "EXTENDS"
        data = request.data | await self._additions(edge) if extends else request.data
        # A forward that an event caused carries our mark, or the peer's event could loop back.
        ours = [envelope.mark_of(self._kernel.name, request.trace_id)] if request.heard_by else []
        body: Body = {"action": request.action, "data": data, FORWARDED_BY: passed}
        if marks := (*request.marks, *ours):
            body["marks"] = marks
        headers = envelope.headers_for(request.trace_id, self._kernel.name, request.caller.user)
        if token is not None:
            headers["Authorization"] = f"Bearer {token}"
        relay = partial(self._relay, request) if extends else None
        try:
            result = await self.calls[edge.peer].ask(
                request.action,
                envelope.encode_object(body, "the forward"),
                headers,
                self._timeout,
                relay,
            )
        except TimeoutError:
            detail = f"{edge.peer} sent no result in {self._timeout:g} s"
            raise KernelError("edge_timeout", detail) from None
        except Unavailable as error:
            raise KernelError("edge_timeout", str(error)) from None
        if error_sent := envelope.error_in(result):
            raise error_sent
        request.sent_by = edge
        answer: Body = result.get("data")  # type: ignore[assignment]  # Step 6 checks it.
        return answer

    def urn_of(self, name: str) -> str:
        peer = self.peers[name]
        return peer.urn if peer else f"ckp://Kernel#{name}:v1.0"

    async def _additions(self, edge: Edge) -> Body:
        additions = {} if edge.constraints is None else {"constraints": edge.constraints}
        if edge.persona:
            if (child := self.peers[edge.peer]) is None:
                raise ConfigError(f"the folder of {edge.peer}, with its personas, was not found")
            file = child.storage / "personas" / f"{edge.persona}.yaml"
            additions["persona"] = await asyncio.to_thread(_persona, file)
        return additions

    async def _relay(self, request: Request, event: Body) -> None:
        type, data = event.get("type"), event.get("data")
        if type and isinstance(type, str) and isinstance(data, dict):
            await self._publisher.stream(request, type, data)


def _persona(file: Path) -> Any:
    persona = Field.load(file)
    persona.get("system_prompt").text()
    return {"name": file.stem, **persona.plain()}
