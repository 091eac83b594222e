"""What a transport can do. Defaults follow this, and never a transport's name."""

from enum import Flag, auto


class Ability(Flag):
    """What a transport can do. Join several with `|`, as the `abilities` of a `Transport`."""

    NONE = 0  # it only carries bytes
    DURABLE = auto()  # it keeps a packet for a receiver that is away, until it is settled
    REDELIVERS = auto()  # it brings a packet again after the verdict RETRY
    HEADERS = auto()  # it carries headers beside the bytes
    ONE_PEER = auto()  # it sends to the peer named as `to`, and waits for that peer's verdict
    REPLIES = auto()  # it has inboxes for replies
    SHARES_WORK = auto()  # subscribers that name the same queue share the packets
    FAILS_AS_ONE = auto()  # an outage hits all routes at once, so their emits wait in one line


# What makes retries the default: a failed message is not the source's to lose.
STREAM = Ability.DURABLE | Ability.REDELIVERS
