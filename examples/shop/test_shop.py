"""The shop on the test network: it needs no broker, and an hour passes at once."""

import logging

import pytest
import pytest_asyncio

from shop import mail, views
from shop.database import db
from shop.main import create
from shop.messages import Order, placed, viewed

pytestmark = pytest.mark.asyncio

TEA, JAM = Order(1, "tea", "ada@example.org"), Order(2, "jam", "bo@example.org")
HOUR = 3600


@pytest_asyncio.fixture
async def shop(network):
    app = create()
    await network.start(app)
    return app


async def mails():
    rows = await db.read("SELECT number, subject FROM mails ORDER BY rowid")
    return [(row["number"], row["subject"]) for row in rows]


async def test_only_an_unpaid_order_gets_a_reminder(shop, network):
    await shop.emit_many(placed, [TEA, JAM])
    await network.advance(HOUR - 1)
    assert await mails() == [(1, "Thank you"), (2, "Thank you")]

    await db.write("UPDATE orders SET paid = 1 WHERE number = ?", [(1,)])
    await network.advance(2)
    assert (await mails())[2:] == [(2, "Please pay")]


async def test_the_reminder_outlives_a_crash(shop, network):
    await shop.emit(placed, TEA)
    await network.settle()
    await network.crash(shop)
    await network.advance(2 * HOUR)
    await network.start(shop)
    await network.advance(1)
    assert await mails() == [(1, "Thank you"), (1, "Please pay")]


async def test_a_failed_mail_is_retried_alone(shop, network, monkeypatch):
    async def fail(order, subject):
        raise ConnectionError("the mail server is down")

    with monkeypatch.context() as patch:
        patch.setattr(mail, "send", fail)
        await shop.emit(placed, TEA)
        await network.settle()
    assert [o.stage for o in network.outcomes(placed) if o.status == "retrying"] == ["thank"]

    await network.advance(10)
    assert await mails() == [(1, "Thank you")]
    assert {due.kind: due.count for due in shop.ledger.work.due()}["payment:due"] == 1


async def test_a_number_belongs_to_its_first_order(shop, network):
    await shop.emit_many(placed, [TEA, Order(1, "jam", "bo@example.org")])
    await network.settle()
    assert await db.read("SELECT item FROM orders") == [{"item": "tea"}]
    assert [drop.reason for drop in network.dropped()] == ["number_taken"]


async def test_views_are_counted_and_reported_at_night(shop, network, caplog):
    caplog.set_level(logging.INFO, "shop")
    await shop.emit_many(viewed, ["tea", "jam", "tea"] * 100)
    await network.settle()
    assert await views.most_viewed() == {"tea": 200, "jam": 100}

    await network.advance(3 * HOUR)  # The network's clock starts at midnight, UTC.
    assert caplog.messages == ["the most viewed items: {'tea': 200, 'jam': 100}"]
