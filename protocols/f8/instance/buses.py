"""The data bus and the state bus: a behavior for each subject that an instance hears."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import msgspec

from stagewire import Behavior, ConfigError, Drop, Fail, Message, Runtime, Unavailable
from stagewire.behaviors import NATS, ErrorDrop, NoDedupe, Plain
from stagewire.extend import describe
from stagewire.protocols.f8.graph.model import OUTSIDE, Edge, HalfEdge, Subgraph
from stagewire.protocols.f8.instance.edge_queue import EdgeQueue
from stagewire.protocols.f8.instance.plan import Plan
from stagewire.protocols.f8.instance.state import Change, State
from stagewire.protocols.f8.names import data_subject, delta_subject, state_key, state_subject
from stagewire.protocols.f8.rpc.envelope import F8Error


class Sample(msgspec.Struct):
    value: Any
    ts: int | float = 0  # epoch ms


class StateUpdate(Change, frozen=True):
    epoch: str


class Delta(msgspec.Struct, rename="camel"):
    changes: Sequence[Change]
    graph_revision: int


def _bus(kind: str, payload_type: Any, subject: str) -> Behavior[Any]:
    # A lost message is not sent again: the next sample, or the next resend, stands in for it.
    return Behavior(
        kind,
        payload_type,
        emit=[NATS(subject)],
        receive=[NoDedupe()],
        wire=Plain(),
        reply=False,
        on_error=ErrorDrop(),
    )


# These three only send. Nothing is subscribed to without a half-edge that asks for it.
SAMPLES = _bus("f8:sample", Sample, data_subject("*"))
UPDATES = _bus("f8:state", StateUpdate, state_subject("*"))
DELTAS = _bus("f8:delta", Delta, delta_subject("*"))

ALL_DELTAS = _bus("f8:master:delta", Delta, delta_subject("*"))  # as the daemon hears them


class _Bus:
    def __init__(self, app: Runtime, report: Callable[[str], None]) -> None:
        self._app = app
        self._report = report

    async def _send(self, behavior: Behavior[Any], payload: object, subject: str) -> None:
        result = await self._app.emit(behavior, payload, subject=subject)
        # The transport logs an outage itself.
        if isinstance(result, Fail) and not isinstance(result.error, Unavailable):
            self._report(f"cannot send on {subject}: {describe(result.error)}")

    def _misfit(self, edge_id: str, error: F8Error) -> Drop:
        self._report(f"edge {edge_id}: {error.message}")
        return Drop("invalid_value", error.message)


class DataBus(_Bus):
    """Carries values from outputs to the queues of inputs, within the instance and beyond it."""

    def __init__(self, app: Runtime, report: Callable[[str], None]) -> None:
        super().__init__(app, report)
        self._clock = app.settings.clock
        self._queues: dict[str, EdgeQueue] = {}
        self._into: dict[str, list[EdgeQueue]] = {}
        self._out_of: dict[tuple[str, str], list[Edge]] = {}
        self._outgoing: list[tuple[str, Any]] = []

    def rewire(self, plan: Plan) -> None:
        queues, self._queues = self._queues, {}
        self._into, self._out_of = defaultdict(list), defaultdict(list)
        for edge in (edge for edge in plan.edges if edge.kind == "data"):
            self._out_of[edge.source, edge.from_port].append(edge)
            if edge.to != OUTSIDE:
                port, queue = plan.placed[edge.to].inputs[edge.to_port], queues.get(edge.edge_id)
                if (
                    not queue
                    or (queue.edge, queue.port) != (edge, port)
                    or edge.to in plan.new_nodes
                ):
                    queue = EdgeQueue(edge, port)
                self._queues[edge.edge_id] = queue
                self._into[edge.to].append(queue)

    def take(self, node_id: str, now: float) -> dict[str, Any]:
        """By port, the value of each input of a node that has one now."""
        taken = ((queue.port.name, queue.take(now)) for queue in self._into.get(node_id, ()))
        return {port: value for port, value in taken if value is not None}

    def put(self, node_id: str, port: str, value: Any, now: float) -> None:
        """Pass on a checked output. What leaves the instance waits for `flush`."""
        for edge in self._out_of.get((node_id, port), ()):
            if edge.to == OUTSIDE:
                self._outgoing.append((data_subject(edge.edge_id), value))
            else:
                self._feed(self._queues[edge.edge_id], value, now)

    async def flush(self) -> None:
        outgoing, self._outgoing = self._outgoing, []
        ts = self._clock.now_ns() // 1_000_000
        for subject, value in outgoing:
            await self._send(SAMPLES, Sample(value, ts), subject)

    async def receive(self, half: HalfEdge, message: Message[Sample]) -> Drop | None:
        queue = self._queues.get(half.edge_id)
        if queue is None or queue.edge.source != OUTSIDE:
            return Drop("no_edge")
        return self._feed(queue, message.payload.value, self._clock.monotonic())

    def _feed(self, queue: EdgeQueue, value: Any, now: float) -> Drop | None:
        try:
            queue.put(queue.port.check(value, "value"), now)
        except F8Error as error:
            return self._misfit(queue.edge.edge_id, error)
        return None


class StateBus(_Bus):
    """Publishes an instance's state changes, and applies those of its peers."""

    def __init__(self, app: Runtime, instance_id: str, report: Callable[[str], None]) -> None:
        super().__init__(app, report)
        self._instance_id = instance_id
        self._epoch = ""
        self._graph_revision = 0
        self._ports: dict[str, set[str]] = {}  # by key, the names it goes out under
        self._targets: dict[tuple[str, str], list[str]] = {}  # by peer and port, the keys fed
        self._taken: dict[str, tuple[tuple[str, str], str, int]] = {}  # source, epoch and rev

    def rewire(self, plan: Plan, graph_revision: int) -> None:
        # A port may now stand for a key with a lower revision, which targets would skip.
        self._epoch = self._app.settings.random.randbytes(6).hex()
        self._graph_revision = graph_revision
        self._ports, self._targets = defaultdict(set), defaultdict(list)
        edges, me = {edge.edge_id: edge for edge in plan.edges}, self._instance_id
        for half in (half for half in plan.subgraph.half_edges if half.kind == "state"):
            edge = edges[half.edge_id]
            if half.direction == "out":
                self._ports[state_key(me, edge.source, edge.from_port)].add(half.port)
            else:
                key = state_key(me, edge.to, edge.to_port)
                self._targets[half.peer, half.peer_port].append(key)
        self._taken = {
            key: taken
            for key, taken in self._taken.items()
            if key in self._targets.get(taken[0], ()) and key not in plan.initial
        }

    async def announce(self, changes: Sequence[Change]) -> None:
        if changes:
            await self.feed_peers(changes)
            await self.send_delta(changes)

    async def feed_peers(self, changes: Iterable[Change]) -> None:
        subject = state_subject(self._instance_id)
        for change in changes:
            for port in self._ports.get(change.k, ()):
                update = StateUpdate(port, change.v, change.rev, self._epoch)
                await self._send(UPDATES, update, subject)

    async def send_delta(self, changes: Sequence[Change]) -> None:
        delta = Delta(changes, self._graph_revision)
        await self._send(DELTAS, delta, delta_subject(self._instance_id))

    async def receive(
        self, state: State, half: HalfEdge, message: Message[StateUpdate]
    ) -> Drop | None:
        update, drop = message.payload, None
        source = (half.peer, update.k)
        for key in self._targets.get(source, ()):
            _, epoch, revision = self._taken.get(key, (source, None, 0))
            if epoch == update.epoch and update.rev <= revision:
                continue
            try:
                state.assign(key, state.layout.fields[key].check(update.v, key))
                self._taken[key] = (source, update.epoch, update.rev)
            except F8Error as error:
                drop = self._misfit(state.layout.fed_by[key], error)
        return drop


class Subscriptions:
    """Keeps the runtime subscribed to the subjects of a subgraph's inbound halves."""

    def __init__(
        self, app: Runtime, instance_id: str, data: DataBus, peers: StateBus, state: State
    ) -> None:
        self._app = app
        self._instance_id = instance_id
        self._receivers: Mapping[str, tuple[Any, Any]] = {
            "data": (Sample, data.receive),
            "state": (StateUpdate, partial(peers.receive, state)),
        }
        self._live: dict[str, Behavior[Any]] = {}

    async def add(self, subgraph: Subgraph) -> None:
        for half in subgraph.half_edges:
            if half.direction == "in" and half.subject not in self._live:
                payload_type, receive = self._receivers[half.kind]
                behavior = _bus(
                    f"f8:{self._instance_id}:{half.subject}", payload_type, half.subject
                )
                try:
                    await self._app.add(behavior, partial(receive, half))
                except ConfigError as error:
                    raise F8Error("unauthorized", f"edge {half.edge_id}: {error}") from None
                self._live[half.subject] = behavior

    async def keep_only(self, subgraph: Subgraph) -> None:
        for subject in self._live.keys() - set(subgraph.permissions.subscribe):
            await self._app.remove(self._live.pop(subject))
