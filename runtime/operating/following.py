"""A running node that follows its operator's orders."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.core.proofs import Proofs
from stagewire.runtime.delivery.decide import End
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.delivery.lane import Pause
from stagewire.runtime.delivery.lines import QUEUED
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.inbound.subscriptions import Subscriptions
from stagewire.runtime.operating.orders import (
    LOOK_EVERY,
    Order,
    Orders,
    Rewound,
    has_own_key,
    latest,
)
from stagewire.runtime.operating.rewinding import past_dedupe
from stagewire.runtime.recovery.scheduler import Scheduler
from stagewire.runtime.settings import Direction, Settings
from stagewire.runtime.support.logs import log

_CLEAR_EVERY = 0.05  # while messages keep coming for a paused kind
_CATCH_UP = 15.0
_NEVER_AGAIN = 1e9
_NO_WAY_BACK = (Origin.SESSION, Origin.SENDER, Origin.NOBODY)


@dataclass
class Following:
    settings: Settings
    orders: Orders
    proofs: Proofs
    subscriptions: Subscriptions
    scheduler: Scheduler
    _known: dict[str, Order] = field(default_factory=dict)
    _rewound: dict[str, Rewound] = field(default_factory=dict)
    _checked: dict[str, Order] = field(default_factory=dict)

    async def start(self) -> None:
        """Before anything is subscribed to, so that a paused kind takes nothing at all."""
        if self.subscriptions.handled_here():
            await self._look()
            await self._follow()

    async def run(self) -> None:
        clock, looked = self.settings.clock, self.settings.clock.monotonic()
        # In a test all copies are in this process, where an order wakes them.
        period = LOOK_EVERY if self.settings.threads else _NEVER_AGAIN
        while self.settings.listen:
            wait = LOOK_EVERY
            try:
                await self._follow()
                cleared = [await self._clear(receiver) for receiver in self._paused()]
                wait = _CLEAR_EVERY if any(cleared) else LOOK_EVERY if cleared else period
            except StagewireError as error:
                log.warning("cannot yet follow a pause or a resume: %s", error)
            await clock.wait(self.orders.woken, wait)
            if (
                self.orders.have_changed or clock.monotonic() >= looked + period - _CLEAR_EVERY
            ) and self._receivers():
                self.orders.have_changed, looked = False, clock.monotonic()
                await self._look()

    def probe(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        rewound = self._rewound.get(behavior.kind)
        return past_dedupe(steps, rewound) if rewound else steps

    def _receivers(self) -> list[Receiver]:
        return self.subscriptions.handled_here()

    def _paused(self) -> list[Receiver]:
        return [r for r in self._receivers() if Pause.ORDERED in r.lane.pauses]

    async def _look(self) -> None:
        with suppress(StagewireError):  # What is known stays in force.
            self._known = latest(self._known, await self.orders.in_ledger())
            self._known = latest(self._known, await self.orders.read())

    async def _follow(self) -> None:
        if not self._known:
            return
        for receiver in self._receivers():
            order = self._known.get(kind := receiver.behavior.kind, Order())
            if order.rewound and self._checked.get(kind) != order:
                self._checked[kind] = order
                self._take_up_rewind(receiver, order)
            if order.paused and Pause.ORDERED not in receiver.lane.pauses:
                log.warning("%s is paused, until `stagewire resume APP %s`", kind, kind)
                receiver.lane.pause(Pause.ORDERED)
        paused = {kind for kind, order in self._known.items() if order.paused}
        paused |= {
            kind for r in self._receivers() if paused & r.sharers.keys() for kind in r.sharers
        }
        await self.subscriptions.leave_streams_of(paused)
        for receiver in self._paused():
            if receiver.behavior.kind not in paused:
                await self._resume(receiver)

    def _take_up_rewind(self, receiver: Receiver, order: Order) -> None:
        kind, via, rewound = receiver.behavior.kind, receiver.behavior.transport, order.rewound
        options = via.subscription(self.settings.name, kind).options if via else None
        if rewound is None or rewound.durable != getattr(options, "durable", None):
            return
        is_proven = self.proofs.covers(order.proof, kind, "rewind", rewound)
        if not is_proven and has_own_key(self.settings):
            log.warning("%s: dedupe ignores a rewind that was not ordered with this key", kind)
        elif self._rewound.get(kind) != rewound:
            self._rewound[kind] = rewound
            receiver.rebuild()

    async def _resume(self, receiver: Receiver) -> None:
        """Nothing new may overtake what the stream or the ledger has kept meanwhile."""
        if receiver.behavior.ordering_key is not None and receiver.lane.earlier:
            with suppress(TimeoutError):
                async with self.settings.clock.timeout(_CATCH_UP):
                    await self.subscriptions.caught_up(receiver)
        receiver.lane.ledger_has_more = True
        receiver.lane.go_on(Pause.ORDERED)
        self.scheduler.wake()
        log.info("%s is resumed", receiver.behavior.kind)

    async def _clear(self, receiver: Receiver) -> bool:
        """Get what waits out of memory, and out of other kinds' way. Returns whether any did."""
        if self.subscriptions.has_left(receiver):
            for job in list(receiver.settling.in_hand.values()):
                if job.keeper is Origin.STREAM and job.work is None:
                    job.delivery.take_back()
            return False
        if not self.settings.has_disk:
            return False

        jobs = list(receiver.settling.in_hand.values())
        saved = [j for j in jobs if j.keeper in _NO_WAY_BACK and j.state is QUEUED]
        left = [job for job in receiver.lane.queue if job.keeper not in _NO_WAY_BACK]
        receiver.lane.queue.clear()
        receiver.lane.queue.extend(left)
        for job in saved:
            job.keeper = Origin.SESSION  # A mesh peer would use up its attempts on a refusal.
        for saving in [receiver.settling.interrupt(job, End.STOPPED) for job in saved]:
            await saving
        return bool(saved)
