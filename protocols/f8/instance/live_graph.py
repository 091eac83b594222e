"""The graph that an instance runs, and how it changes without stopping.

A change is planned, its subjects are subscribed to, and it is written to the bucket by
compare-and-set. Only then is it swapped in, without an `await`. A tick has none either, so
every swap falls at a safe point, and a failure before it leaves nothing to restore.
"""

from collections.abc import Callable, Collection
from contextlib import suppress

import msgspec

from stagewire import Entry, InvalidMessage, Runtime, Unavailable
from stagewire.extend import UNREADABLE, Bucket
from stagewire.protocols.f8.graph.checks import Input
from stagewire.protocols.f8.graph.diffs import Diff
from stagewire.protocols.f8.graph.model import EMPTY, Subgraph
from stagewire.protocols.f8.graph.profiles import Catalog
from stagewire.protocols.f8.instance.buses import DataBus, StateBus, Subscriptions
from stagewire.protocols.f8.instance.plan import Plan, Planner
from stagewire.protocols.f8.instance.state import State
from stagewire.protocols.f8.names import GRAPH_KEY, STATE_PREFIX
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid, parse

# In the stored graph, the state keys that its commit overwrites. A bucket writes one key at a
# time, and this lets a restart finish a commit that was cut short.
_REWRITES = "rewrites"
_UNFED = "unfed"  # There too: the required inputs that lost their peer. The graph runs without.


class LiveGraph:
    def __init__(
        self,
        app: Runtime,
        instance_id: str,
        catalog: Catalog,
        bucket: Bucket,
        *,
        on_swap: Callable[[Plan], None],
        report: Callable[[str], None],
    ) -> None:
        self.subgraph = EMPTY
        self.revision = 0
        self.activated = False
        self.broken = False  # the stored graph cannot run, so an empty one does
        self.data = DataBus(app, report)
        self.peers = StateBus(app, instance_id, report)
        self.state = State(bucket, self.peers.announce, report)
        self._subscriptions = Subscriptions(app, instance_id, self.data, self.peers, self.state)
        self._instance_id = instance_id
        self._catalog = catalog
        self._bucket = bucket
        self._on_swap = on_swap
        self._report = report
        self._unfed: Collection[Input] = ()
        self._in_doubt = False  # a write of the graph timed out, and may have happened

    async def load(self) -> None:
        """Take up the graph and state in the bucket."""
        entries = await self._bucket.entries()
        self.state.load({k: entry for k, entry in entries.items() if k.startswith(STATE_PREFIX)})
        with suppress(F8Error):
            self.subgraph, _, self._unfed = read_stored(entries.get(GRAPH_KEY))
        await self._adopt(entries.get(GRAPH_KEY), first=True)

    async def apply(self, document: object, mode: str, expected: int) -> int:
        """Commit a diff or a whole subgraph. Returns the new revision."""
        async with self.state.lock:
            await self._settle_doubt()
            if expected != self.revision:
                raise self._conflict()
            if mode == "patch":
                plan = self._planner().patch(parse(document, Diff, "graph"))
            else:
                plan = self._planner().replace(parse(document, Subgraph, "graph"))
            try:
                await self._subscriptions.add(plan.subgraph)
                self._swap(plan, await self._store(plan))
            finally:
                await self._subscriptions.keep_only(EMPTY if self.broken else self.subgraph)
            await self._publish()
            return self.revision

    async def save_and_resend(self) -> None:
        """Save what is unsaved, and resend what peers may have missed."""
        async with self.state.lock:
            await self._settle_doubt()
            await self.state.save()
            await self.peers.feed_peers(self.state.published())

    async def close(self) -> None:
        await self._subscriptions.keep_only(EMPTY)

    def _planner(self) -> Planner:
        now = (self.subgraph, self.state.values, self.activated, self._unfed)
        return Planner(self._instance_id, self._catalog, *now)

    def _conflict(self) -> F8Error:
        why = f"the graph is at revision {self.revision}"
        return F8Error("conflict", why, {"revision": self.revision})

    async def _store(self, plan: Plan) -> int:
        document = msgspec.to_builtins(plan.subgraph)
        if rewrites := sorted(plan.initial.keys() & self.state.saved.keys()):
            document[_REWRITES] = rewrites
        if plan.unfed:
            document[_UNFED] = plan.unfed
        self._in_doubt = True
        try:
            data = msgspec.json.encode(document)
            revision = await self._bucket.put(GRAPH_KEY, data, revision=self.revision)
        except InvalidMessage as error:
            raise invalid("graph", error.detail) from None
        if revision is None:
            await self._settle_doubt()
            raise self._conflict()
        self._in_doubt = False
        return revision

    async def _settle_doubt(self) -> None:
        if self._in_doubt:
            entry = await self._bucket.get(GRAPH_KEY)
            if (entry.revision if entry else 0) != self.revision:
                await self._adopt(entry)
            self._in_doubt = False

    async def _adopt(self, entry: Entry | None, *, first: bool = False) -> None:
        revision = entry.revision if entry else 0
        planner = self._planner()._replace(activated=False)
        try:
            subgraph, rewrites, unfed = read_stored(entry)
            unwritten = [key for key in rewrites if self.state.revision(key) < revision]
            plan = planner._replace(unfed=unfed).replace(subgraph, unwritten)
            await self._subscriptions.add(plan.subgraph)
        except F8Error as error:
            if first:
                self._swap(planner.replace(EMPTY), revision, broken=True)
            else:
                self.revision = revision  # What runs is sound, and the next commit overwrites.
            self._report(f"the stored graph cannot run: {error.message}")
        else:
            self._swap(plan, revision)
        await self._subscriptions.keep_only(EMPTY if self.broken else self.subgraph)
        await self._publish()

    def _swap(self, plan: Plan, revision: int, *, broken: bool = False) -> None:
        """With `broken`, the stored graph and its state stay, for a patch to mend."""
        self.revision, self.broken = revision, broken
        if not broken:
            self.subgraph, self._unfed = plan.subgraph, plan.unfed
        self._on_swap(plan)  # First, as it forgets the old graph's errors.
        self.state.rearrange(plan.layout, plan.initial, keep_others=broken)
        self.data.rewire(plan)
        self.peers.rewire(plan, revision)

    async def _publish(self) -> None:
        with suppress(Unavailable):  # The graph is committed, and `save_and_resend` saves the rest.
            await self.state.save()
        await self.peers.feed_peers(self.state.published())
        await self.peers.send_delta([])


def read_stored(entry: Entry | None) -> tuple[Subgraph, list[str], list[Input]]:
    """The subgraph under a bucket's `graph` key, the keys it rewrites, and its unfed inputs."""
    if entry is None:
        return EMPTY, [], []
    try:
        document = msgspec.json.decode(entry.value, type=dict)
    except UNREADABLE:
        raise invalid("graph", "not a JSON object") from None
    rewrites = parse(document.get(_REWRITES, []), list[str], f"graph.{_REWRITES}")
    unfed = parse(document.get(_UNFED, []), list[Input], f"graph.{_UNFED}")
    return parse(document, Subgraph, "graph"), rewrites, unfed
