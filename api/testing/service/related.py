"""Payloads that are about one thing, also where they are of different kinds."""

import re
from contextlib import suppress
from random import Random
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.payloads.values import Drawing, Place

_NAMES_A_THING = re.compile(r"(^|_)(id|uid|uuid|key|sku|number|code|ref)$|[a-z]Id$")
# Two different messages about one thing never have the same one of these.
_TELLS_WHEN = re.compile(r"version|revision|^rev$|seq|offset|edit|time|stamp|(^|_)(at|ts)$")


class Relatives:
    def __init__(self, payloads: dict[Behavior[Any], Payloads]) -> None:
        self._payloads = payloads

    def like(
        self,
        model: tuple[Behavior[Any], Any],
        behavior: Behavior[Any],
        payload: Any,
        random: Random,
        *,
        closely: bool = False,
    ) -> Any:
        """`payload`, made to name the thing that `model` names. None if it has no field for that.

        With `closely`, more of their fields agree.
        """
        pairs = self._pairs(model, behavior, payload)
        free = [pair for pair in pairs if not _TELLS_WHEN.search(pair[1].name)]
        keys = [pair for pair in free if self._is_key(behavior, payload, pair[1])]
        keys = keys or [pair for pair in free if _NAMES_A_THING.search(pair[1].name)]
        if not keys:
            open_ended = [pair for pair in free if "enum" not in pair[1].shape] or free
            keys = open_ended[: random.choice((1, 1, max(1, len(open_ended) - 1)))]
        if not keys:
            return None
        if closely:
            keys += random.sample(free, max(0, len(free) - random.choice((0, 1))))
        for theirs, own in pairs:
            if (theirs, own) in keys:
                payload = self._payloads[behavior].put(payload, own, theirs.value)
            elif theirs.value == own.value:
                payload = self._changed(behavior, payload, own, random)
        return payload

    def unlike(
        self, model: tuple[Behavior[Any], Any], behavior: Behavior[Any], payload: Any
    ) -> Any:
        """`payload`, made to be about another thing than `model`. None if it cannot be."""
        for theirs, own in self._pairs(model, behavior, payload):
            if theirs.value == own.value:
                payload = self._changed(behavior, payload, own, Random(0))
        agree = any(a.value == b.value for a, b in self._pairs(model, behavior, payload))
        return None if agree else payload

    def _pairs(
        self, model: tuple[Behavior[Any], Any], behavior: Behavior[Any], payload: Any
    ) -> list[tuple[Place, Place]]:
        """The model's places, each with the one of `payload` that means the same."""
        theirs, own = self._plain(*model), self._plain(behavior, payload)
        pairs = []
        for place in own:
            alike = [each for each in theirs if type(each.value) is type(place.value)]
            fitting = [each for each in alike if each.path == place.path]
            fitting += [each for each in alike if _stem(each.name) == _stem(place.name)]
            # The `id` of an order is the `order_id` of its payment, and a bare value is either.
            for one, other in ((each.name, place.name) for each in alike):
                if {one, other} & {"", "id"} and all(map(_may_name_a_thing, (one, other))):
                    fitting += [each for each in alike if each.name == one]
            if fitting:
                pairs.append((fitting[0], place))
        if not pairs:  # The names say nothing, so take the first two values that are alike.
            pairs = [(a, b) for a in theirs[:1] for b in own if a.is_like(b)][:1]
        return pairs

    def _plain(self, behavior: Behavior[Any], payload: Any) -> list[Place]:
        places = self._payloads[behavior].places(payload)
        return [place for place in places if type(place.value) in (str, int, float, bool)]

    def _changed(self, behavior: Behavior[Any], payload: Any, place: Place, random: Random) -> Any:
        payloads = self._payloads[behavior]
        drawing = Drawing(random, payloads.constants, 0)
        for _ in range(12):
            value = drawing.value(place.shape, place.name)
            if (
                value != place.value
                and (other := payloads.put(payload, place, value)) is not payload
            ):
                return other
        return payload

    def _is_key(self, behavior: Behavior[Any], payload: Any, place: Place) -> bool:
        if (key_of := behavior.ordering_key) is not None:
            with suppress(Exception):
                return key_of(self._changed(behavior, payload, place, Random(0))) != key_of(payload)
        return False


def _stem(name: str) -> str:
    return re.sub(r"(?<=.)_?id$", "", name.lower())


def _may_name_a_thing(name: str) -> bool:
    return not name or bool(_NAMES_A_THING.search(name))
