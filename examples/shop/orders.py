"""Keeps orders, and sets the time by which each should be paid."""

import os

from shop.database import db
from shop.messages import Order, payment_due, placed
from stagewire import Drop, Message, Router

SECONDS_TO_PAY = float(os.environ.get("SHOP_SECONDS_TO_PAY", 3600))

router = Router([payment_due])


@router.on(placed, name="record", atomic=True)
async def record(message: Message[Order]) -> Drop | None:
    order = message.payload
    row = (order.number, order.item, order.email)
    await db.write("INSERT OR IGNORE INTO orders (number, item, email) VALUES (?, ?, ?)", [row])
    if not await db.read("SELECT 1 FROM orders WHERE (number, item, email) = (?, ?, ?)", *row):
        return Drop("number_taken")  # The handlers after this one do not run.
    await router.app.emit(payment_due, order, delay=SECONDS_TO_PAY)
    return None
