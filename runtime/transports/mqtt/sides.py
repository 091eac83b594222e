"""Further connections, for filters that overlap with others.

Without subscription identifiers, a message does not say which filter brought it. So a copy that
came through a wildcard would run a `queue`'s job on every member, and where a broker sends a copy
for each filter, each behavior would get them all. On a connection of its own there is no doubt.
"""

from collections.abc import Awaitable, Callable, Sequence
from itertools import count

from stagewire.pipeline.message import Route
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.mqtt.session import Session
from stagewire.runtime.transports.mqtt.subscriptions import filter_of, filters_overlap


class Sides:
    """A filter stays on the side that it was first given, as its messages wait there."""

    def __init__(
        self, session: Session, connect: Callable[[int], Awaitable[tuple[Transport, Session]]]
    ) -> None:
        self._session = session
        self._connect = connect
        self._open: dict[int, Transport] = {}

    def has(self, route: Route) -> bool:
        return filter_of(route) in self._session.notes.sides

    async def expect(self, routes: Sequence[Route]) -> None:
        """Resume each side. One that has no use any more drops its filters, and is closed."""
        places, kept = self._session.notes.sides, dict[str, int]()
        for number in sorted(set(places.values())):
            self._open[number], session = await self._connect(number)
            await self._open[number].expect(
                [r for r in routes if places.get(filter_of(r)) == number]
            )
            kept |= dict.fromkeys(session.filters, number)
            if not session.filters:
                await self._open.pop(number).close()
        self._session.amend(sides=kept)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        name, places = filter_of(route), self._session.notes.sides
        taken = {number for other, number in places.items() if filters_overlap(name, other)}
        number = places.get(name) or next(n for n in count(1) if n not in taken)
        if number not in self._open:
            self._open[number], _ = await self._connect(number)
        self._session.amend(sides=places | {name: number})
        return await self._open[number].subscribe(route, deliver)

    async def healthy(self) -> bool:
        return all([await side.healthy() for side in list(self._open.values())])

    async def close(self) -> None:
        while self._open:
            await self._open.popitem()[1].close()
