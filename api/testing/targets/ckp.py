"""A CKP kernel as a target. Each run gets a copy of its folder, without its records."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.stage import StageLike
from stagewire.protocols.ckp import NatsKernelLoop
from stagewire.protocols.ckp.cycle import steps
from stagewire.protocols.ckp.cycle.handlers import Handler
from stagewire.protocols.ckp.definition.access import ANONYMOUS
from stagewire.protocols.ckp.wire.envelope import headers_for
from stagewire.runtime.app import Runtime
from stagewire.testing.payloads.addressing import Outgoing
from stagewire.testing.payloads.schemas import Shape, record
from stagewire.testing.targets.target import Target
from stagewire.testing.user_code.reachable_code import Constants

_LEFT_OUT = shutil.ignore_patterns(
    ".*", "__pycache__", "node_modules", "instances", "ledger", "logs"
)
_VALUE = {"anyOf": [{"type": "string"}, {"type": "number"}]}
_MOST_KEYS = 12


class KernelTarget(Target):
    """A payload is a request's body: `{"action": ..., "data": {...}}`."""

    whole = True

    def __init__(self, app: NatsKernelLoop) -> None:
        super().__init__(app)
        self._loop, self._handlers = app, app._parts.handlers
        if not self._handlers.loaded:
            self._handlers.load()

    @property
    def behaviors(self) -> list[Behavior[Any]]:
        return [self._loop._input]

    def fresh(self, scratch: Path, *, handlers: bool = True) -> Runtime:
        folder = Path(tempfile.mkdtemp(dir=scratch)) / self._loop.kernel.folder.name
        shutil.copytree(self._loop.kernel.folder, folder, ignore=_LEFT_OUT)
        loop = NatsKernelLoop(
            folder,
            self._handlers._code,
            before_handler=self._given(steps.Validate, steps.Dispatch),
            after_handler=self._given(steps.Dispatch, steps.WriteInstance),
            nats=None,
        )
        if not handlers:
            if not (own := loop._parts.handlers).loaded:
                own.load()
            own.by_action = dict.fromkeys(own.by_action, Handler.of(_answer))
        return loop

    def shape(self, behavior: Behavior[Any]) -> Shape:
        kernel, requests = self._loop.kernel, []
        for name, action in kernel.actions.items():
            handler = self._handlers.by_action.get(name)
            if handler and kernel.grants.judge(ANONYMOUS, action, 0)[0]:
                # The keys that a handler reads are among the strings in its code.
                texts = Constants.of(
                    [getattr(handler.function, "__func__", handler.function)]
                ).texts
                keys = [text for text in texts if text.isidentifier() and text.islower()]
                data = record(dict.fromkeys(keys[:_MOST_KEYS], _VALUE))
                requests.append(record({"action": {"enum": [name]}, "data": data}))
        refused = record({"action": {"enum": list(kernel.actions)}, "data": record({})})
        return {"anyOf": requests or [refused]}

    def outgoing(
        self, behavior: Behavior[Any], payload: Any, number: int, sender: str = "alice"
    ) -> Outgoing:
        return Outgoing(payload, headers=headers_for(f"tx-{number:012}", sender, "anonymous"))

    def _given(self, after: type, before: type) -> Sequence[StageLike]:
        """The stages between two steps that came as arguments, and not from the processor."""
        stages = self._loop._stages
        start, end = ([type(stage) for stage in stages].index(each) for each in (after, before))
        theirs = (*self._handlers.before, *self._handlers.after)
        between = (stage for stage in stages[start + 1 : end] if not isinstance(stage, steps.Wake))
        return [stage for stage in between if stage not in theirs]


async def _answer(data: object) -> dict[str, Any]:
    return {"status": "ok"}
