"""The kinds of message that the other modules share."""

from typing import Annotated

import msgspec

from stagewire import Behavior
from stagewire.behaviors import DefaultStore, JetStream


class Order(msgspec.Struct):
    number: Annotated[int, msgspec.Meta(ge=1, le=10**12)]
    item: Annotated[str, msgspec.Meta(min_length=1, max_length=100)]
    email: Annotated[str, msgspec.Meta(pattern=r"^[^@\s]+@[^@\s]+\Z", max_length=254)]


placed = Behavior(
    "order:placed", Order, emit=[DefaultStore(), JetStream("shop.placed")], receive=[DefaultStore()]
)
payment_due = Behavior("payment:due", Order, emit=[DefaultStore(), JetStream("shop.due")])
viewed = Behavior("item:viewed", str, emit=[JetStream("shop.viewed")])
