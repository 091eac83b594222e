"""A service that runs operators, tick by tick."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from stagewire import ConfigError
from stagewire.extend import describe, every
from stagewire.protocols.f8.documents import File, read_document
from stagewire.protocols.f8.graph.profiles import Port, read_profile, read_templates, repeated
from stagewire.protocols.f8.instance.host import ServiceHost
from stagewire.protocols.f8.instance.operators import Operator, Tick, counter, gain
from stagewire.protocols.f8.instance.plan import Plan
from stagewire.protocols.f8.instance.state import Fields
from stagewire.protocols.f8.names import state_key
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid

log = logging.getLogger("stagewire")

_RATE = "tick.rateHz"
_RATE_FIELD = {
    "name": _RATE,
    "label": "Ticks a second",
    "type": "float",
    "access": "init",
    "default": 30,
    "minimum": 0.1,
    "maximum": 1000,
}
PROFILE = {
    "schemaVersion": "f8service/1",
    "serviceSlug": "f8_engine",
    "label": "Engine",
    "description": "Runs a graph of operators.",
    "version": "1.0.0",
    "state": [_RATE_FIELD],
}


class _Running(NamedTuple):
    tick: Tick
    operator: Operator
    outputs: Mapping[str, Port]


class Engine(ServiceHost):
    """Runs one graph of operators, which can be patched while it ticks.

    `operators` holds functions made with `@operator`, and `operators.json` files. A file's
    template goes with the function of the same ID. With no function, its nodes only hold state,
    and if they have ports or commands, `lastError` says so.
    The other arguments are those of `ServiceHost`.
    """

    def __init__(
        self,
        instance_id: str | None = None,
        operators: Iterable[Operator | File] = (),
        *,
        profile: File | Mapping[str, Any] = PROFILE,
        join_key: str | None = None,
        http: str | None = None,
    ) -> None:
        super().__init__(profile, instance_id, join_key=join_key, http=http)
        if all(field.name != _RATE for field in self._profile.state):
            self._manifest = {**self._manifest, "state": [*self._manifest["state"], _RATE_FIELD]}
            self._profile = read_profile(self._manifest, "profile")
        given = list(operators)
        coded = [each for each in given if isinstance(each, Operator)]
        filed = [t for each in given if not isinstance(each, Operator) for t in _templates_in(each)]
        name = repeated(o.canonical_id for o in coded) or repeated(t["canonicalId"] for t in filed)
        if name:
            raise ConfigError(f"two operators have the canonicalId {name!r}")
        coded = [counter, gain, *coded]
        templates = [*(each.template for each in coded), *filed]
        self._templates = list({each["canonicalId"]: each for each in templates}.values())
        self._operators = {each.canonical_id: each for each in coded}
        declared = read_templates(self._templates, "operators")
        for each in self._operators.values():
            for name in each.handlers:
                if declared[each.canonical_id].command(name) is None:
                    raise ConfigError(f"{each.canonical_id}: its template has no command {name!r}")
        self._nodes: dict[str, _Running] = {}
        self._ticking: asyncio.Task[Any] | None = None

    def _swapped(self, plan: Plan) -> None:
        super()._swapped(plan)
        before, self._nodes = self._nodes, {}
        for name, placed in plan.placed.items():
            if name != self.instance_id and (operator := self._operators.get(placed.node.operator)):
                if name in before and name not in plan.new_nodes:
                    tick = before[name].tick
                else:
                    tick = Tick(
                        name, Fields(self._graph.state, state_key(self.instance_id, name, ""))
                    )
                self._nodes[name] = _Running(tick, operator, placed.outputs)

    def _faults(self, plan: Plan) -> list[str]:
        faults = super()._faults(plan)
        for name, (node, _, inputs, outputs) in plan.placed.items():
            if name != self.instance_id and node.operator not in self._operators:
                fault = f"node {name}: {node.operator} has no function"
                if inputs or outputs or self._catalog.operators[node.operator].commands:
                    faults.append(f"{fault}, so it does nothing")
                elif name in plan.new_nodes:
                    log.warning("%s: %s, so it only holds state", self.instance_id, fault)
        return faults

    def _run_on_node(self, node_id: str, name: str, payload: Mapping[str, Any]) -> object:
        placed = next((each for each in self._graph.subgraph.nodes if each.id == node_id), None)
        if placed is None or self._graph.broken:
            return super()._run_on_node(node_id, name, payload)
        command = self._catalog.operators[placed.operator].command(name)
        node = self._nodes.get(node_id)
        if command is None or node is None or name not in node.operator.handlers:
            why = "has no handler for" if command else "has no command"
            raise F8Error("not-found", f"{placed.operator} {why} {name!r}")
        params = command.arguments(payload.get("params", {}), self.instance_id)
        node.tick.inputs, node.tick.now = {}, self.app.settings.clock.monotonic()
        return node.operator.handlers[name](node.tick, params)

    async def stop(self) -> None:
        await super().stop()
        self._nodes, self._ticking = {}, None

    def _switched(self) -> None:
        if self._graph.activated and self._ticking is None:
            # A profile may declare the rate itself, with no default or minimum.
            period = 1 / max(self.state.get(_RATE, _RATE_FIELD["default"]), 0.1)
            self._ticking = self._tasks.spawn(every(period, self._tick, self.app.settings.clock))
        elif not self._graph.activated and self._ticking is not None:
            self._ticking.cancel()
            self._ticking = None

    async def _tick(self) -> None:
        now = self.app.settings.clock.monotonic()
        for name, node in self._nodes.items():
            try:
                self._run(node, now)
            except (Exception, SystemExit) as error:
                self._report(f"node {name}: {describe(error)}", error)
        await self._graph.data.flush()

    def _run(self, node: _Running, now: float) -> None:
        tick, data = node.tick, self._graph.data
        tick.inputs, tick.now = data.take(tick.node_id, now), now
        if (outputs := node.operator.function(tick)) is None:
            return
        if not isinstance(outputs, Mapping):
            raise invalid("outputs", f"expected a dict by port, got {type(outputs).__name__}")
        for port, value in outputs.items():
            if port not in node.outputs:
                raise invalid("outputs", f"there is no port {port!r}")
            if value is not None:
                data.put(
                    tick.node_id, port, node.outputs[port].check(value, f"outputs.{port}"), now
                )


def _templates_in(file: File) -> list[Any]:
    document: list[Any] = read_document(file)
    try:
        read_templates(document, "operators")
    except F8Error as error:
        raise ConfigError(f"{file}: {error.message}") from None
    return document
