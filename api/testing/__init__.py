"""Test your behaviors: a network in memory, and laws that are checked against made-up traffic."""

from stagewire.testing import laws
from stagewire.testing.checking import LawBroken, check
from stagewire.testing.network.faults import Faults
from stagewire.testing.network.network import Network
from stagewire.testing.swaps import commute, orders
from stagewire.testing.traffic import Send, Traffic
from stagewire.testing.trial import Trial

__all__ = [
    "Faults",
    "LawBroken",
    "Network",
    "Send",
    "Traffic",
    "Trial",
    "check",
    "commute",
    "laws",
    "orders",
]
