"""From the stages a user lists to the stages that run: defaults go in, and order is checked."""

from collections.abc import Callable, Sequence
from typing import Any

from stagewire.pipeline.engine import process_of
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.order import check_order
from stagewire.pipeline.stage import Role, StageLike, is_noop, name_of, role_of
from stagewire.pipeline.wire import Wire
from stagewire.stages.dedupe import ContentKeyDedupeStage, IDDedupeStage
from stagewire.stages.identify import ContentKeyStage, IDStage
from stagewire.stages.notify import NotifyStage
from stagewire.stages.sign import DefaultSignStage
from stagewire.stages.verify import DefaultVerifyStage, EnvelopeStage, SelfAttestingVerifyStage

_RANK = {role: rank for rank, role in enumerate(Role)}
_EMIT_ONLY = {Role.ID, Role.SIGN, Role.TRANSPORT}
_RECEIVE_ONLY = {Role.VERIFY, Role.DEDUPE}
_ONE_AT_MOST = (Role.ID, Role.SIGN, Role.STORE, Role.TRANSPORT)
_NEED_SIGNATURES = (DefaultSignStage, DefaultVerifyStage, SelfAttestingVerifyStage)


def emit_stages(
    kind: str, listed: Sequence[StageLike], wire: Wire, content_key: Callable[[Any], str] | None
) -> tuple[StageLike, ...]:
    where = f"{kind}, emit"
    _check(listed, wire, where, misplaced=_RECEIVE_ONLY)
    stages = list(listed)
    defaults: list[StageLike | None] = [
        IDStage(),
        ContentKeyStage(content_key) if content_key else None,
        DefaultSignStage() if wire.signed else None,
    ]
    # As late as may be, so that the user's own stages can still change the payload.
    for default in defaults:
        if default is not None and not _filled(stages, default):
            later = (i for i, stage in enumerate(stages) if _rank(stage) > _rank(default))
            stages.insert(next(later, len(stages)), default)
    if not _filled(stages, NotifyStage()):
        stages.append(NotifyStage())
    check_order(stages, where, emitting=True)
    return tuple(stages)


def receive_stages(
    kind: str, listed: Sequence[StageLike], wire: Wire, emit: Sequence[StageLike]
) -> tuple[StageLike, ...]:
    where = f"{kind}, receive"
    _check(listed, wire, where, misplaced=_EMIT_ONLY)
    stages = list(listed)
    defaults = [
        DefaultVerifyStage() if wire.signed else None,
        EnvelopeStage() if wire.signed else None,
        find(emit, Role.CONTENT_KEY),
        IDDedupeStage(),
    ]
    # As early as may be, so that the user's own stages see only sound messages.
    for default in defaults:
        if default is not None and not _filled(stages, default):
            stages.insert(_early_place(stages, default), default)
    for default in (find(emit, Role.GOSSIP), NotifyStage()):
        if default is not None and not _filled(stages, default):
            stages.append(default)
    check_order(stages, where)
    return tuple(stages)


def find(stages: Sequence[StageLike], role: Role) -> StageLike | None:
    """The first stage that really does this role's job."""
    return next((s for s in stages if role_of(s) is role and not is_noop(s)), None)


def _rank(stage: StageLike) -> int:
    role = role_of(stage)
    return -1 if role is None or is_noop(stage) else _RANK[role]


def _early_place(stages: Sequence[StageLike], default: StageLike) -> int:
    """Just after the stages whose roles come before the default's, and ahead of the rest."""
    place = 0
    for index, stage in enumerate(stages):
        if _RANK[Role.TRANSFORM] < _rank(stage) < _rank(default):
            place = index + 1
    return place


def _filled(stages: Sequence[StageLike], default: StageLike) -> bool:
    # Content keys can be empty, so deduping by them does not stand in for deduping by ID.
    return any(
        role_of(stage) is role_of(default) and not isinstance(stage, ContentKeyDedupeStage)
        for stage in stages
    )


def _check(listed: Sequence[StageLike], wire: Wire, where: str, misplaced: set[Role]) -> None:
    for stage in listed:
        process_of(stage)
        if role_of(stage) in misplaced and not is_noop(stage):
            raise ConfigError(f"{where}: {name_of(stage)} belongs in the other list")
        if isinstance(stage, _NEED_SIGNATURES) and not wire.signed:
            raise ConfigError(
                f"{where}: {name_of(stage)} needs signatures, "
                f"and the {type(wire).__name__} wire format carries none"
            )
    for role in _ONE_AT_MOST:
        names = [name_of(s) for s in listed if role_of(s) is role and not is_noop(s)]
        if len(names) > 1:
            raise ConfigError(f"{where}: list one {role.value} stage, not {' and '.join(names)}")
    check_order(listed, where)
