"""Emitting many payloads: in order, and with their commits and sends in flight together."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from typing import Any, TypeAlias

from stagewire.pipeline.context import fresh_copy
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.outbound import deferred
from stagewire.runtime.outbound.atomic import Transaction
from stagewire.runtime.outbound.emitter import Emitter

_IN_FLIGHT = 1024
_BYTES_IN_FLIGHT = 16 << 20
_BETWEEN_YIELDS = 256
_STOPPED = "the app stopped during emit_many, after %d results"
_Flying: TypeAlias = deque[tuple[asyncio.Task[StageResult], int]]  # each with its size


async def emit_many(
    emitter: Emitter,
    payloads: Iterable[Any] | AsyncIterable[Any],
    transaction: Transaction | None,
    **addressing: Any,
) -> list[StageResult]:
    messages = (emitter.message(payload, **addressing) async for payload in each(payloads))
    if transaction is not None:
        return [await deferred.hold(emitter, message, transaction) async for message in messages]
    if emitter.waits_for_handler:
        return [await emitter.send(message) async for message in messages]
    singly, together = emitter.around_ordered
    results: list[StageResult] = []
    flying: _Flying = deque()
    room = _BYTES_IN_FLIGHT
    try:
        async for message in messages:
            if emitter.status.cancelling:
                raise ConfigError(_STOPPED % len(results))
            context = fresh_copy(emitter.template)
            result = await emitter.stages(singly, message, context)
            if isinstance(result, Fail):  # It may be kept, and must not pass those before it.
                await _land(flying, results)
                results.append(await emitter.end(result, message, context, keep=True))
                room = _BYTES_IN_FLIGHT
                await asyncio.sleep(0)
                continue
            if type(result) is Continue:
                ready = emitter.pinned(result.message, context)
                rest, size = emitter.run(together, ready, context), len(ready.body)
            else:
                rest, size = emitter.end(result, message, context, keep=True), 0
            flying.append((emitter.tasks.spawn(rest, inherit=True), size))
            room -= size
            if (len(results) + len(flying)) % _BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)
            while flying and (flying[0][0].done() or len(flying) >= _IN_FLIGHT or room < 0):
                task, size = flying.popleft()
                results.append(task.result() if task.done() else await asyncio.shield(task))
                room += size
        await _land(flying, results)
    except asyncio.CancelledError:
        if (caller := asyncio.current_task()) is None or caller.cancelling():
            raise
        raise ConfigError(_STOPPED % len(results)) from None
    finally:
        if flying:  # Where the iterable has raised, what it gave before is sent.
            await asyncio.wait([task for task, _ in flying])
    return results


async def _land(flying: _Flying, results: list[StageResult]) -> None:
    for task, _ in flying:
        results.append(task.result() if task.done() else await asyncio.shield(task))
    flying.clear()


async def each(payloads: Iterable[Any] | AsyncIterable[Any]) -> AsyncIterator[Any]:
    check_iterable(payloads)
    if isinstance(payloads, AsyncIterable):
        async for payload in payloads:
            yield payload
    else:
        for payload in payloads:
            yield payload


def check_iterable(payloads: object) -> None:
    if isinstance(payloads, str | bytes | Mapping) or not isinstance(
        payloads, Iterable | AsyncIterable
    ):
        raise ConfigError(
            f"emit_many takes an iterable of payloads, not a {type(payloads).__name__}"
        )
