"""The apps of one check: what can be sent to them, and the state that their code reaches."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime
from stagewire.testing.network.stand_ins import StandIns, check_stand_ins, standing_in
from stagewire.testing.payloads.generator import lenient
from stagewire.testing.service.invariants import INVARIANTS, OUTSIDE_STATES
from stagewire.testing.service.scenario import Site
from stagewire.testing.user_code.reachable_code import OwnCode, acting_code, mutable_in
from stagewire.testing.user_code.state_reading import StateReader
from stagewire.testing.user_code.state_reset import OwnState


class AppsUnderTest:
    def __init__(self, apps: Sequence[Runtime], stand_ins: StandIns) -> None:
        if not (apps and all(isinstance(app, Runtime) for app in apps)):
            raise ConfigError("this takes one Runtime or more")
        if len({app.name for app in apps}) < len(apps):
            raise ConfigError("the apps of one check need different names")
        self.apps, self.stand_ins = apps, stand_ins
        self.name = " and ".join(app.name for app in apps)
        behaviors = [behavior for app in apps for behavior in app.behaviors]
        check_stand_ins(stand_ins, behaviors)
        self.behaviors = {behavior.kind: behavior for behavior in reversed(behaviors)}
        self.handlers: dict[tuple[Site, int], Callable[..., Any]] = {
            (Site(app.name, kind, name), version): handler.function
            for app in apps
            for kind, binding in app._bindings.items()
            for name, versions in binding.all_handlers().items()
            for version, handler in versions.items()
        }
        self.handled_kinds = {site.kind for site, _ in self.handlers}
        taken = dict.fromkeys((site.kind, version) for site, version in self.handlers)
        self.sources = [self._as_sent(self.behaviors[kind], version) for kind, version in taken]

        acting = [each for app in apps for each in acting_code(app)]
        stages = [stage for each in behaviors for stage in (*each.emit, *each.receive)]
        others = [*stages, *stand_ins.values(), *(app.settings.lifespan for app in apps)]
        reached = mutable_in([*acting, *others])
        self.invariants = [each for each in INVARIANTS if _is_about(each, reached)]
        self.outside = [each for each in OUTSIDE_STATES if _is_about(each.read, reached)]
        for each in self.outside:
            if not callable(each.put_back):
                raise ConfigError(f"laws.state: {each.name} needs a way to reset it too")
        self.reader = StateReader(OwnCode(acting))
        self.memory = OwnState(OwnCode([*acting, *others, *self.invariants]))

    def title(self, site: Site, version: int) -> str:
        """What the user calls a handler."""
        name = name_of(self.handlers[site, version])
        is_named = site.name != "handler" or name.startswith(("<", "lambda"))
        return site.name if is_named else name

    def is_streamed(self, kind: str) -> bool:
        via = self.behaviors[kind].transport if kind in self.behaviors else None
        return via is not None and STREAM in via.abilities

    def share_a_consumer(self, kind: str, other: str) -> bool:
        """Whether the broker keeps the two kinds in one order."""
        vias = [self.behaviors[each].transport for each in (kind, other)]
        if vias[0] is None or vias[1] is None:
            return False
        routes = vias[0].route, vias[1].route
        durables = {getattr(route.options, "durable", None) for route in routes}
        return (len(durables) == 1 and None not in durables) or routes[0] == routes[1]

    def _as_sent(self, behavior: Behavior[Any], version: int) -> Behavior[Any]:
        sent = copy(behavior)
        sent.types, sent.handlers, sent.reply = {version: behavior.types[version]}, {}, False
        sent.upcasts, sent.wire = {}, lenient(behavior.wire)
        if version != behavior.version:  # The key is a function of the newest payload type.
            sent.ordering_key = None
        sent.emit = tuple(standing_in(stage, self.stand_ins) for stage in behavior.emit)
        return sent


def _is_about(function: Callable[[], object], reached: set[int]) -> bool:
    """One that is declared inside a function, as in a test, is for the apps whose state it uses."""
    is_local = "<locals>" in getattr(function, "__qualname__", "")
    return not is_local or bool(mutable_in([function]) & reached)
