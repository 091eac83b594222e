"""The graph across all instances. The daemon keeps no copy: it reads their buckets."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from stagewire import StagewireError
from stagewire.extend import UNREADABLE, Bucket
from stagewire.protocols.f8.daemon.registry import Registration, Registry
from stagewire.protocols.f8.graph.compiler import compile_graph, join, without_halves
from stagewire.protocols.f8.graph.diffs import Diff, patched
from stagewire.protocols.f8.graph.model import EMPTY, Graph, Subgraph
from stagewire.protocols.f8.graph.orphaned_edges import OrphanedEdges
from stagewire.protocols.f8.graph.profiles import Catalog, same
from stagewire.protocols.f8.instance.live_graph import read_stored
from stagewire.protocols.f8.names import CATALOG_KEY, GRAPH_KEY
from stagewire.protocols.f8.rpc.client import Client
from stagewire.protocols.f8.rpc.discovery import answers_ping
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error, parse

log = logging.getLogger("stagewire")


class Stored(NamedTuple):
    subgraph: Subgraph
    revision: int


@dataclass(eq=False)
class Rollout:
    client: Client
    registry: Registry
    bucket_of: Callable[[Registration], Awaitable[Bucket]]

    def __post_init__(self) -> None:
        self._orphans = OrphanedEdges()
        self._logged_failures: dict[str, str] = {}  # by instance: why it still has a lone half

    async def snapshot(self) -> dict[str, Any]:
        stored = await self._read_all()
        return {"graph": _joined(stored), **_versions(stored)}

    async def apply(self, request: Envelope, starting: Collection[str]) -> dict[str, Any]:
        """Check, compile, and send each instance its part if that has changed."""
        payload, stored = request.payload, await self._read_all()
        if payload["configVersion"] != (version := _versions(stored)["configVersion"]):
            raise F8Error("conflict", f"the graph is at {version!r}", {"configVersion": version})
        if payload.get("mode", "replace") == "patch":
            graph = patched(_joined(stored), parse(payload["graph"], Diff, "graph"), stored)
        else:
            graph = parse(payload["graph"], Graph, "graph")
        if name := next((n.instance_id for n in graph.nodes if n.instance_id in starting), None):
            raise F8Error("unavailable", f"{name} is still starting", {"instanceId": name})
        compiled = compile_graph(graph, {name: await self._catalog(name) for name in stored})
        wanted = {name: compiled.get(name, EMPTY) for name in stored}
        changed = [name for name in stored if not _equal(wanted[name], stored[name].subgraph)]
        # Receivers first, so that they hear the state that senders publish as they commit.
        changed.sort(key=lambda name: bool(wanted[name].permissions.publish))
        await asyncio.gather(*map(self._require_alive, changed))
        after = dict(stored)
        for done, name in enumerate(changed, 1):
            try:
                after[name] = await self._replace(
                    name, wanted[name], stored[name].revision, request
                )
            except F8Error as error:
                for touched in reversed(changed[:done]):
                    await self._restore(touched, wanted[touched], stored[touched].subgraph, request)
                details = {**error.payload, "instanceId": name}
                raise F8Error(error.code, f"{name}: {error.message}", details) from None
        self._lost_halves(after)
        return _versions(after)

    async def note_leaving(self, name: str) -> None:
        """Record a leaving instance with its peers, which may be down until the daemon restarts."""
        self._lost_halves(stored := await self._read_all())
        for holder, each in stored.items():
            if name in (peers := {half.peer for half in each.subgraph.half_edges}):
                entry = self.registry[holder]
                former = sorted(peers & {name, *entry.former_peers})
                await self.registry.put(holder, replace(entry, former_peers=former))

    async def cuts(self) -> dict[str, Stored]:
        """What each instance should run that holds a half whose partner has gone."""
        stored = await self._read_all()
        return {
            name: Stored(without_halves(stored[name].subgraph, edge_ids), stored[name].revision)
            for name, edge_ids in self._lost_halves(stored).items()
        }

    async def cut(self, name: str, wanted: Stored) -> None:
        """Carry out one of the `cuts`. If that fails, it will be among them again."""
        try:
            await self._require_alive(name)
            await self._replace(name, *wanted, None)
        except F8Error as error:
            if error.code != "conflict" and self._logged_failures.get(name) != error.message:
                log.warning("%s still has half of an edge that is gone: %s", name, error.message)
                self._logged_failures[name] = error.message
        else:
            self._logged_failures.pop(name, None)

    def _lost_halves(self, stored: Mapping[str, Stored]) -> dict[str, set[str]]:
        subgraphs = {name: each.subgraph for name, each in stored.items()}
        gone = {peer for each in self.registry.instances.values() for peer in each.former_peers}
        return self._orphans.see(subgraphs, gone, self.client.app.settings.clock.monotonic())

    async def _require_alive(self, name: str) -> None:
        if not await answers_ping(self.client.app, self.registry[name].slug, name):
            why = f"{name} does not answer, so nothing was changed"
            raise F8Error("unavailable", why, {"instanceId": name})

    async def _replace(
        self, name: str, part: Subgraph, revision: int, cause: Envelope | None
    ) -> Stored:
        instance = self.registry[name]
        reply = await self.client.call(
            "applyGraph",
            {"graph": part, "mode": "replace", "expectedRevision": revision},
            params={"serviceSlug": instance.slug, "instanceId": name},
            token=instance.tokens.newest if instance.tokens else None,
            cause=cause,
        )
        return Stored(part, reply["revision"])

    async def _restore(self, name: str, new: Subgraph, old: Subgraph, cause: Envelope) -> None:
        """Undo our change, if it landed and nobody has built on it."""
        try:
            if _equal((now := await self._read(name)).subgraph, new):
                await self._replace(name, old, now.revision, cause)
        except StagewireError as error:
            log.error("could not give %s its old graph back: %s", name, error)

    async def _read_all(self) -> dict[str, Stored]:
        names = list(self.registry.instances)
        return dict(zip(names, await asyncio.gather(*map(self._read, names)), strict=True))

    async def _read(self, name: str) -> Stored:
        entry = await (await self.bucket_of(self.registry[name])).get(GRAPH_KEY)
        try:
            subgraph = read_stored(entry)[0]
        except F8Error as error:
            log.warning("the graph in the bucket of %s is left out: %s", name, error.message)
            subgraph = EMPTY
        return Stored(subgraph, entry.revision if entry else 0)

    async def _catalog(self, name: str) -> Catalog:
        instance = self.registry[name]
        entry = await (await self.bucket_of(instance)).get(CATALOG_KEY)
        try:
            return Catalog.read(
                instance.manifest, msgspec.json.decode(entry.value) if entry else []
            )
        except (F8Error, *UNREADABLE) as error:
            log.warning("the catalog of %s is left out: %s", name, error)
            return Catalog.read(instance.manifest)


def _joined(stored: Mapping[str, Stored]) -> Graph:
    return join({name: each.subgraph for name, each in stored.items()})


def _versions(stored: Mapping[str, Stored]) -> dict[str, Any]:
    revisions = {name: stored[name].revision for name in sorted(stored) if stored[name].revision}
    version = ",".join(f"{name}:{revision}" for name, revision in revisions.items())
    return {"configVersion": version, "revisions": revisions}


def _equal(one: Subgraph, other: Subgraph) -> bool:
    return same(msgspec.to_builtins(one), msgspec.to_builtins(other))
