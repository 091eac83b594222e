"""Which steps a later try skips: those that have passed, by name, and have left no trace."""

from collections.abc import Collection, Iterable, Sequence

from stagewire.pipeline.engine import Step
from stagewire.pipeline.stage import Role, role_of

_AT_EACH_TRY = (Role.VERIFY, Role.ENVELOPE, Role.ID, Role.SIGN)


def is_users(step: Step) -> bool:
    """Whether it is a stage that Stagewire knows nothing of."""
    module = getattr(step.stage, "__module__", None) or ""
    return not module.startswith(("stagewire.stages.", "stagewire.runtime."))


def can_be_skipped(step: Step) -> bool:
    return not (getattr(step.stage, "on_retry", False) or role_of(step.stage) in _AT_EACH_TRY)


def passed_before(steps: Sequence[Step], stopped_at: str) -> list[str]:
    """The steps that a try got past, and that need not run at each. None if that is not known."""
    names = [step.name for step in steps]
    ran = steps[: names.index(stopped_at)] if stopped_at in names else ()
    return [step.name for step in ran if can_be_skipped(step)]


def left_after(steps: Sequence[Step], passed: Collection[str]) -> list[Step]:
    """Stages of one name are told apart by a number, which a deploy can swap. So all must pass."""
    unsure = {_name(step) for step in steps if step.name not in passed}
    return [step for step in steps if _name(step) in unsure or not can_be_skipped(step)]


def joined(*names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for each in names for name in each))


def _name(step: Step) -> str:
    return step.name.partition("#")[0]
