"""Which orders of stages do harm."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from stagewire.pipeline.errors import OrderError
from stagewire.pipeline.stage import Role, StageLike, is_noop, name_of, role_of


class Rule(NamedTuple):
    """Each role in `first` must come before each role in `then`."""

    first: tuple[Role, ...]
    then: tuple[Role, ...]
    harm: str
    emit_only: bool = False


# Tests show that each rule is needed, and that together they are enough.
RULES = (
    Rule((Role.TRANSFORM,), (Role.ID, Role.SIGN), "the ID or signature no longer matches"),
    Rule(
        (Role.ID,),
        (Role.SIGN, Role.STORE, Role.GOSSIP, Role.TRANSPORT),
        "the message has no identity",
    ),
    Rule((Role.SIGN,), (Role.STORE, Role.GOSSIP, Role.TRANSPORT), "an unsigned copy leaves"),
    Rule((Role.STORE,), (Role.TRANSPORT,), "a crash leaves a sent message unrecorded"),
    Rule((Role.VERIFY,), (Role.DEDUPE,), "a forgery shadows the real message"),
    Rule(
        (Role.VERIFY, Role.DEDUPE),
        (Role.RATE_LIMIT,),
        "forgeries and copies spend the sender's budget",
    ),
    Rule(
        (Role.VERIFY, Role.DEDUPE, Role.RATE_LIMIT, Role.FILTER),
        (Role.STORE, Role.GOSSIP),
        "rejected messages are kept or spread",
    ),
    Rule((Role.RATE_LIMIT, Role.FILTER), (Role.TRANSPORT,), "rejected messages are sent"),
    Rule((Role.STORE,), (Role.GOSSIP,), "what the ledger refuses is spread"),
    # A received key travels unsigned, so it is cleared once the message is verified.
    Rule((Role.VERIFY,), (Role.CONTENT_KEY,), "the content key is lost"),
    Rule(
        (Role.TRANSFORM,),
        (Role.CONTENT_KEY,),
        "the content key no longer matches",
        emit_only=True,
    ),
)


def check_order(stages: Sequence[StageLike], where: str, *, emitting: bool = False) -> None:
    """Raise `OrderError` for the first pair of stages that is the wrong way round."""
    for early, late in combinations([stage for stage in stages if not is_noop(stage)], 2):
        if harm := harm_of(early, late, emitting=emitting):
            raise OrderError(
                f"{where}: {name_of(late)} must come before {name_of(early)}, or else {harm}"
            )


def harm_of(early: StageLike, late: StageLike, *, emitting: bool = False) -> str | None:
    """What goes wrong when `early` runs before `late`, if anything."""
    for needed, harm in getattr(early, "follows", {}).items():
        if role_of(late) is needed or (isinstance(needed, type) and isinstance(late, needed)):
            return str(harm)
    for rule in RULES:
        applies = emitting or not rule.emit_only
        if applies and role_of(late) in rule.first and role_of(early) in rule.then:
            return rule.harm
    return None
