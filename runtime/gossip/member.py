"""What gossip uses of the node that takes part in it."""

from collections.abc import Mapping
from typing import NamedTuple

from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.core.status import Status
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.settings import Settings


class Member(NamedTuple):
    settings: Settings
    identity: Identity
    peers: Peers
    ledger: Ledger
    receivers: Mapping[str, Receiver]
    outcomes: Outcomes
    status: Status
