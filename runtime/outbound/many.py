"""Emitting many payloads: in order, and with their commits and sends in flight together."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeAlias

from stagewire.pipeline.errors import ConfigError, Panic
from stagewire.pipeline.later import Later
from stagewire.pipeline.results import Continue, StageResult
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.support.fibers import FiberGroup

_IN_FLIGHT = 1024
_BYTES_IN_FLIGHT = 16 << 20
_BETWEEN_YIELDS = 256
_STOPPED = "the app stopped during emit_many, after %d results"

_Flying: TypeAlias = deque[tuple[Later[StageResult | None], int]]  # each with its size


async def emit_many(
    emitter: Emitter,
    payloads: Iterable[Any] | AsyncIterable[Any],
    fibers: FiberGroup,
    **addressing: Any,
) -> list[StageResult]:
    results: list[StageResult] = []
    flying: _Flying = deque()
    room = _BYTES_IN_FLIGHT

    async def land() -> int:
        sending, size = flying.popleft()
        if (result := await sending) is None:
            raise ConfigError(_STOPPED % len(results))
        results.append(result)
        return size

    try:
        async for payload in each(payloads):
            if emitter.status.cancelling:
                raise ConfigError(_STOPPED % len(results))
            job = emitter.job(emitter.message(payload, **addressing))
            result = emitter.prepare(job) or await emitter.begin(job, emitter.around_ordered)
            if type(result) is not Continue:  # It may be kept, and must not pass those before it.
                while flying:
                    room += await land()
                results.append(await emitter.end(job, result))
                await asyncio.sleep(0)
                continue
            job.in_fiber, size = True, len(job.message.body)
            emitter.join(job)
            flying.append((fibers.run(emitter.run(job), copy_context()), size))
            room -= size
            if (len(results) + len(flying)) % _BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)
            while flying and (flying[0][0].done or len(flying) >= _IN_FLIGHT or room < 0):
                room += await land()
        while flying:
            await land()
    except Exception:
        for sending, _ in flying:  # Where the iterable has raised, what it gave before is sent.
            with suppress(Panic):
                await sending
        raise
    return results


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
