"""Writes to customers."""

import logging

from shop.database import db
from shop.messages import Order, payment_due, placed
from stagewire import Message, Router

log = logging.getLogger("shop")
router = Router()


@router.on(placed, name="thank")
async def thank(message: Message[Order]) -> None:
    await send(message.payload, "Thank you")


@router.on(payment_due)
async def remind(message: Message[Order]) -> None:
    order = message.payload
    if await db.read("SELECT 1 FROM orders WHERE number = ? AND NOT paid", order.number):
        await send(order, "Please pay")


async def send(order: Order, subject: str) -> None:
    """No mail leaves this example: it is noted in the database and the log."""
    row = (order.number, subject, order.email)
    if await db.write("INSERT OR IGNORE INTO mails VALUES (?, ?, ?)", [row]):
        log.info("mail about order %d: %r to %r", *row)
