"""JetStream's answers, and what each of its errors means for us."""

from enum import Enum
from typing import Any

import msgspec

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.base import STATUS_HEADER


class Then(Enum):
    WAIT = "it passes by itself, and uses up no attempts"
    RETRY = "someone may mend it, so each try counts as an attempt"
    NEVER = "the same request can never succeed"


# By `err_code`, from nats-server's errors.json. Of the others, 429 and 503 wait and the rest retry.
_TABLE = {
    Then.WAIT: (
        *(10004, 10007, 10008, 10009, 10041),  # the cluster has no leader, or is not whole
        *(10118, 10119, 10194, 10195),  # the stream or the consumer is offline
        *(10124, 10202, 10226),  # a stream is moving, or the cluster's members are changing
        *(10158, 10163),  # an earlier write with this ID or subject is not yet stored
        *(10023, 10167),  # the server is overloaded
        *(10035, 10039, 10076),  # JetStream is off, as it is while a server starts or stops
    ),
    Then.RETRY: (
        *(10002, 10028, 10047, 10077),  # the account, the server or the stream is full
        *(10026, 10027),  # too many consumers or streams
        10005,  # too few servers for the replicas
    ),
    Then.NEVER: (
        *(10054, 10097),  # the message, or its headers, are too large
        *(10060, 10063, 10070, 10071, 10164, 10193),  # a Nats-Expected header does not hold
        *(10111, 10165, 10166),  # a rollup or a lifetime that the stream does not take
        *(10168, 10169, 10170, 10171),  # the same for counters,
        *(10188, 10189, 10190, 10191, 10192, 10203, 10212, 10223),  # for schedules,
        *(10174, 10175, 10177, 10179, 10200, 10205, 10206, 10207),  # and for batches
        10109,  # the stream is sealed
        *(10010, 10036),  # it needs a cluster, or cannot be done in one
    ),
}
_THEN = {code: then for then, codes in _TABLE.items() for code in codes}

TOO_LARGE = (10054, 10097)
WRONG_REVISION = (10071, 10164)
NAME_TAKEN = (10013, 10058, 10148)
NO_MESSAGE, NO_STREAM = 10037, 10059
SUBJECT_TAKEN = 10065
NEEDS_MAX_BYTES = 10113
NO_ROOM = (10002, 10047, 10122)
TOO_MANY_PENDING = 10121
_STORE_FAILED = 10077
_OFF_FOR_ACCOUNT = 10039
_decode = msgspec.json.Decoder(dict).decode


class Refused(ConfigError):
    def __init__(self, what: str, error: dict[str, Any]) -> None:
        self.code: int = error.get("code", 0)
        self.err_code: int = error.get("err_code", 0)
        self.description = str(error.get("description"))
        self.then = _THEN.get(self.err_code, Then.WAIT if self.code in (429, 503) else Then.RETRY)
        if self.err_code == _STORE_FAILED and "closed" in self.description:
            self.then = Then.WAIT  # The server is stopping.
        text = f"JetStream refused {what}: {self.description} (error {self.err_code})"
        if self.err_code == NEEDS_MAX_BYTES:
            text += '; give JetStream(...) stream_defaults={"max_bytes": N}'
        super().__init__(text)


class NoJetStream(Unavailable):
    """This account has none, though it may still reach a stream of another."""


def read_answer(answer: Packet, what: str) -> dict[str, Any]:
    """Raises `Unavailable` for what is to be waited for, and `Refused` for other errors."""
    if STATUS_HEADER in answer.headers:
        raise Unavailable(f"no JetStream answers {what}; is it enabled on the server?")
    try:
        body: dict[str, Any] = _decode(answer.data)
    except msgspec.MsgspecError:
        raise Unavailable(f"something other than JetStream answers {what}") from None
    if body.get("duplicate") and not body.get("seq"):  # 2.10's way to say 10158.
        raise Unavailable(f"an earlier copy of {what} is not yet stored")
    if not (error := body.get("error")):
        return body
    if not isinstance(error, dict):
        raise Unavailable(f"something other than JetStream answers {what}")
    if (refusal := Refused(what, error)).then is not Then.WAIT:
        raise refusal
    kind = NoJetStream if refusal.err_code == _OFF_FOR_ACCOUNT else Unavailable
    raise kind(f"JetStream cannot take {what} now: {refusal.description}")
