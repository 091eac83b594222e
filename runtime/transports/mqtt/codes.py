"""What a broker's refusals mean: the reason codes of MQTT 5.0, section 2.4.

They come in CONNACK, SUBACK, PUBACK, PUBREC and DISCONNECT. MQTT 3.1.1 has only 0x80 in a SUBACK,
and CONNACK codes that paho translates to these.
"""

from enum import Enum
from typing import NamedTuple

from stagewire.pipeline.errors import InvalidMessage, StagewireError, Unavailable

FAILURE = 0x80  # and above
TAKEN_OVER, TOO_LARGE = 0x8E, 0x95
UNANSWERED = 0x100  # our own, for a broker that answers pings and not this


class Cure(Enum):
    WAIT = "wait"  # The whole broker is away or busy.
    RETRY = "retry"  # It may pass, and it may concern one topic, so no other waits for it.
    NEVER = "never"  # Someone must change the message, the app or the broker.


class Reason(NamedTuple):
    cure: Cure
    text: str

    def error(self, topic: str) -> StagewireError:
        """For a message that the broker answered with this."""
        detail = f"the MQTT broker refused a message to {topic}: {self.text}"
        if self.cure is Cure.NEVER:
            return InvalidMessage(self.text.replace(" ", "_").lower(), detail)
        return Unavailable(detail) if self.cure is Cure.WAIT else StagewireError(detail)


_REASONS = {
    0x80: Reason(Cure.RETRY, "unspecified error"),
    0x81: Reason(Cure.NEVER, "malformed packet"),
    0x82: Reason(Cure.NEVER, "protocol error"),
    0x83: Reason(Cure.RETRY, "implementation specific error"),
    0x84: Reason(Cure.NEVER, "unsupported protocol version"),
    0x85: Reason(Cure.NEVER, "client identifier not valid"),
    0x86: Reason(Cure.NEVER, "bad user name or password"),
    0x87: Reason(Cure.NEVER, "not authorized"),
    0x88: Reason(Cure.WAIT, "server unavailable"),
    0x89: Reason(Cure.WAIT, "server busy"),
    0x8A: Reason(Cure.NEVER, "banned"),
    0x8B: Reason(Cure.WAIT, "server shutting down"),
    0x8C: Reason(Cure.NEVER, "bad authentication method"),
    0x8D: Reason(Cure.WAIT, "keep alive timeout"),
    0x8E: Reason(Cure.WAIT, "session taken over"),
    0x8F: Reason(Cure.NEVER, "topic filter invalid"),
    0x90: Reason(Cure.NEVER, "topic name invalid"),
    0x91: Reason(Cure.RETRY, "packet identifier in use"),
    0x92: Reason(Cure.RETRY, "packet identifier not found"),
    0x93: Reason(Cure.WAIT, "receive maximum exceeded"),
    0x94: Reason(Cure.NEVER, "topic alias invalid"),
    0x95: Reason(Cure.NEVER, "too large"),
    0x96: Reason(Cure.WAIT, "message rate too high"),
    0x97: Reason(Cure.RETRY, "quota exceeded"),
    0x98: Reason(Cure.WAIT, "administrative action"),
    0x99: Reason(Cure.NEVER, "payload format invalid"),
    0x9A: Reason(Cure.NEVER, "retain not supported"),
    0x9B: Reason(Cure.NEVER, "QoS not supported"),
    0x9C: Reason(Cure.WAIT, "use another server"),
    0x9D: Reason(Cure.NEVER, "server moved"),
    0x9E: Reason(Cure.NEVER, "shared subscriptions not supported"),
    0x9F: Reason(Cure.WAIT, "connection rate exceeded"),
    0xA0: Reason(Cure.WAIT, "maximum connect time"),
    0xA1: Reason(Cure.NEVER, "subscription identifiers not supported"),
    0xA2: Reason(Cure.NEVER, "wildcard subscriptions not supported"),
    UNANSWERED: Reason(Cure.RETRY, "it gives no answer, as some do to a QoS that they lack"),
}


def reason(code: int) -> Reason:
    return _REASONS.get(code) or Reason(Cure.RETRY, f"reason code {code:#x}")
