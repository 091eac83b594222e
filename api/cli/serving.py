"""Running an app from the command line: its broker, its logs and its signals."""

import asyncio
import gc
import logging
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import click

from stagewire.behaviors.strategies import ErrorQueue, last_resort
from stagewire.cli.signals import StopSignals
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.nats.server.embedded import (
    Addresses,
    EmbeddedServer,
    running_server,
)

T = TypeVar("T")

_EXIT_WAIT = 3.0


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on uvloop where that is installed."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        return asyncio.run(main)
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


def relax_garbage_collector() -> None:
    """Many short-lived messages are in flight, and the default would sweep them over and over."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def serve(
    app: Runtime, *, http: str | None = None, started: Callable[[], None] = lambda: None
) -> None:
    """Run until SIGTERM or Ctrl-C, and then finish what is in hand."""
    log_to_stderr()
    if _flag("otel"):
        from stagewire.runtime.telemetry.tracing import trace

        trace(app)
    with _sure_exit() as arm, own_broker(app, login=True), suppress(asyncio.CancelledError):

        async def main() -> None:
            status = 1
            try:
                await _serve(app, http, started)
                status = 0
            finally:
                arm(status)

        run_loop(main())


@contextmanager
def _sure_exit() -> Iterator[Callable[[int], None]]:
    """Once armed, end the process even if the user's threads or tasks never end."""
    before, done = set(threading.enumerate()), threading.Event()

    def wait(status: int) -> None:
        if not done.wait(_EXIT_WAIT):
            log.warning("a thread or task of the app still runs, and is not waited for")
            sys.stdout.flush()
            os._exit(status)

    try:
        yield lambda status: threading.Thread(target=wait, args=[status], daemon=True).start()
    finally:
        if all(thread.daemon for thread in set(threading.enumerate()) - before):
            done.set()


def run_client(app: Runtime, job: Callable[[], Awaitable[T]]) -> T:
    """Run `job` with the app started but not listening, on the broker that the app uses."""
    log_to_stderr(logging.WARNING)
    if missing := missing_urls(app):
        folder = app.settings.folder
        if folder is None or (addresses := running_server(folder)) is None:
            raise ConfigError(
                f"{app.name} has no {missing[0]} URL, and is not running with a server of its "
                f"own in its data_dir: start it with `stagewire run`, or pass --{missing[0]} URL"
            )
        _use(app, addresses, missing)
    options = app.settings.mqtt_options
    if (taken := options.get("client_id")) and any(map(app.receives, app.behaviors)):
        # The broker would throw off the running app, which has that ID.
        app.configure(mqtt_options={**options, "client_id": f"{taken}-{secrets.token_hex(4)}"})

    async def main() -> T:
        async with app.configure(listen=False, lifespan=None):
            return await job()

    return run_loop(main())


@contextmanager
def own_broker(app: Runtime, *, login: bool = False) -> Iterator[None]:
    """Give the app a private server for each broker that it needs and has no URL for."""
    with ExitStack() as stack:
        if missing := missing_urls(app):
            folder = app.settings.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            addresses = running_server(folder)
            if addresses is None:
                addresses = stack.enter_context(_server_on_its_ports(folder, login))
            urls = " and ".join(getattr(addresses, name) for name in missing)
            text = "no %s URL was given, so a private nats-server runs at %s, in %s"
            log.info(text, " or ".join(missing).upper(), urls, folder)
            if "@" in urls:
                log.info("its password is in %s", folder / "broker" / "token")
            _use(app, addresses, missing)
        if url := stack.enter_context(websocket(app.settings.nats if "nats" in missing else None)):
            log.info("browsers reach it at %s", url)
        yield


@contextmanager
def _server_on_its_ports(folder: Path, login: bool) -> Iterator[Addresses]:
    """Start a private server on the ports that it last had, where its clients look for it."""
    note, last = folder / "broker" / "ports", (0, 0)
    with suppress(OSError, ValueError):
        port, mqtt_port = map(int, note.read_text().split())
        last = port, mqtt_port
    with ExitStack() as stack:
        try:
            server = stack.enter_context(EmbeddedServer(folder, "127.0.0.1", *last, login=login))
        except ConfigError:
            if not any(last):
                raise
            server = stack.enter_context(EmbeddedServer(folder, login=login))
            log.warning("port %d or %d is taken, so restart the clients that used them", *last)
        note.write_text(" ".join(url.rpartition(":")[2] for url in server.addresses))
        yield server.addresses


@contextmanager
def websocket(private: str | None) -> Iterator[str | None]:
    """Open `--ws-port` to the private server at this URL, if it was asked for. Yields its URL."""
    context = click.get_current_context(silent=True)
    flags = context.meta if context else {}
    # They are taken away, as a command may come here twice.
    port, origins = flags.pop("stagewire.ws_port", None), flags.pop("stagewire.ws_origin", ())
    if port is None:
        if origins:
            raise ConfigError("--ws-origin needs --ws-port")
        yield None
    elif private is None:
        raise ConfigError(
            "--ws-port is for a private server, and a NATS URL was given: "
            "open the port on that server, as with `stagewire broker --ws-port`"
        )
    else:
        from stagewire.runtime.transports.nats.server.websocket import websocket_to

        with websocket_to(private, port, origins) as url:
            yield url


def missing_urls(app: Runtime) -> list[str]:
    settings = app.settings
    stages = [behavior.transport for behavior in app.behaviors]
    for behavior in app.behaviors:
        if isinstance(queue := last_resort(behavior.strategy(emitting=False)), ErrorQueue):
            stages.append(queue.transport)
    own = set(settings.transports)
    connections = {via.connection for via in stages if via and via.route.transport not in own}
    used = {*connections, settings.shared} - own
    return [name for name in Addresses._fields if name in used and not getattr(settings, name)]


def log_to_stderr(level: int = logging.INFO) -> None:
    """Set logging up, unless the app has done so."""
    if logging.getLogger().handlers or log.handlers:
        return
    handler = logging.StreamHandler()
    if _flag("log_json"):
        from stagewire.runtime.telemetry.logs import JsonFormatter

        handler.setFormatter(JsonFormatter())
    logging.basicConfig(
        level=level, handlers=[handler], format="%(asctime)s %(levelname)s %(message)s"
    )


async def _serve(app: Runtime, http: str | None, started: Callable[[], None]) -> None:
    signals = StopSignals(app.settings.drain_timeout)
    async with AsyncExitStack() as stack:
        stack.enter_context(signals.heard())
        if http:
            from stagewire.runtime.telemetry.server import Console

            await stack.enter_async_context(Console(app, http, token=_flag("http_token")))
        await stack.enter_async_context(app)
        signals.starting = None
        started()
        relax_garbage_collector()
        worker = "" if app.settings.worker is None else f" (worker {app.settings.worker})"
        log.info("%s is running%s, as %s", app.name, worker, app.id)
        waits = [asyncio.create_task(signals.stop.wait()), asyncio.create_task(app.wait())]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for wait in waits:
            wait.cancel()
    log.info("%s has stopped%s", app.name, worker)


def _use(app: Runtime, addresses: Addresses, names: list[str]) -> None:
    urls: Any = {name: getattr(addresses, name) for name in names}
    app.configure(**urls)


def _flag(name: str) -> Any:
    context = click.get_current_context(silent=True)
    return context.meta.get(f"stagewire.{name}") if context else None
