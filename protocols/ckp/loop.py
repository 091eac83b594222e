"""`NatsKernelLoop`: a runtime, configured from a kernel's folder."""

import asyncio
import os
import re
import signal
import threading
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, Unpack

import msgspec

from stagewire import Behavior, Clock, ConfigError, Limits, Message, Runtime, StageLike
from stagewire.behaviors import ErrorDrop, IDDedupeStage, NATSStage, ViaStage
from stagewire.extend import Options, Tasks, on_reply, read_text
from stagewire.protocols.ckp.cycle import steps
from stagewire.protocols.ckp.cycle.edge_checks import edge_warnings
from stagewire.protocols.ckp.cycle.forwarding import Forwarder
from stagewire.protocols.ckp.cycle.handlers import Code, Handlers
from stagewire.protocols.ckp.cycle.publisher import BACKOFF, Publisher, route_of
from stagewire.protocols.ckp.cycle.recording import Recorder, task_of
from stagewire.protocols.ckp.definition.access import SPIFFE, claimed_subject
from stagewire.protocols.ckp.definition.edges import Edge
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.logs import Log, own_stdout
from stagewire.protocols.ckp.storage.store import Storage
from stagewire.protocols.ckp.wire import envelope
from stagewire.protocols.ckp.wire.envelope import EdgeEnvelope, RequestEnvelope, SessionEnvelope
from stagewire.protocols.ckp.wire.kernel_calls import REQUESTS

DEFAULT_URL = "nats://localhost:4222"
CONCURRENCY = 2048
_LAST_REPORT = 0.5

_LOGIN = re.compile(r"[^/,]*@|\?[^,]*")  # the parts of a URL that may hold a secret
_ENVELOPE_BYTES = 4096  # what a result and its headers need beside the answer
_LARGEST_PACKET = 64 << 20  # NATS carries no more, so that an oversized request gets its 400


class NatsKernelLoop(Runtime):
    """The kernel in `ck_dir`, as a `Runtime`. Use `await loop.run()`, or `async with loop:`.

    handler         a `KernelProcessor` or its class, or one function that takes each body;
                    by default, the class in `tool/processor.py`
    before_handler  stages of your own, to run between steps 4 and 5
    after_handler   and between steps 5 and 6
    edge_timeout    the seconds that a forward waits for its result

    The other options are `Runtime`'s. `nats` defaults to the variable `NATS_URL`.
    """

    def __init__(
        self,
        ck_dir: str | os.PathLike[str],
        handler: Code = None,
        *,
        before_handler: Sequence[StageLike] = (),
        after_handler: Sequence[StageLike] = (),
        edge_timeout: float = 30,
        log: Log | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.kernel = kernel = Kernel(ck_dir)
        defaults: Options = {"nats": os.environ.get("NATS_URL"), "connect_backoff": BACKOFF}
        options = defaults | options
        clock, limits = options.setdefault("clock", Clock()), options.get("limits", Limits())
        options["limits"] = replace(limits, message_size=_LARGEST_PACKET)
        self._size = limits.message_size
        self.log = log = log or Log(kernel.name, clock)
        storage, publisher = Storage(kernel.storage, kernel.name, log), Publisher(self, kernel, log)
        recorder = Recorder(kernel, storage, publisher, clock)
        self._outbox_file = publisher.outbox
        self._parts = parts = steps.Parts(
            kernel,
            log,
            storage,
            publisher,
            Forwarder(self, kernel, publisher, edge_timeout),
            recorder,
            Handlers(kernel, handler, log, publisher.stream, recorder.draft),
            room=self._size - _ENVELOPE_BYTES,
        )
        if kernel.type == "node:cold":
            before: Sequence[StageLike] = [steps.Wake(parts, "before")]
            after: Sequence[StageLike] = [steps.Wake(parts, "after")]
        else:
            parts.handlers.load()
            before, after = parts.handlers.before, parts.handlers.after
        self._stages: list[StageLike] = [
            steps.ReadHeaders(parts),
            steps.VerifyJWT(parts),
            IDDedupeStage(),
            steps.CheckGrants(parts),
            steps.Validate(parts),
            *before_handler,
            *before,
            steps.Dispatch(parts),
            *after,
            *after_handler,
            steps.WriteInstance(parts),
            steps.Publish(parts),
            steps.LogComplete(parts),
        ]
        self._answers: dict[Behavior[Any], Callable[[Message[Any]], object]] = {}
        behaviors = [*self._heard(), *publisher.behaviors]
        super().__init__(kernel.name[:128], behaviors, **options)
        for behavior, take in self._answers.items():
            on_reply(self, behavior, take)
        publisher.bind()

    async def run(self) -> None:
        """Serve until SIGTERM, Ctrl-C or cancellation. Meanwhile stdout is the JSON log."""
        self.configure(nats=self.settings.nats or DEFAULT_URL)
        with own_stdout(self.log):
            await until_signalled(self._serve())

    async def handle(
        self, action: str, data: dict[str, Any] | None = None, *, token: str | None = None
    ) -> dict[str, Any]:
        """Put a request from this process through the cycle, and return its result."""
        trace_id = envelope.new_trace()
        headers = envelope.headers_for(trace_id, self.kernel.name, "anonymous")
        if token:
            headers["Authorization"] = f"Bearer {token}"
        body = msgspec.json.encode({"action": action, "data": {} if data is None else data})
        with self._parts.publisher.local.expect(trace_id) as result:
            subject = self.kernel.subjects.input
            await self.receive(body, self._input, subject=subject, headers=headers)
            return msgspec.json.decode(result.result(), type=dict[str, Any])

    def check_listens(self) -> None:
        """Raise `ConfigError` for the types of kernel that never listen."""
        if self.kernel.type in ("inline", "static"):
            raise ConfigError(f"{self.name} is of type {self.kernel.type}, which never listens")

    def needs_broker(self, action: str) -> bool:
        """Whether an action can succeed only with NATS at hand."""
        forwarded = self._parts.forwarder.edge_for(action) is not None
        if action == "task.complete":
            return self.kernel.has_tasks
        return forwarded and action not in self.kernel.actions

    async def __aenter__(self) -> Self:
        kernel, parts, listens = self.kernel, self._parts, self.settings.listen
        if listens:
            self.check_listens()
        self.configure(outbox=self._outbox_file if listens else None)
        self._use_svid()
        parts.ready, self._reporting, self._leaving = asyncio.Event(), Tasks(), False
        parts.handlers.start(threads=self.settings.threads)
        async with AsyncExitStack() as stack:
            stack.callback(self.log.close)
            stack.push_async_callback(parts.storage.close)
            if listens:
                await parts.storage.open()
                self.log.folder = kernel.storage / "logs"
                self._outbox_file.limit = self.settings.limits.waiting
                self._outbox_file.load()
                stack.push_async_callback(self._outbox_file.close)
                self._warn()
            await super().__aenter__()
            stack.push_async_exit(super().__aexit__)
            stack.push_async_callback(self._finish_report)
            self._closing = stack.pop_all()
        if listens:
            self._report_ready()
            self._outbox_file.on_drained = self._recover
            self._recover()
        parts.ready.set()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._leaving = True
        await self._closing.aclose()

    async def _finish_report(self) -> None:
        """Give the `nats-degraded` notice a moment to leave. Else the next start sends it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_REPORT):
                await self._reporting.wait()
        await self._reporting.cancel()

    async def _serve(self) -> None:
        async with self:
            await self.wait()

    def _heard(self) -> Iterator[Behavior[Any]]:
        """Subscriptions are made in this order: input, edges, sessions."""
        kernel, forwarder, size = self.kernel, self._parts.forwarder, self._size
        route = route_of(kernel, kernel.subjects.input)
        self._input = self._cycle("ckp.input", route, RequestEnvelope(size))
        yield self._input
        self._edge_subjects: list[tuple[Edge, str]] = []
        heard: set[Hashable] = set()
        # Two entries that run one action on one event, such as both ends of a loop, run it once.
        for edge in sorted(kernel.edges, key=lambda edge: not edge.trusted):
            action = edge.trigger_action or kernel.default_action
            if edge.forwards:
                calls = forwarder.calls[edge.peer]
                self._answers[calls.results] = calls.take_result
                if edge.predicate == "EXTENDS":
                    self._answers[calls.streams] = calls.take_stream
                yield from (REQUESTS, *self._answers)
                self._edge_subjects.append((edge, calls.subjects.result))
            elif edge.listens and (key := (edge.peer, edge.predicate, action)) not in heard:
                heard.add(key)
                kind = f"ckp.edge.{len(heard)}.{edge.predicate}.{edge.peer}"[:200]
                subject = forwarder.subjects_of(edge.peer).event
                yield self._cycle(kind, NATSStage(subject), EdgeEnvelope(size, kernel, edge))
                self._edge_subjects.append((edge, subject))
        if kernel.sessions:
            wire = SessionEnvelope(size, forwarder.catalog)
            yield self._cycle("ckp.session-input", NATSStage(f"{kernel.sessions}*"), wire)

    def _cycle(self, kind: str, route: ViaStage, wire: RequestEnvelope) -> Behavior[Any]:
        serial = self._parts.handlers.serial
        return Behavior(
            kind,
            Any,
            description="The CKP cycle",
            emit=[route],
            receive=self._stages,
            wire=wire,
            on_error=ErrorDrop(),  # By then the failure is logged, and its caller has a 500.
            reply=False,
            listen=True,
            concurrency=1 if serial else CONCURRENCY,
            ordering_key=task_of if self.kernel.has_tasks and not serial else None,
        )

    def _use_svid(self) -> None:
        """Log in to NATS with the JWT-SVID in `CK_SVID_FILE`, read anew for each connection."""
        if not (file := os.environ.get("CK_SVID_FILE")):
            return

        def svid() -> str:
            return read_text(Path(file)).strip()

        if not (spiffe_id := claimed_subject(svid())).startswith(SPIFFE):
            raise ConfigError(f"CK_SVID_FILE: {file} holds no JWT-SVID")
        self._parts.recorder.svid = spiffe_id
        login = {"user": spiffe_id, "password": svid}
        self.configure(nats_options={**login, **self.settings.nats_options})

    def _warn(self) -> None:
        kernel, forwarder = self.kernel, self._parts.forwarder
        warnings = list(kernel.warnings)
        for action in self._parts.handlers.by_action.keys() - forwarder.catalog.keys():
            warnings.append(f"{action} has a handler, but is not in the catalog")
        warnings += edge_warnings(kernel, forwarder, self._runs, self.settings.clock.now_ns() / 1e9)
        for warning in warnings:
            self.log.write("warn", "config.warning", text=warning)

    def _runs(self, action: str) -> bool:
        """Whether anything would run the action. A cold kernel's handlers are not known yet."""
        parts = self._parts
        if not parts.handlers.loaded or action in parts.handlers.by_action:
            return True
        return parts.recorder.is_task(action) or parts.forwarder.edge_for(action) is not None

    def _report_ready(self) -> None:
        kernel, write = self.kernel, self.log.write
        write("info", "nats.connected", endpoint=_LOGIN.sub("", self.settings.nats or ""))
        write("info", "nats.subscribed", topic=kernel.subjects.input)
        for edge, subject in self._edge_subjects:
            about = {"topic": subject, "predicate": edge.predicate, "peer": edge.peer}
            write("info", "nats.edge.subscribed", **about)
        if kernel.sessions:
            write("info", "nats.session.subscribed", topic=f"{kernel.sessions}*")
        write("info", "ready", urn=kernel.urn, type=kernel.type)

    def _recover(self) -> None:
        """Publish `nats-degraded` once an outbox that had grown too long is empty again."""

        async def report() -> None:
            try:
                await self._parts.publisher.report_degraded(self._outbox_file.degraded)
                self._outbox_file.recovered()
                self.log.write("info", "nats.recovered")
            finally:
                self._outbox_file.on_drained = self._recover

        if self._outbox_file.degraded and not self._outbox_file.waiting and not self._leaving:
            self._outbox_file.on_drained = lambda: None
            self._reporting.spawn(report())


async def until_signalled(work: Awaitable[None]) -> None:
    """Await `work`, and cancel it at the first SIGTERM or Ctrl-C."""
    task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()
    in_main_thread = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
    for number in signals:
        loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    try:
        with suppress(asyncio.CancelledError):
            await task
    finally:
        for number in signals:
            loop.remove_signal_handler(number)
