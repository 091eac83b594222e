"""Test your behaviors: a network in memory, and laws that are checked against made-up traffic."""

from stagewire.testing import laws
from stagewire.testing.network.faults import Faults
from stagewire.testing.network.network import Network
from stagewire.testing.search.checking import LawBroken, check
from stagewire.testing.search.stage_orders import commute, orders
from stagewire.testing.service.exploring import check_apps
from stagewire.testing.trial.traffic import Send, Traffic
from stagewire.testing.trial.trial import Trial

__all__ = [
    "Faults",
    "LawBroken",
    "Network",
    "Send",
    "Traffic",
    "Trial",
    "check",
    "check_apps",
    "commute",
    "laws",
    "orders",
]
