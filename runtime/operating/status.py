"""Gathering an app's status from its ledger and its broker."""

import asyncio
from contextlib import suppress
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, StagewireError, describe
from stagewire.runtime.core.records import Filter
from stagewire.runtime.operating.reports import AppStatus, KindStatus
from stagewire.runtime.operating.stores import Stores
from stagewire.stages.addresses import safe_name


async def status_of(stores: Stores, patience: float) -> AppStatus:
    """With its broker away, it still tells what the ledger knows."""
    status = AppStatus(kinds=[KindStatus(kind=each.kind) for each in stores.received()])
    if (ledger := stores.ledger) is not None:
        orders, path = await stores.orders.in_ledger(), ledger.database.path
        for row in status.kinds:
            row.dead_letters, row.parked = ledger.work.count_dead(Filter(kind=row.kind))
            row.waiting = ledger.work.waiting(row.kind)
            row.held_keys = ledger.work.held_keys(row.kind) if row.dead_letters else 0
            row.paused = row.kind in orders and orders[row.kind].paused
        status.outbox = ledger.work.in_lines()
        for file in path.parent.glob(f"{path.name}*") if path else ():
            with suppress(FileNotFoundError):
                status.ledger_bytes += file.stat().st_size
    try:
        async with stores.settings.clock.timeout(patience):
            await _add_from_broker(stores, status)
    except (StagewireError, TimeoutError) as error:
        if ledger is None:
            raise
        status.trouble = describe(error) if str(error) else "NATS does not answer"
    return status


async def _add_from_broker(stores: Stores, status: AppStatus) -> None:
    orders = await stores.orders.read()
    for row in status.kinds:
        row.paused = row.kind in orders and orders[row.kind].paused
    pairs = zip(stores.received(), status.kinds, strict=True)
    await asyncio.gather(*(_add_for_kind(stores, *pair) for pair in pairs))
    if (stream := await stores.stream()) is not None:
        app = stores.settings.name
        own = (f"stagewire-delayed-{safe_name(app)}", f"KV_{safe_name(f'stagewire-{app}')}")
        for name in (stream.name, *own):
            with suppress(ConfigError):  # The login need not have the right to look.
                status.stream_bytes += await stream.size_of(name)


async def _add_for_kind(stores: Stores, behavior: Behavior[Any], row: KindStatus) -> None:
    if (route := stores.route(behavior)) is None:
        return
    with suppress(ConfigError):
        position = await stores.position(route)
        row.lag, oldest_ns = await position.lag() if position else (0, None)
        waited = (stores.settings.clock.now_ns() - oldest_ns) / 1e9 if oldest_ns else 0.0
        row.oldest_seconds = None if row.lag and not oldest_ns else round(max(0.0, waited), 1)
    if (stream := await stores.stream()) is None:
        return
    if not stores.settings.has_disk:
        dead, parked = await stream.count(Filter(kind=row.kind))
        row.dead_letters, row.parked = row.dead_letters + dead, row.parked + parked
    if behavior.ordering_key is not None:
        row.held_keys = max(row.held_keys, len(await stream.held_keys(row.kind)))
        row.waiting += await stream.count_behind(row.kind)
