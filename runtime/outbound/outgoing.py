"""An emit while it is in hand, and the stretches into which its pipeline is cut."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline, Step
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.delivery.decide import Keep
from stagewire.runtime.delivery.job import Job
from stagewire.runtime.delivery.outflow import Group
from stagewire.runtime.ledger.messages import Row

LETS_OUT = (Role.GOSSIP, Role.TRANSPORT, Role.NOTIFY)
EFFECTS = (Role.STORE, *LETS_OUT)


class Plan(NamedTuple):
    """What is left of a try. The emit waits for its turn between `before` and `rest`."""

    steps: Sequence[Step]  # of the whole try
    before: Pipeline
    rest: Pipeline

    @classmethod
    def of(cls, steps: Sequence[Step]) -> "Plan":
        return cls(steps, *Pipeline.of_steps(steps).split(lambda s: role_of(s) in LETS_OUT))

    def cut(self, at: int) -> tuple[Pipeline, "Plan"]:
        """The first steps of `before`, and the plan for when those have run."""
        steps = self.before.steps
        return Pipeline.of_steps(steps[:at]), self._replace(before=Pipeline.of_steps(steps[at:]))


class Outgoing(Job, kw_only=True):
    emitter: Any
    context: Context
    message: Message[Any]  # as it is when `plan` begins
    plan: Plan
    in_fiber: bool = False  # Else it runs in its caller's task.
    skips_line: bool = False  # An earlier emit of its key is waiting for this one.
    turn: Later[None] | None = None
    group: "Group[Outgoing] | None" = None
    admitted: set[object] | None = None  # the breakers that let in an emit of its atomic handler
    on_id: Callable[[str], None] | None = None
    kept: Keep = Keep.NOWHERE

    record: int = 0  # its row in the ledger; -1 if an earlier try stored it
    row: Row | None = None  # the same, while that waits for its group's transaction
    stores_late: bool = False
    may_sign: bool = True  # Else it was read from a broker, and may not be ours.
    is_unsigned: bool = False  # Its atomic handler has yet to end.
    received: Any = None  # the message whose handler emits it, unless that is atomic
    traced: tuple[str, ...] = ()  # the steps that have left a trace
    checked: tuple[Message[Any], Packet] | None = None  # what the transport stage is to send
    draft: tuple[str, Packet] | None = None  # its ID and bytes before the user's stages saw it

    def wait(self, later: Later[Any]) -> Awaitable[Any]:
        return later.parked() if self.in_fiber else later

    def step_aside(self, for_another_process: bool) -> None:
        """An emit's claims are not taken in line, so nothing can wait behind it for one."""


def first_with(roles: tuple[Role, ...], steps: Sequence[Step]) -> int:
    return next((i for i, step in enumerate(steps) if role_of(step.stage) in roles), len(steps))
