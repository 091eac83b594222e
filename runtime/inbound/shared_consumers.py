"""Kinds that name one `durable` share that consumer, and are handled in the stream's order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Route
from stagewire.stages.addresses import SUBJECT
from stagewire.stages.jetstream import StreamOptions


class ConsumerName(NamedTuple):
    domain: str | None
    stream: str  # If that is not named, the subject stands for it.
    durable: str


def consumer_of(behavior: Behavior[Any]) -> ConsumerName | None:
    """The consumer that it names, if any."""
    via = behavior.transport
    if via is None or not isinstance(options := via.route.options, StreamOptions):
        return None
    if options.durable is None:
        return None
    return ConsumerName(options.domain, options.stream or f" {via.route.address}", options.durable)


def common_route(behaviors: Sequence[Behavior[Any]]) -> Route:
    """One route with the subjects of them all."""
    routes = [behavior.transport.route for behavior in behaviors if behavior.transport]
    first, kinds = routes[0], " and ".join(behavior.kind for behavior in behaviors)
    what = f"{kinds} share the consumer {first.options.durable}"
    if any((route.queue, route.options) != (first.queue, first.options) for route in routes):
        raise ConfigError(f"{what}, so their JetStream stages may differ only in the subject")
    for behavior, route in zip(behaviors, routes, strict=True):
        if not behavior.wire.names_kind and [r.address for r in routes].count(route.address) > 1:
            raise ConfigError(f"{what} and a subject, but {behavior.kind} does not name its kind")
    every = {route.address for route in routes}
    subjects = sorted(s for s in every if not any(_covers(other, s) for other in every - {s}))
    if len(subjects) > 1 and first.options.partitions:
        raise ConfigError(f"{what}, which has partitions, so they need one subject")
    options = replace(first.options, more_subjects=tuple(subjects[1:]))
    return replace(first, address=subjects[0], options=options)


def _covers(wide: str, narrow: str) -> bool:
    return SUBJECT.matches(wide, narrow) and (wide.endswith(">") or not narrow.endswith(">"))
