"""What every transport must do, as scenarios that any test runner can await.

@pytest.mark.parametrize("scenario", scenarios(Feature.ORDER, of=MyTransport))
async def test_my_transport(scenario):
    await scenario(MyRig())
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from functools import wraps
from typing import TypeAlias

from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.errors import InvalidMessage, Unavailable, Unreachable
from stagewire.pipeline.message import RETAINED_HEADER, Packet
from stagewire.runtime.transports.base import Transport, Verdict
from stagewire.testing.rig import Bench, Feature, Rig, expect, refused

__all__ = ["Feature", "Rig", "Scenario", "scenarios"]

Scenario: TypeAlias = Callable[[Rig], Awaitable[None]]
"""One test of a transport. Await it with a `Rig`."""
_Script: TypeAlias = Callable[[Bench], Awaitable[None]]

_SCENARIOS: list[tuple[Feature, Scenario]] = []
_MANY = [b"%d" % number for number in range(100)]
_PROMISES = {
    Ability.HEADERS: Feature.HEADERS,
    Ability.REPLIES: Feature.INBOX,
    Ability.SHARES_WORK: Feature.QUEUES,
    Ability.ONE_PEER: Feature.SENDER_WAITS,
    STREAM: Feature.DURABLE,
}


def scenarios(
    features: Feature = Feature.NONE, *, of: Transport | type[Transport] | None = None
) -> list[Scenario]:
    """The scenarios for the `abilities` that the transport `of` declares, and for `features`.

    Each raises `AssertionError`.
    """
    if of is not None and _declares_abilities(of):
        for ability, feature in _PROMISES.items():
            if ability in of.abilities:
                features |= feature
    return [scenario for needs, scenario in _SCENARIOS if needs in features]


def _declares_abilities(of: Transport | type[Transport]) -> bool:
    """The default that it inherits from `Transport` is no promise of its author's."""
    owners = of.__mro__ if isinstance(of, type) else (of, *type(of).__mro__)
    return any("abilities" in vars(owner) for owner in owners if owner is not Transport)


def _scenario(needs: Feature = Feature.NONE) -> Callable[[_Script], None]:
    def register(script: _Script) -> None:
        @wraps(script)
        async def scenario(rig: Rig) -> None:
            async with AsyncExitStack() as stack:
                await script(Bench(rig, stack))

        _SCENARIOS.append((needs, scenario))

    return register


@_scenario()
async def bytes_arrive_unchanged(bench: Bench) -> None:
    ear, sender = await bench.pair()
    for data in (bytes(range(256)), b"\r\nPING\r\n", b"", b"x" * 200_000):
        await ear.tell(sender, data)
        await ear.hears(data)


@_scenario()
async def a_subscription_is_live_once_made(bench: Bench) -> None:
    sender = await bench.connect()
    for name in ("a", "b", "c"):
        ear = await bench.listen(name)
        await ear.tell(sender, name.encode())
        await ear.hears(name.encode())


@_scenario()
async def concurrent_sends_each_arrive_once(bench: Bench) -> None:
    ear, sender = await bench.pair()
    await asyncio.gather(*(ear.tell(sender, data) for data in _MANY))
    await ear.hears(*_MANY, in_order=False)
    await ear.hears_no_more(sender)


@_scenario()
async def closing_sends_what_is_pending(bench: Bench) -> None:
    ear, sender = await bench.pair()
    for data in _MANY:
        await sender.send(ear.route, ear.packet(data))
    await sender.close()
    await ear.hears(*_MANY, in_order=False)


@_scenario()
async def closing_is_safe_at_any_time(bench: Bench) -> None:
    await (await bench.rig.transport()).close()  # as after a start that failed
    transport = await bench.connect()
    expect(await transport.healthy(), "a started transport says that it is not healthy")
    await transport.close()
    await transport.close()


@_scenario()
async def unsubscribing_ends_delivery(bench: Bench) -> None:
    gone, sender = await bench.pair()
    await gone.unsubscribe()
    ear = await bench.listen(on=gone.transport)
    await ear.tell(sender, b"later")
    await ear.hears(b"later")
    expect(not gone.unread, "a packet was delivered after unsubscribe returned")


@_scenario(Feature.ORDER)
async def one_senders_packets_keep_their_order(bench: Bench) -> None:
    ear, sender = await bench.pair()
    await ear.tell(sender, *_MANY)
    await ear.hears(*_MANY)


@_scenario(Feature.ADDRESSES)
async def routes_are_kept_apart(bench: Bench) -> None:
    ear, sender = await bench.pair()
    other = await bench.listen("other", on=ear.transport)
    await other.tell(sender, b"for the other")
    [delivery] = await other.hears(b"for the other")
    expect(delivery.packet.address == other.route.address, "a packet lost its address")
    await ear.hears_no_more(sender)


@_scenario(Feature.ADDRESSES)
async def a_node_hears_itself(bench: Bench) -> None:
    ear = await bench.listen()
    await ear.tell(ear.transport, b"echo")
    await ear.hears(b"echo")


@_scenario(Feature.BROADCAST)
async def every_subscriber_hears(bench: Bench) -> None:
    ear, sender = await bench.pair()
    ears = [ear, await bench.listen(), await bench.listen(on=ear.transport)]
    await ear.tell(sender, b"to all")
    for each in ears:
        await each.hears(b"to all")
    await ear.hears_no_more(sender)


@_scenario(Feature.BROADCAST)
async def unsubscribing_spares_a_twin(bench: Bench) -> None:
    ear, sender = await bench.pair()
    twin = await bench.listen(on=ear.transport)
    await twin.unsubscribe()
    await ear.tell(sender, b"still here")
    await ear.hears(b"still here")


@_scenario(Feature.QUEUES)
async def a_queue_shares_the_packets(bench: Bench) -> None:
    one, two = await bench.listen(queue="workers"), await bench.listen(queue="workers")
    await one.tell(await bench.connect(), *_MANY)
    await bench.until(lambda: len(one.unread) + len(two.unread) >= len(_MANY), "all packets")
    heard = [delivery.packet.data for delivery in (*one.unread, *two.unread)]
    expect(sorted(heard) == sorted(_MANY), "a packet went to both members of a queue")
    expect(bool(one.unread and two.unread), "one member of a queue got everything")


@_scenario(Feature.WILDCARDS)
async def a_wildcard_hears_each_address(bench: Bench) -> None:
    ear, sender = await bench.listen(bench.rig.wildcard), await bench.connect()
    for name in ("a", "b"):
        address = bench.rig.route(name).address
        await sender.send(ear.route, Packet(b"wild", address))
        [delivery] = await ear.hears(b"wild")
        expect(delivery.packet.address == address, "a packet bears the pattern as its address")


@_scenario(Feature.WILDCARDS | Feature.BROADCAST)
async def overlapping_subscriptions_each_hear_once(bench: Bench) -> None:
    exact, sender = await bench.pair()
    wild = await bench.listen(bench.rig.wildcard, on=exact.transport)
    await exact.tell(sender, b"first", b"second")
    await exact.hears(b"first", b"second", in_order=False)
    await wild.hears(b"first", b"second", in_order=False)
    await exact.hears_no_more(sender)


@_scenario(Feature.HEADERS)
async def headers_arrive_unchanged(bench: Bench) -> None:
    ear, sender = await bench.pair()
    headers = {"traceparent": "00-ab-cd-01", "Mixed-Case": "a: b, ü"}
    await sender.send(ear.route, Packet(b"headed", ear.address, headers))
    [delivery] = await ear.hears(b"headed")
    got = delivery.packet.headers
    expect(headers.items() <= got.items(), f"sent the headers {headers}, and got {got}")


@_scenario(Feature.INBOX)
async def an_inbox_is_private(bench: Bench) -> None:
    caller, sender = await bench.connect(), await bench.connect()
    mine, theirs = caller.inbox("mine"), caller.inbox("theirs")
    if mine is None or theirs is None:
        raise AssertionError("inbox() returned None")
    ear = await bench.subscribe(caller, mine)
    for route, data in ((theirs, b"not mine"), (mine, b"mine")):
        address = f"{route.address[:-1]}1"
        expect(sender.is_inbox(address), f"is_inbox({address!r}) is false")
        await sender.send(route, Packet(data, address))
    await ear.hears(b"mine")
    expect(not sender.is_inbox(bench.rig.route("a").address), "any address passes for an inbox")


@_scenario(Feature.REFUSALS)
async def an_unfit_packet_is_refused_and_harms_nothing(bench: Bench) -> None:
    ear, sender = await bench.pair()
    for packet in bench.rig.unfit(ear.address):
        what = f"sending {len(packet.data)} bytes to {packet.address[:40]!r}"
        await refused(sender.send(ear.route, packet), InvalidMessage, what)
    await ear.hears_no_more(sender)


@_scenario(Feature.SENDER_WAITS)
async def the_sender_hears_the_verdict(bench: Bench) -> None:
    ear, sender = await bench.pair()
    ear.verdict = Verdict.RETRY
    await refused(ear.tell(sender, b"not now"), Unreachable, "a send that was answered RETRY")
    for ear.verdict in (Verdict.ACK, Verdict.DEAD):
        await ear.tell(sender, b"taken")
    await ear.hears(b"not now", b"taken", b"taken")


@_scenario(Feature.DURABLE)
async def packets_wait_for_an_absent_subscriber(bench: Bench) -> None:
    gone, sender = await bench.pair()
    await gone.leave()
    await gone.tell(sender, b"kept")
    [delivery] = await (await bench.listen()).hears(b"kept")
    expect(delivery.durable, "the delivery is not marked durable")


@_scenario(Feature.DURABLE)
async def only_retry_brings_a_packet_again(bench: Bench) -> None:
    ear, sender = await bench.pair()
    ear.verdict = None
    for verdict in (Verdict.ACK, Verdict.DEAD, Verdict.REJECT, Verdict.RETRY):
        await ear.tell(sender, verdict.name.encode())
        [first] = await ear.hears(verdict.name.encode())
        first.settle(verdict, 0.05)
    [again] = await ear.hears(b"RETRY")
    expect((first.attempt, again.attempt) == (1, 2), "attempt does not count the deliveries")
    expect(again.packet.sequence == first.packet.sequence != "", "the sequence is not lasting")


@_scenario(Feature.DURABLE)
async def what_was_never_settled_goes_to_the_next_subscriber(bench: Bench) -> None:
    ear, sender = await bench.pair()
    await ear.hears_no_more(sender)
    ear.verdict = None
    await ear.tell(sender, b"in hand")
    await ear.hears(b"in hand")
    await ear.leave()
    await (await bench.listen()).hears(b"in hand")


@_scenario(Feature.SESSIONS)
async def a_session_keeps_what_is_unsettled_and_what_comes_meanwhile(bench: Bench) -> None:
    ear, sender = await bench.listen(on=await bench.connect(regular=True)), await bench.connect()
    await ear.tell(sender, b"settled")
    await ear.hears(b"settled")
    ear.verdict = None
    await ear.tell(sender, b"in hand")
    await ear.hears(b"in hand")
    await ear.leave()
    await ear.tell(sender, b"meanwhile")
    back = await bench.listen(on=await bench.connect(regular=True))
    deliveries = await back.hears(b"in hand", b"meanwhile")
    expect(all(each.durable for each in deliveries), "a delivery is not marked durable")
    expect([each.attempt for each in deliveries] == [2, 1], "attempt does not show a second try")
    await back.hears_no_more(sender)


@_scenario(Feature.SESSIONS)
async def without_a_session_nothing_is_kept(bench: Bench) -> None:
    gone, sender = await bench.pair()
    await gone.tell(sender, b"heard")
    [delivery] = await gone.hears(b"heard")
    expect(not delivery.durable, "the delivery is marked durable")
    await gone.leave()
    await gone.tell(sender, b"missed")
    await (await bench.listen()).hears_no_more(sender)


@_scenario(Feature.RETAINED)
async def a_latecomer_hears_the_last_retained_packet_until_it_is_cleared(bench: Bench) -> None:
    present, sender = await bench.pair()
    retaining = bench.rig.retaining(present.route)
    for data in (b"older", b"last"):
        await sender.send(retaining, present.packet(data))
    live = await present.hears(b"older", b"last")
    expect(all(RETAINED_HEADER not in d.packet.headers for d in live), "a live packet is marked")
    [kept] = await (await bench.listen()).hears(b"last")
    expect(RETAINED_HEADER in kept.packet.headers, "a retained packet is not marked")
    await sender.send(retaining, present.packet(b""))
    await present.hears(b"")
    await (await bench.listen()).hears_no_more(sender)


@_scenario(Feature.RECONNECT)
async def starting_without_a_broker_is_unavailable(bench: Bench) -> None:
    await bench.rig.stop_broker()
    await refused(bench.connect(), Unavailable, "starting with the broker away")


@_scenario(Feature.RECONNECT)
async def it_reconnects_and_resubscribes(bench: Bench) -> None:
    ear, sender = await bench.pair()

    async def both_say(healthy: bool) -> bool:
        return await sender.healthy() == await ear.transport.healthy() == healthy

    async def heard_again(probe: bytes) -> bool:
        with suppress(Unavailable):
            await ear.tell(sender, probe)
        return any(delivery.packet.data == probe for delivery in ear.unread)

    for probe in (b"back", b"back again"):
        await bench.rig.stop_broker()
        await bench.until(lambda: both_say(False), "healthy() to turn false")
        await refused(ear.tell(sender, b"lost"), Unavailable, "sending with the broker away")
        await bench.rig.start_broker()
        await bench.until(lambda: both_say(True), "healthy() to turn true")
        await bench.until(lambda: heard_again(probe), "the subscription to return")  # noqa: B023
    # The outbox sends it again, so a transport that also kept it would double it.
    expect(all(d.packet.data != b"lost" for d in ear.unread), "a refused packet was sent later")
