"""A registered service: its lifecycle, its verbs, and its own ports and fields."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime
from inspect import isawaitable
from typing import Any, TypeVar

import msgspec

from stagewire import ConfigError, InvalidMessage, Service, StagewireError, Unavailable
from stagewire.extend import Tasks, describe, every
from stagewire.protocols.f8.documents import File, read_document
from stagewire.protocols.f8.graph.profiles import (
    LIFECYCLE_COMMANDS,
    Catalog,
    Port,
    read_profile,
    read_templates,
)
from stagewire.protocols.f8.instance.buses import DELTAS, SAMPLES, UPDATES
from stagewire.protocols.f8.instance.live_graph import LiveGraph
from stagewire.protocols.f8.instance.membership import Membership
from stagewire.protocols.f8.instance.plan import Plan
from stagewire.protocols.f8.instance.state import Fields
from stagewire.protocols.f8.names import (
    CATALOG_KEY,
    STATE_PREFIX,
    SUMMARY_KEY,
    InstanceId,
    inbox_prefix,
)
from stagewire.protocols.f8.rpc.client import REQUEST
from stagewire.protocols.f8.rpc.contract import f8_contract
from stagewire.protocols.f8.rpc.discovery import DiscoveryStage
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error, invalid, parse
from stagewire.protocols.f8.rpc.server import H, Handler, Server
from stagewire.protocols.f8.rpc.stages import Context

log = logging.getLogger("stagewire")

W = TypeVar("W", bound=Callable[[str, Any], object])

_RESEND = 2.0
_MAX_ERROR = 500
_MAX_LOGGED = 100  # different errors for one graph


class ServiceHost(Service):
    """A service that registers with the daemon and can be wired into graphs.

    profile      a `service.json`, or its data
    instance_id  the ID to ask for; give one to get the same bucket back after a restart
    join_key     the daemon's join key, if it has auth on
    http         a `host:port` on which to serve the instance's verbs too
    """

    behaviors = (REQUEST, SAMPLES, UPDATES, DELTAS)

    def __init__(
        self,
        profile: File | Mapping[str, Any],
        instance_id: str | None = None,
        *,
        join_key: str | None = None,
        http: str | None = None,
    ) -> None:
        self._manifest = profile if isinstance(profile, Mapping) else read_document(profile)
        try:
            source = "profile" if isinstance(profile, Mapping) else f"{profile}: profile"
            self._profile = read_profile(self._manifest, source)
            self.instance_id = parse(instance_id, InstanceId, "the ID") if instance_id else ""
        except F8Error as error:
            raise ConfigError(error.message) from None
        self.terminated = asyncio.Event()
        self._join_key = join_key
        self._http = http
        self._templates: list[Any] = []
        self._commands: dict[str, Handler] = {}
        self._watchers: list[Callable[[str, Any], object]] = []
        self._logged: set[str] = set()
        self._outputs: Mapping[str, Port] = {}
        self._summary: dict[str, Any] = {}
        self._graph_faults = ""  # what keeps part of the present graph from running
        self._last_error = ""  # since the last commit
        self._live: LiveGraph | None = None
        self._server: Server | None = None
        self._started = False
        self._exit = AsyncExitStack()

    @property
    def status(self) -> str:
        """`starting`, `deactivated`, `activated`, `terminating` or `error`."""
        if self.terminated.is_set():
            return "terminating"
        if self._live is None or not self._started:
            return "starting"
        if self._live.broken:
            return "error"
        return "activated" if self._live.activated else "deactivated"

    @property
    def url(self) -> str | None:
        """Where it listens for HTTP, once started."""
        return self._server.url if self._server else None

    @property
    def state(self) -> Fields:
        """The service's own fields, to read and assign."""
        return Fields(self._graph.state, STATE_PREFIX)

    def read(self) -> dict[str, Any]:
        """Empty the queues of the service's own inputs. Returns their values, by port."""
        return self._graph.data.take(self.instance_id, self.app.settings.clock.monotonic())

    async def write(self, port: str, value: Any) -> None:
        """Send a value along each edge from one of the service's own outputs."""
        data, now = self._graph.data, self.app.settings.clock.monotonic()
        if port not in self._outputs:
            raise F8Error("not-found", f"{self._profile.service_slug} has no output {port!r}")
        data.put(self.instance_id, port, self._outputs[port].check(value, port), now)
        await data.flush()

    def command(self, name: str) -> Callable[[H], H]:
        """Make the decorated `(context, envelope)` function the handler of a profile's command.

        `envelope.payload["params"]` is checked and has its defaults. What it returns is the
        `result`. A handler for `activate`, `deactivate` or `terminate` runs before that change.
        Even a plain `def` runs on the event loop, so that it may use `state`.
        """
        declared = [*LIFECYCLE_COMMANDS, *(c.name.lower() for c in self._profile.commands)]
        if name.lower() not in declared:
            raise ConfigError(f"the profile has no command {name!r}, only {', '.join(declared)}")

        def register(function: H) -> H:
            self._commands[name.lower()] = function
            return function

        return register

    def on_change(self, function: W) -> W:
        """Call the decorated `(name, value)` function when one of the service's fields changes."""
        self._watchers.append(function)
        return function

    def init(self) -> None:
        if self.instance_id:
            own_inbox = {"inbox_prefix": inbox_prefix(self.instance_id)}
            self.app.configure(nats_options={**own_inbox, **self.app.settings.nats_options})

    async def start(self) -> None:
        self.terminated.clear()
        try:
            await self._start()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Stop, and stay registered: the bucket waits for the next start."""
        self._started = False
        await self._exit.aclose()

    async def _start(self) -> None:
        app, profile = self.app, self._profile
        self._member = Membership(app, profile.service_slug, self._join_key)
        await self._member.join(self._manifest, self.instance_id)
        me = self.instance_id = self._member.instance_id
        self._tasks, self._server = Tasks(), self._verbs()
        self._bucket = await app.bucket(self._member.bucket)
        await self._bucket.put(CATALOG_KEY, msgspec.json.encode(self._templates))
        catalog = self._catalog = Catalog(profile, read_templates(self._templates, "operators"))
        self._live = LiveGraph(
            app, me, catalog, self._bucket, on_swap=self._swapped, report=self._report
        )
        self._exit.push_async_callback(self._wind_down)
        await self._live.load()
        self._live.state.on_change = self._changed
        self._started, self._summary = True, {}
        await self._save()
        self._tasks.spawn(self._member.keep_fresh())
        self._tasks.spawn(self._save_changes())
        self._tasks.spawn(every(_RESEND, self._save_and_resend, app.settings.clock))
        await self._server.start()
        self._exit.push_async_callback(self._server.stop)
        # Last, since the daemon counts it in once it answers a PING.
        about = (profile.version, profile.description or profile.label, self._server.stats)
        for behavior in DiscoveryStage(profile.service_slug, me, *about).behaviors:
            await app.add(behavior)
            self._exit.push_async_callback(app.remove, behavior)
        log.info("%s/%s has registered", profile.service_slug, me)

    async def _wind_down(self) -> None:
        await self._tasks.cancel()
        await self._graph.close()
        if not self.terminated.is_set():
            with suppress(Unavailable):
                await self._save(status="terminating")

    @property
    def _graph(self) -> LiveGraph:
        if self._live is None:
            raise ConfigError(f"{self._profile.service_slug} has not started yet")
        return self._live

    def _swapped(self, plan: Plan) -> None:
        self._outputs = plan.placed[self.instance_id].outputs
        self._logged.clear()
        self._last_error = ""
        before, self._graph_faults = self._graph_faults, "; ".join(self._faults(plan))[:_MAX_ERROR]
        if self._graph_faults not in ("", before):
            log.warning("%s: %s", self.instance_id, self._graph_faults)

    def _faults(self, plan: Plan) -> list[str]:
        """Why parts of a sound graph will do nothing."""
        return [f"node {name}: its input {port!r} has lost its edge" for name, port in plan.unfed]

    def _changed(self, key: str) -> None:
        if self._watchers and (name := key.removeprefix(STATE_PREFIX)) in self.state:
            for watcher in self._watchers:
                self._tasks.spawn(self._tell(watcher, name, self.state[name]))

    async def _tell(self, watcher: Callable[[str, Any], object], name: str, value: Any) -> None:
        try:
            await _outcome(watcher(name, value))
        except (Exception, SystemExit) as error:
            self._report(f"on_change of {name}: {describe(error)}", error)

    def _switched(self) -> None:
        """Called when it has been activated or deactivated."""

    def _report(self, text: str, cause: BaseException | None = None) -> None:
        """Put `text` in the summary's `lastError`. It may come at each tick, so log it once."""
        if not self._last_error:  # Later ones wait for `_save_and_resend`.
            self._graph.state.unsaved.set()
        self._last_error = text = text[:_MAX_ERROR]
        if text not in self._logged and len(self._logged) < _MAX_LOGGED:
            self._logged.add(text)
            log.warning("%s: %s", self.instance_id, text, exc_info=cause)

    async def _save(self, status: str = "") -> None:
        async with self._graph.state.lock:
            await self._graph.state.save()
            summary: dict[str, Any] = {
                "status": status or self.status,
                "lastError": "; ".join(filter(None, (self._graph_faults, self._last_error)))
                or None,
                "graphEtag": self._graph.revision,
            }
            if not summary.items() <= self._summary.items():
                summary["updatedAt"] = datetime.now(UTC)
                await self._bucket.put(SUMMARY_KEY, msgspec.json.encode(summary))
                self._summary = summary

    async def _save_soon(self) -> None:
        with suppress(StagewireError):  # `_save_and_resend` tries again, and logs what goes wrong.
            await self._save()

    async def _save_changes(self) -> None:
        unsaved = self._graph.state.unsaved
        while await unsaved.wait():
            unsaved.clear()
            await self._save_soon()

    async def _save_and_resend(self) -> None:
        await self._graph.save_and_resend()
        await self._save()

    def _verbs(self) -> Server:
        params = {"serviceSlug": self._profile.service_slug, "instanceId": self.instance_id}
        server = Server(
            f8_contract(), params=params, authorize=self._member.allows, http=self._http
        )
        server.app = self.app
        for operation_id, handler in {
            "applyGraph": self._apply_graph,
            "snapshotGraph": self._snapshot_graph,
            "setState": self._set_state,
            "snapshotState": self._snapshot_state,
            "getStatus": self._get_status,
            "getCatalog": self._get_catalog,
            "runCommand": self._run_command,
        }.items():
            server.handler(operation_id)(handler)
        return server

    async def _apply_graph(self, context: Context, request: Envelope) -> dict[str, Any]:
        payload = request.payload
        mode = payload.get("mode", "patch")
        revision = await self._graph.apply(payload["graph"], mode, payload["expectedRevision"])
        await self._save_soon()
        return {"revision": revision}

    async def _snapshot_graph(self, context: Context, request: Envelope) -> dict[str, Any]:
        return {"graph": self._graph.subgraph, "revision": self._graph.revision}

    async def _set_state(self, context: Context, request: Envelope) -> dict[str, Any]:
        state, key = self._graph.state, request.payload["key"]
        async with state.lock:
            if (field := state.layout.fields.get(key)) is None:
                raise F8Error("not-found", f"there is no state key {key[:200]!r}")
            if field.access == "ro":
                raise invalid("payload.key", f"only its owner writes {key}")
            if field.access == "init" and self._graph.activated:
                raise invalid("payload.key", f"deactivate to change {key}")
            value = field.check(request.payload["value"], "payload.value")
            if edge_id := state.layout.fed_by.get(key):
                raise F8Error("conflict", f"the edge {edge_id} feeds {key}")
            await state.save()
            revision = state.revision(key)
            if request.payload.get("expectedRevision", revision) != revision:
                raise F8Error(
                    "conflict", f"{key} is at revision {revision}", {"revision": revision}
                )
            try:
                revision = await state.write(key, value)
            except InvalidMessage as error:
                raise invalid("payload.value", error.detail) from None
        await self._save_soon()  # The fields that this one feeds are saved before the reply.
        return {"revision": revision}

    async def _snapshot_state(self, context: Context, request: Envelope) -> dict[str, Any]:
        published = self._graph.state.published()
        revision = max((change.rev for change in published), default=0)
        return {"state": {change.k: change.v for change in published}, "revision": revision}

    async def _get_status(self, context: Context, request: Envelope) -> dict[str, Any]:
        await self._save_soon()
        return {"summary": self._summary}

    async def _get_catalog(self, context: Context, request: Envelope) -> dict[str, Any]:
        return {"operators": self._templates}

    async def _run_command(self, context: Context, request: Envelope) -> object:
        name = context.params["command"].lower()
        if (node_id := request.payload.get("nodeId", self.instance_id)) != self.instance_id:
            result = await _outcome(self._run_on_node(node_id, name, request.payload))
            await self._save_soon()
            return None if result is None else {"result": result}
        command, handler, result = self._profile.command(name), self._commands.get(name), None
        if name not in LIFECYCLE_COMMANDS and (command is None or handler is None):
            why = "has no handler for" if command else "has no command"
            of_operators = any(each.command(name) for each in self._catalog.operators.values())
            hint = "; for an operator's command, give its node as nodeId" if of_operators else ""
            raise F8Error("not-found", f"{self._profile.service_slug} {why} {name!r}{hint}")
        if name == "activate" and self._graph.broken:
            raise F8Error("conflict", f"apply a sound graph first: {self._last_error}")
        if handler is not None:
            given = request.payload.get("params", {})
            params = command.arguments(given, self.instance_id) if command else given
            checked = msgspec.structs.replace(request, payload={"params": params})
            result = await _outcome(handler(context, checked))
            if isinstance(result, Envelope) and result.status == "error":
                return result
        if name == "terminate":
            await self._terminate(request)
        elif name in LIFECYCLE_COMMANDS:
            self._graph.activated = name == "activate"
            self._switched()
            await self._save_soon()
        return result if result is None or isinstance(result, Envelope) else {"result": result}

    def _run_on_node(self, node_id: str, name: str, payload: Mapping[str, Any]) -> object:
        raise F8Error("not-found", f"{self.instance_id} has no node {node_id[:100]!r}")

    async def _terminate(self, request: Envelope) -> None:
        async with self._graph.state.lock:
            await self._member.leave(request)
            self._graph.activated = False
            self._switched()
            await self._tasks.cancel()
            await self._graph.close()
            self.terminated.set()


async def _outcome(returned: object) -> object:
    return await returned if isawaitable(returned) else returned
