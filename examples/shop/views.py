"""Counts how often each item is looked at."""

import logging

from shop.database import db
from shop.messages import viewed
from stagewire import Message, Router

log = logging.getLogger("shop")
router = Router()


@router.on(viewed, batch=100)
async def insert(messages: list[Message[str]]) -> None:
    rows = [(message.id, message.payload) for message in messages]
    await db.write("INSERT OR IGNORE INTO views VALUES (?, ?)", rows)


@router.every("0 3 * * *", tz="Europe/Oslo")
async def report() -> None:
    log.info("the most viewed items: %r", await most_viewed())


async def most_viewed() -> dict[str, int]:
    query = "SELECT item, count(*) AS views FROM views GROUP BY item ORDER BY views DESC LIMIT 10"
    return {row["item"]: row["views"] for row in await db.read(query)}
