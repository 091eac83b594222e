"""Letting the messages that a rewind brings again through dedupe, which knows them all."""

from collections import OrderedDict
from collections.abc import Sequence
from inspect import isawaitable
from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Answer, Role, role_of
from stagewire.runtime.core.outcomes import COPIES
from stagewire.runtime.core.records import FOR_ITS_AGE
from stagewire.runtime.operating.orders import Rewound
from stagewire.stages.claims import WINDOW

_BY_CONTENT = "duplicate_content"


def past_dedupe(steps: Sequence[Step], rewound: Rewound) -> list[Step]:
    return [_lenient(s, rewound) if role_of(s.stage) is Role.DEDUPE else s for s in steps]


def _lenient(step: Step, rewound: Rewound) -> Step:
    """It forgets what came before the rewind. Copies within the stream are still dropped."""
    reason: str = getattr(step.stage, "reason", "duplicate_id")
    first_at: OrderedDict[tuple[str, str], str] = OrderedDict()

    def process(message: Message[Any], context: Context) -> Answer:
        packet = context._run.received
        if packet is None or not _is_rewound(packet.sequence, rewound):
            return step.process(message, context)
        key = (message.content_key, "") if reason == _BY_CONTENT else (message.id, message.from_id)
        if key[0] and first_at.setdefault(key, packet.sequence) != packet.sequence:
            return Drop(reason)
        if len(first_at) > WINDOW:
            first_at.popitem(last=False)
        context._run.job.rewind = str(rewound.at_ns)
        return overruled(message, context)

    async def overruled(message: Message[Any], context: Context) -> StageResult:
        """Dedupe is still asked, so that it learns of those that were not handled before."""
        run, others = context._run, context._run.claims
        result = await answer if isawaitable(answer := step.process(message, context)) else answer
        if not (isinstance(result, Drop) and result.reason in (*COPIES, *FOR_ITS_AGE)):
            return result
        # While it has a claim, Store would refuse it as a copy too.
        run.endings, run.claims = run.endings + run.claims[len(others) :], others
        return Continue(message)

    return step._replace(process=process)


def _is_rewound(sequence: str, rewound: Rewound) -> bool:
    """The time tells a stream that was made anew, which counts from 1 again."""
    match sequence.rsplit(":", 2):
        case [rewound.stream, seq, stored_ns] if seq.isdigit() and stored_ns.isdigit():
            return int(seq) <= rewound.last_seq and int(stored_ns) <= rewound.last_ns
    return False
