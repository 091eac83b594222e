"""Input for mypy. It must complain about each line that is marked as wrong, and about no other."""

from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar, assert_type

from stagewire import Behavior, Context, Continue, Message, Personality, Runtime, Stage, StageResult
from stagewire.behaviors import (
    NATS,
    Casual,
    ContentKey,
    Critical,
    CustomVerify,
    DefaultStore,
    IDDedupe,
    Local,
    MeshRequest,
    NoSign,
    RateLimit,
    SelfAttesting,
    Timeout,
)

T = TypeVar("T")


@dataclass
class Order:
    item: str


class ForInt:
    def process(self, message: Message[int], context: Context) -> StageResult:
        return Continue(message)


class ForStr(Stage[str]):
    async def process(self, message: Message[str], context: Context) -> StageResult:
        return Continue(message)


class ForEach(Generic[T]):
    def process(self, message: Message[T], context: Context) -> StageResult:
        return Continue(message)


class ForAll:
    def process(self, message: Message[T], context: Context) -> StageResult:
        return Continue(message)


def for_int(message: Message[int], context: Context) -> StageResult:
    return Continue(message)


async def for_str(message: Message[str], context: Context) -> StageResult:
    return Continue(message)


def for_all(message: Message[T], context: Context) -> StageResult:
    return Continue(message)


def for_any(message: Message[Any], context: Context) -> StageResult:
    return Continue(message)


def for_object(message: Message[object], context: Context) -> StageResult:
    return Continue(message)


def cares(message: Message[int], personality: Personality) -> bool:
    return message.payload > 0


def item_of(order: Order) -> str:
    return order.item


def stages_that_fit() -> None:
    a = Behavior("k", str, emit=[ForStr(), for_str], receive=(ForStr(), for_str))
    assert_type(a, Behavior[str])
    b = Behavior("k", str, emit=[NoSign(), DefaultStore(1), NATS("k")], receive=[IDDedupe()])
    assert_type(b, Behavior[str])
    c = Behavior("k", int, emit=[for_int, NATS("k")], receive=[Timeout(1), ForInt(), Critical()])
    assert_type(c, Behavior[int])
    d = Behavior("k", int, receive=[for_all, for_any, ForAll(), ForEach(), ForEach[int]()])
    assert_type(d, Behavior[int])
    e = Behavior("k", int, receive=[for_object, lambda message, _: Continue(message)])
    assert_type(e, Behavior[int])
    f = Behavior("k", Order, receive=[RateLimit(key=lambda message: message.payload.item)])
    assert_type(f, Behavior[Order])
    g = Behavior("k", Order, emit=[ContentKey(lambda order: order.item)], receive=[Casual()])
    assert_type(g, Behavior[Order])
    built_in = [NATS("k")]
    h = Behavior("k", int, emit=built_in)
    assert_type(h, Behavior[int])
    i = Behavior("k", int, receive=(Timeout(1), for_any))
    assert_type(i, Behavior[int])
    Behavior("k", Any, receive=[for_int, ForStr()])
    Behavior("k", str).WithFilter(for_str).WithFilter(Critical()).WithRateLimit(RateLimit())
    Behavior("k", str).WithFilter(for_all).WithFilter(for_object).WithRateLimit(ForEach())
    j = Behavior("k", int, receive=[CustomVerify(for_int), Casual(cares), RateLimit()])
    assert_type(j, Behavior[int])
    Behavior("k", Order, receive=[SelfAttesting(lambda order: order.item.encode())])
    Behavior("k", Order, emit=[ContentKey(item_of)], content_key=lambda order: order.item)
    Behavior("k", Order).WithFilter(Casual(lambda message, _: message.payload.item == "pin"))
    untyped: list[Stage[Any]] = [RateLimit(key=lambda message: message.payload.item), NATS("k")]
    assert_type(Behavior("k", Order, emit=untyped), Behavior[Order])
    alone = RateLimit(key=lambda message: message.payload.item)
    assert_type(Behavior("k", Order, receive=[alone]), Behavior[Order])
    Local("k").WithPayload(int).WithFilter(ForInt())


def stages_for_another_payload() -> None:
    Behavior("k", str, emit=[ForInt()])  # wrong
    Behavior("k", str, emit=[for_int])  # wrong
    Behavior("k", str, receive=[ForInt()])  # wrong
    Behavior("k", str, receive=(for_int,))  # wrong
    Behavior("k", int, receive=[ForStr()])  # wrong
    Behavior("k", int, receive=[for_str])  # wrong
    Behavior("k", int, receive=[ForEach[str]()])  # wrong
    Behavior("k", str, emit=[for_int, NATS("k")])  # wrong
    Behavior("k", str, emit=[NATS("k")], receive=[ForInt()])  # wrong
    Behavior("k", str, receive=[Timeout(1), for_str, ForInt(), for_any])  # wrong
    Behavior("k", int | None, receive=[for_int])  # wrong
    Behavior("k", str).WithFilter(for_int)  # wrong
    Behavior("k", str).WithRateLimit(ForInt())  # wrong
    Behavior("k", str).WithFilter(Casual(cares))  # wrong
    Behavior("k", str, receive=[CustomVerify(for_int)])  # wrong
    Behavior("k", str, emit=[ContentKey(item_of)])  # wrong
    Local("k").WithPayload(str).WithFilter(ForInt())  # wrong


async def replies(app: Runtime) -> None:
    by_type = Behavior("k", int, emit=[NATS("k")], reply=Order)
    assert_type(await app.call(by_type, 1), Message[Order])
    by_behavior = Behavior("k", int, reply=Behavior("r", str, emit=[NATS("r")]))
    assert_type(await app.call(by_behavior, 1), Message[str])
    generic = Behavior("k", int, reply=list[Order])
    assert_type(await app.call(generic, 1), Message[list[Order]])
    union = Behavior("k", int, reply=Order | None)
    assert_type(await app.call(union, 1), Message[Order | Any])  # as far as mypy gets unaided
    spelled: Behavior[int, Order | None] = Behavior("k", int, reply=Order | None)
    assert_type(await app.call(spelled, 1), Message[Order | None])
    Behavior("k", int, reply=None), Behavior("k", int, reply=Literal["yes", "no"])
    flag = Behavior("k", int, reply=bool)
    assert_type(await app.call(flag, 1), Message[bool])
    narrowed = Behavior("k", Any, reply=Order).WithPayload(int)
    assert_type(await app.call(narrowed, 1), Message[Order])
    template = MeshRequest("k", reply=Order).WithPayload(int)
    assert_type(await app.call(template, 1), Message[Order])
    undeclared, silent = Behavior("k", int), Behavior("k", int, reply=False)
    assert_type(await app.call(undeclared, 1), Message[Any])
    assert_type(silent, Behavior[int])
    await app.call(by_type, "one")  # wrong
    (await app.call(by_type, 1)).payload.price  # noqa: B018  # wrong


async def handlers_and_emits(app: Runtime) -> None:
    order, either = Behavior("k", Order, reply=str), Behavior("e", int | None)

    @app.on(order)
    async def right(message: Message[Order]) -> None: ...

    @app.on(order)  # wrong
    async def other(message: Message[int]) -> None: ...

    await app.emit(order, Order("pin"))
    await app.emit(Behavior("k", Any), "text")
    await app.emit(either, None)
    await app.emit(order, "text")  # wrong
    await app.emit(MeshRequest("k").WithPayload(int), "text")  # wrong
    Runtime("a", [order, either], data_dir="var")
    Runtime("a", data_folder="var")  # wrong


class Counted(Behavior[int]):
    pass


def released_annotations() -> Runtime:
    plain: Behavior[int] = Behavior("a", int, reply=str)
    several: list[Behavior[Any]] = [plain, Counted("b", int), Behavior[str]("c", str)]
    stage: Stage[int] = ForInt()
    return Runtime("app", [*several, Behavior("d", int, receive=[stage])])
