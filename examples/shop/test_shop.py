"""The shop on the test network: it needs no broker, and an hour passes at once."""

import pytest
import pytest_asyncio
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

from shop import saga
from shop.history import History
from shop.main import create
from shop.messages import Order
from stagewire.testing import Network

pytestmark = pytest.mark.asyncio

TEA, JAM, HOUR = Order(1, "tea"), Order(2, "jam"), 3600


class Shop:
    def __init__(self, engine, network):
        self.engine, self.network = engine, network
        self.app, self.history = create(engine), History(engine, edition=1)

    async def place(self, order):
        async with AsyncSession(self.engine) as session, session.begin():
            await saga.place(order, session)
        await self.network.settle()

    async def report(self, event, order):
        await self.app.emit(getattr(saga.events, event), order)
        await self.network.settle()


@pytest_asyncio.fixture
async def shop(tmp_path):
    engine = create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/shop.db")
    async with Network(real_io=True) as network:
        shop = Shop(engine, network)
        await network.start(shop.app, shop.history.app)
        yield shop


@pytest.mark.parametrize("events", [("paid", "reserved"), ("reserved", "paid")])
async def test_an_order_is_confirmed_once_it_has_both(shop, events):
    await shop.place(TEA)
    for event in events:
        await shop.report(event, TEA)
    await shop.network.advance(HOUR + 1)
    assert await shop.history.of(1) == ["placed", *events, "confirmed"]


async def test_the_timeout_outlives_a_crash(shop):
    await shop.place(TEA)
    await shop.report("paid", TEA)
    await shop.network.restart(shop.app)
    await shop.network.advance(HOUR + 1)
    assert await shop.history.of(1) == ["placed", "paid", "overdue", "cancelled", "refunded"]


async def test_a_new_edition_tells_the_same_story(shop):
    for order in (TEA, JAM):
        await shop.place(order)
        await shop.report("reserved", order)
    await shop.report("paid", JAM)

    rebuilt = History(shop.engine, edition=2)
    await shop.network.start(rebuilt.app)
    await shop.network.advance(1)
    assert await rebuilt.of(1) == await shop.history.of(1) == ["placed", "reserved"]
    assert await rebuilt.of(2) == await shop.history.of(2)
