"""Reaching an app's ledger and streams from a command, whether or not the app is running."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from inspect import isawaitable
from typing import Any, TypeVar, overload

import click

from stagewire.cli.serving import missing_urls
from stagewire.pipeline.errors import ConfigError, LedgerError
from stagewire.runtime.app import Runtime
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.database import FILE_NAME
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.operating.on_call import OnCall
from stagewire.runtime.operating.stores import Stores
from stagewire.runtime.recovery.dead_letters import stream_route
from stagewire.runtime.transports.nats.server.embedded import running_server
from stagewire.runtime.transports.registry import Transports

T = TypeVar("T")

limit_option = click.option(
    "--limit", type=click.IntRange(1), default=50, show_default=True, help="The most to list."
)


@overload
def in_ledger(app: Runtime, job: Callable[[Ledger], Awaitable[T]]) -> T: ...
@overload
def in_ledger(app: Runtime, job: Callable[[Ledger], T]) -> T: ...
def in_ledger(app: Runtime, job: Callable[[Ledger], Any]) -> Any:
    _require_ledger(app)

    async def main() -> Any:
        async with Ledger(app.settings) as opened:
            answer = job(opened)
            return await answer if isawaitable(answer) else answer

    return asyncio.run(main())


def on_call(app: Runtime, job: Callable[[OnCall], Awaitable[T]], *, letters: bool = True) -> T:
    """With `letters` it is about kept messages, which only a ledger or a stream of ours has."""
    folder = app.settings.folder
    if folder is not None and "nats" in missing_urls(app) and (private := running_server(folder)):
        app.configure(nats=private.nats)
    has_ledger = folder is not None and (folder / FILE_NAME).exists()
    if folder is None and "nats" in missing_urls(app):
        raise ConfigError(f"{app.name} has no data_dir: pass --nats URL, or --data-dir")
    if letters and (folder is not None or not any(map(stream_route, app.behaviors))):
        _require_ledger(app)

    def seed() -> bytes:
        if not (app.identity.lasting or folder):
            raise ConfigError(f"this kind is signed, so give {app.name}'s key in STAGEWIRE_SEED")
        return app.identity.seed

    async def main() -> T:
        async with AsyncExitStack() as stack:
            ledger = await stack.enter_async_context(Ledger(app.settings)) if has_ledger else None
            transports = Transports(app.settings, Identity(app.name), Peers(None, 1))
            stack.push_async_callback(transports.close)
            bindings = app._bindings.values
            return await job(OnCall(Stores(app.settings, bindings, seed, ledger, transports)))

    return asyncio.run(main())


async def shrink(opened: Ledger) -> None:
    try:
        await opened.database.shrink()
    except LedgerError as error:
        click.echo(f"the file keeps its size, and will use the free space again: {error}", err=True)


def _require_ledger(app: Runtime) -> None:
    if (folder := app.settings.folder) is None:
        raise ConfigError(f"{app.name} has no data_dir, so it keeps no ledger: pass --data-dir")
    if not (folder / FILE_NAME).exists():
        raise ConfigError(f"there is no ledger in {folder}: has {app.name} run there?")
