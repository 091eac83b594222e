"""An order waits for its payment and its stock, in either order, or is cancelled."""

import os

from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from shop.messages import Events, Order
from stagewire import Message, Router

SECONDS_TO_WAIT = float(os.environ.get("SHOP_SECONDS_TO_WAIT", 3600))

events = Events("saga")
router = Router([events.placed, events.confirmed, events.cancelled, events.refunded])


class Base(DeclarativeBase):
    pass


class Saga(Base):
    __tablename__ = "orders"

    number: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    item: Mapped[str]
    state: Mapped[str] = mapped_column(default="open")
    paid: Mapped[bool] = mapped_column(default=False)
    reserved: Mapped[bool] = mapped_column(default=False)


async def place(order: Order, session: AsyncSession) -> None:
    """The row, its event and its timer commit together."""
    session.add(Saga(number=order.number, item=order.item))
    await router.app.emit(events.placed, order, session=session)
    await router.app.emit(
        events.overdue, order, delay=SECONDS_TO_WAIT, id=str(order.number), session=session
    )


@router.on(events.paid, atomic=True)
async def paid(message: Message[Order], session: AsyncSession) -> None:
    saga = await session.get_one(Saga, message.payload.number)
    if saga.state == "cancelled" and not saga.paid:
        await router.app.emit(events.refunded, message.payload)
    saga.paid = True
    await confirm_if_ready(saga, message.payload)


@router.on(events.reserved, atomic=True)
async def reserved(message: Message[Order], session: AsyncSession) -> None:
    saga = await session.get_one(Saga, message.payload.number)
    saga.reserved = True
    await confirm_if_ready(saga, message.payload)


@router.on(events.overdue, atomic=True)
async def overdue(message: Message[Order], session: AsyncSession) -> None:
    saga = await session.get_one(Saga, message.payload.number)
    if saga.state == "open":  # The timer may have left just before it was cancelled.
        saga.state = "cancelled"
        await router.app.emit(events.cancelled, message.payload)
        if saga.paid:
            await router.app.emit(events.refunded, message.payload)


async def confirm_if_ready(saga: Saga, order: Order) -> None:
    if saga.state == "open" and saga.paid and saga.reserved:
        saga.state = "confirmed"
        await router.app.cancel(events.overdue, str(order.number))
        await router.app.emit(events.confirmed, order)
