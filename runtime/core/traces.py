"""Noticing whether a step left a trace: a changed message, a note, a variable or an `on_end`."""

from collections.abc import Awaitable
from contextvars import copy_context
from inspect import isawaitable
from typing import Any

import msgspec

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Answer

_encode = msgspec.msgpack.Encoder(
    enc_hook=lambda value: getattr(value, "__dict__", None) or repr(value)
).encode


def watched(step: Step, *, sees_notes: bool = True) -> Step:
    """The same step, which adds its name to the job's `traced` if it leaves a trace."""
    name, process, _ = step

    def watch(message: Message[Any], context: Context) -> Answer:
        before, variables = _fingerprint(message), copy_context()
        endings, claims = context._run.endings, context._run.claims

        def compare(result: StageResult) -> StageResult:
            run = context._run
            if isinstance(result, Continue) and (
                (sees_notes and run.notes)  # One that only reads a note looks no different.
                or run.endings is not endings
                or run.claims is not claims
                or not _is_same(message, result.message, before)
                or _differs(copy_context(), variables)
            ):
                run.job.traced += (name,)
            return result

        async def compare_later(answer: Awaitable[StageResult]) -> StageResult:
            return compare(await answer)

        answer = process(message, context)
        return compare_later(answer) if isawaitable(answer) else compare(answer)

    return step._replace(process=watch)


def _is_same(given: Message[Any], returned: object, fingerprint: object) -> bool:
    return (returned is given or not _differs(returned, given)) and (
        _fingerprint(given) == fingerprint
    )


def _fingerprint(message: Message[Any]) -> object:
    """It shows a change in place. Where it cannot be taken, all counts as changed."""
    try:
        return _encode((message.payload, message.headers, message.params))
    except Exception:
        return object()


def _differs(one: object, other: object) -> bool:
    try:
        return bool(one != other)
    except Exception:  # Comparing runs the user's code.
        return True
