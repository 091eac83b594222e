"""What can happen to an order."""

from typing import Annotated

import msgspec

from stagewire import Behavior
from stagewire.behaviors import JetStream


class Order(msgspec.Struct):
    number: Annotated[int, msgspec.Meta(ge=1, le=10**9)]
    item: Annotated[str, msgspec.Meta(pattern=r"^[\w -]{1,100}\Z")]


class Events:
    """The kinds, for the consumer `durable`. It gets each order's events in the stream's order."""

    def __init__(self, durable: str) -> None:
        def event(kind: str) -> Behavior[Order]:
            route = JetStream(f"shop.{kind}", stream="SHOP", durable=durable)
            return Behavior(kind, Order, emit=[route], ordering_key=lambda order: order.number)

        self.placed = event("placed")
        self.paid = event("paid")
        self.reserved = event("reserved")
        self.overdue = event("overdue")
        self.confirmed = event("confirmed")
        self.cancelled = event("cancelled")
        self.refunded = event("refunded")
