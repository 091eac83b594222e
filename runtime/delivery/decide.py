"""The one table that says what follows a try, in both directions.

`judge` names how the try ended. `decide` looks that up under the message's keeper, and says where
the message waits next, how it is counted, and what its source is told.
"""

from enum import StrEnum
from math import inf
from random import Random
from typing import NamedTuple

from stagewire.behaviors.strategies import ErrorPanic, ErrorQueue, ErrorRetry, Strategy, last_resort
from stagewire.pipeline.errors import HeldBack, InvalidMessage, Unavailable, Unreachable
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.core.database_errors import DatabaseUnavailable
from stagewire.runtime.core.outcomes import Status
from stagewire.runtime.delivery.job import Origin, Verdict

SHORT_WAIT = 1.0  # Up to this, a wait in memory costs less than a second delivery.
NO_ROOM_WAIT = 1.0
NO_STORE_WAIT = 60.0  # where only its source can keep what should be parked or a dead letter
_LEAST_WAIT = 0.001  # With less, a message could come back before the clock has moved.


class End(StrEnum):
    """How a try ended. The values complete the sentence "The message ..."."""

    HANDLED = "is handled"
    DROPPED = "is dropped on purpose"
    CURABLE = "is dropped for a curable reason"
    POSTPONED = "is over a `RateLimit`"
    FAILED = "fails, with attempts left"
    UNSENT = "finds its broker or peer away"
    DEAD = "fails, and goes to `ErrorQueue`"
    GIVEN_UP = "fails, and goes to `ErrorLog` or `ErrorDrop`"
    PANIC = "fails, and goes to `ErrorPanic`"
    BEHIND = "is behind one of its key that waits in line"
    HELD = "is behind one of its key that is kept, or a dead letter"
    NO_ROOM = "finds no room in the ledger"
    OVERLOADED = "finds the backlog full"
    STOPPED = "is unfinished when the app stops"
    TAKEN_BACK = "is taken back for another worker"


class Keep(StrEnum):
    """Where the message is from now on."""

    NOWHERE = ""
    LINE = "waits in line"
    SOURCE = "waits at its source"
    LEDGER = "kept"
    BEHIND = "kept behind it"
    OUTBOX = "kept in the outbox"
    PARKING = "parked"
    DEAD_LETTERS = "dead letter"


class Decision(NamedTuple):
    keep: Keep
    verdict: Verdict | None  # for the source, once the message is where `keep` says
    status: Status | None  # None where this was no try
    wait: float = 0  # until the next try


_ACK, _DEAD, _REJECT, _RETRY = Verdict

_HANDLED = Decision(Keep.NOWHERE, _ACK, "ok")
_DROP = Decision(Keep.NOWHERE, _ACK, "dropped")
_REFUSE = Decision(Keep.NOWHERE, _RETRY, "dropped")
_PARK = Decision(Keep.PARKING, _ACK, "dropped")
_NAK = Decision(Keep.SOURCE, _RETRY, "retrying")
_KEEP = Decision(Keep.LEDGER, _ACK, "retrying")
_REST = Decision(Keep.LINE, None, "retrying")
_OUTBOX = Decision(Keep.OUTBOX, None, "retrying")
_BURY = Decision(Keep.DEAD_LETTERS, _DEAD, "dead_lettered")
_GIVE_UP = Decision(Keep.NOWHERE, _REJECT, "failed")
_HALT = Decision(Keep.LINE, None, "failed", inf)  # until the stop puts it back
_STAY = Decision(Keep.LINE, None, None)
_FOLLOW = Decision(Keep.BEHIND, _ACK, None)
_RETURN = Decision(Keep.SOURCE, _RETRY, None)
_SAVE = Decision(Keep.LEDGER, _ACK, None)
_FORGET = Decision(Keep.NOWHERE, _RETRY, None)

RECEIVERS = (
    Origin.STREAM,
    Origin.SESSION,
    Origin.SENDER,
    Origin.NOBODY,
    Origin.LEDGER,
    Origin.CALLER,
)
EMITTERS = (
    Origin.EMITTER,
    Origin.HANDLER,
    Origin.LEDGER,
    Origin.INPUT,
    Origin.CALLER,
    Origin.DATABASE,
)

# fmt: off
_ON_RECEIVE = {
    #                STREAM    SESSION   SENDER    NOBODY    LEDGER    CALLER
    End.HANDLED:    (_HANDLED, _HANDLED, _HANDLED, _HANDLED, _HANDLED, _HANDLED),
    End.DROPPED:    (_DROP,    _DROP,    _DROP,    _DROP,    _DROP,    _DROP),
    End.CURABLE:    (_PARK,    _PARK,    _PARK,    _PARK,    _PARK,    _DROP),
    End.POSTPONED:  (_NAK,     _KEEP,    _REFUSE,  _DROP,    _KEEP,    _DROP),
    End.FAILED:     (_NAK,     _KEEP,    _KEEP,    _KEEP,    _KEEP,    _GIVE_UP),
    End.DEAD:       (_BURY,    _BURY,    _BURY,    _BURY,    _BURY,    _BURY),
    End.GIVEN_UP:   (_GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP),
    End.PANIC:      (_HALT,    _HALT,    _HALT,    _HALT,    _HALT,    _GIVE_UP),
    End.BEHIND:     (_STAY,    _FOLLOW,  _FOLLOW,  _FOLLOW,  _STAY,    _STAY),
    End.HELD:       (_FOLLOW,  _FOLLOW,  _FOLLOW,  _FOLLOW,  _FOLLOW,  _GIVE_UP),
    End.NO_ROOM:    (_NAK,     _REST,    _NAK,     _REST,    _REST,    _GIVE_UP),
    End.OVERLOADED: (_STAY,    _STAY,    _REFUSE,  _DROP,    _STAY,    _DROP),
    End.STOPPED:    (_RETURN,  _SAVE,    _RETURN,  _SAVE,    _SAVE,    _DROP),
    End.TAKEN_BACK: (_RETURN,  _RETURN,  _RETURN,  _FORGET,  _SAVE,    _FORGET),
}
_ON_EMIT = {
    #                EMITTER   HANDLER   LEDGER    INPUT     CALLER    DATABASE
    End.FAILED:     (_KEEP,    _KEEP,    _KEEP,    _GIVE_UP, _GIVE_UP, _NAK),
    End.UNSENT:     (_OUTBOX,  _OUTBOX,  _OUTBOX,  _GIVE_UP, _GIVE_UP, _NAK),
    End.DEAD:       (_BURY,    _BURY,    _BURY,    _GIVE_UP, _GIVE_UP, _BURY),
    End.GIVEN_UP:   (_GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP),
    End.PANIC:      (_GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _GIVE_UP, _NAK),
    End.HELD:       (_FOLLOW,  _FOLLOW,  _FOLLOW,  _GIVE_UP, _GIVE_UP, _NAK),
}
# fmt: on

_ACCEPTED = (Origin.LEDGER, Origin.DATABASE)
_IN_A_STORE = (Keep.LEDGER, Keep.BEHIND, Keep.PARKING, Keep.DEAD_LETTERS)


def judge(
    result: Drop | Fail,
    keeper: Origin,
    attempts: int,
    strategy: Strategy,
    random: Random,
    *,
    emitting: bool = False,
) -> tuple[End, float]:
    """How a try ended, and the wait until the next. `attempts` includes it, if it counts."""
    if isinstance(result, Drop):
        if result.retry_after is not None:
            return End.POSTPONED, max(_LEAST_WAIT, result.retry_after)
        return End.CURABLE if result.curable else End.DROPPED, 0

    cause, final, wait = result.cause, last_resort(strategy), None
    if isinstance(cause, HeldBack) and cause.by_key:
        return End.HELD if cause.in_store or emitting else End.BEHIND, cause.retry_after
    if isinstance(strategy, ErrorRetry) and keeper is not Origin.CALLER:
        wait = strategy.delay(cause, attempts, random)
    elif emitting and keeper in _ACCEPTED and isinstance(cause, Unavailable):
        wait = cause.retry_after  # It was accepted, so it waits whatever its strategy.
    elif isinstance(cause, DatabaseUnavailable) and keeper is not Origin.CALLER:
        wait = cause.retry_after
    if wait is not None:
        return End.UNSENT if emitting and isinstance(cause, Unreachable) else End.FAILED, wait
    if isinstance(final, ErrorPanic):
        return End.PANIC, 0
    # An emitter that is told of a fault in its own message can mend it. We cannot.
    told = keeper is Origin.EMITTER and isinstance(cause, InvalidMessage)
    return End.DEAD if isinstance(final, ErrorQueue) and not told else End.GIVEN_UP, 0


def decide(
    end: End,
    keeper: Origin,
    wait: float = 0,
    *,
    keyed: bool = False,
    counted: bool = False,
    parks: bool = True,
    lasting: bool = True,
) -> Decision:
    """For a received message.

    counted   its route has a `max_deliver`, so each try is to be a delivery
    parks     there is a disk, or its kind is stored
    lasting   what we keep of it outlasts this process
    """
    decision = _ON_RECEIVE[end][RECEIVERS.index(keeper)]
    if end is End.CURABLE and keeper is Origin.NOBODY and not parks:
        decision = _DROP
    is_short = wait <= SHORT_WAIT and not counted
    if decision is _NAK and keeper is Origin.STREAM and (keyed or is_short):
        decision = _REST
    if not lasting and decision.keep in _IN_A_STORE:
        return _with_only_memory(decision, end, keeper, wait)
    return decision._replace(wait=decision.wait or wait)


def decide_emit(end: End, keeper: Origin, wait: float = 0, *, lasting: bool = True) -> Decision:
    if keeper is Origin.DATABASE and end is End.DEAD and not lasting:
        return _NAK._replace(wait=NO_STORE_WAIT)
    return _ON_EMIT[end][EMITTERS.index(keeper)]._replace(wait=wait)


def _with_only_memory(decision: Decision, end: End, keeper: Origin, wait: float) -> Decision:
    """A source that can keep the message is never acked on the strength of our memory."""
    if keeper is Origin.SENDER:
        status: Status = "dropped" if end in (End.CURABLE, End.HELD) else "failed"
        return Decision(Keep.NOWHERE, _RETRY, status)
    if keeper not in (Origin.STREAM, Origin.SESSION):
        return (
            _DROP
            if end is End.STOPPED and keeper is Origin.NOBODY
            else decision._replace(wait=wait)
        )
    if end is End.STOPPED:
        return _RETURN
    if decision.keep in (Keep.PARKING, Keep.DEAD_LETTERS):
        return _REST._replace(wait=NO_STORE_WAIT)
    return Decision(Keep.LINE, None, decision.status, NO_ROOM_WAIT if end is End.HELD else wait)
