"""A routing policy, as its file spells it."""

from collections.abc import Mapping
from functools import cached_property
from random import Random
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from stagewire.extend import BreakerPolicy
from stagewire.protocols.beamline.policies.documents import convert_and_warn, whole
from stagewire.protocols.beamline.wire.messages import Object, Text

Weight = Annotated[float, Meta(ge=0, le=100)]
Count = Annotated[int, Meta(ge=1, le=10**9)]
Span = Annotated[float, Meta(gt=0, le=10**9)]
Milliseconds = Annotated[int, Meta(ge=0, le=10**9)]

_SECONDS = {"s": 1, "m": 60, "h": 3600}


def matches(when: Object, context: Mapping[str, Any]) -> bool:
    """Whether the context has each key of `when`, with that value or one of those listed."""
    return all(
        key in context
        and _spelled(context[key]) in map(_spelled, wanted if type(wanted) is list else [wanted])
        for key, wanted in when.items()
    )


def _spelled(value: Any) -> Any:
    """A status of 503 is "503", and 1 is not true."""
    return str(number) if type(number := whole(value)) is int else value


class Provider(Struct):
    name: Text
    weight: Weight


class Sticky(Struct):
    enabled: bool
    session_key: Text = "session_id"
    ttl: Annotated[str, Meta(pattern=r"^0*[1-9][0-9]{0,5}[smh]$")] | None = None
    ttl_seconds: Span = 3600

    @property
    def seconds(self) -> float:
        return int(self.ttl[:-1]) * _SECONDS[self.ttl[-1]] if self.ttl else self.ttl_seconds


class Backoff(Struct):
    strategy: Literal["exponential", "linear", "fixed"] = "exponential"
    base_ms: Milliseconds = 100
    max_ms: Milliseconds = 5000
    jitter: bool = True

    def milliseconds(self, attempt: int, random: Random) -> int:
        factor = {"exponential": 1 << (attempt - 1), "linear": attempt, "fixed": 1}[self.strategy]
        wait = min(self.base_ms * factor, self.max_ms)
        return wait + (random.randint(0, wait // 10) if self.jitter else 0)


class Fallback(Struct):
    when: Object
    to: Text
    retry: Annotated[int, Meta(ge=0, le=10)] = 1
    backoff: Backoff | None = None


class OlderFallback(Struct):
    provider: Text
    conditions: list[str] = []


class Processor(Struct):
    id: Text
    mode: Literal["required", "optional"] = "optional"
    config: Object = {}
    when: Object = {}


class Validator(Struct):
    id: Text
    on_fail: Literal["block", "warn", "ignore"] = "block"
    config: Object = {}
    when: Object = {}


class CircuitBreaker(Struct):
    enabled: bool = False
    failure_threshold: Count = 5
    success_threshold: Count = 2
    timeout_ms: Span = 60_000
    half_open_max_calls: Count = 3
    error_rate_threshold: Annotated[float, Meta(ge=0, le=1)] = 0.5
    error_rate_window_seconds: Span = 60

    def policy(self) -> BreakerPolicy:
        return BreakerPolicy(
            failures=self.failure_threshold,
            reset_after=self.timeout_ms / 1000,
            probes=self.half_open_max_calls,
            successes=self.success_threshold,
            error_rate=self.error_rate_threshold,
            rate_window=self.error_rate_window_seconds,
        )


class RateLimit(Struct):
    enabled: bool = False
    requests_per_second: Span = 100
    burst: Annotated[int, Meta(ge=0, le=10**9)] = 50


class Policy(Struct, dict=True):
    version: Annotated[str, Meta(pattern=r"^[0-9]+\.[0-9]+$")] = "1.0"
    providers: list[Provider | Text] = []
    weights: dict[Text, Weight] = {}
    sticky: Sticky = field(default_factory=lambda: Sticky(enabled=False))
    fallbacks: list[Fallback] = []
    fallback: OlderFallback | None = None
    backoff: Backoff = field(default_factory=Backoff)
    pre: list[Processor] = []
    validators: list[Validator] = []
    post: list[Processor] = []
    circuit_breaker: CircuitBreaker = field(default_factory=CircuitBreaker)
    rate_limit: RateLimit = field(default_factory=RateLimit)

    def __post_init__(self) -> None:
        if not (self.providers or self.weights):
            raise ValueError("providers: there must be at least one")
        if len({type(provider) for provider in self.providers}) > 1:
            raise ValueError("providers: give a weight to all of them, or to none")

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each provider's part of the traffic, for those that get any."""
        weights = {} if self.providers else self.weights
        for provider in self.providers:
            listed = Provider(provider, 1) if isinstance(provider, str) else provider
            weights[listed.name] = weights.get(listed.name, 0) + listed.weight
        return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}

    @cached_property
    def is_a_plain_pick(self) -> bool:
        """Whether it always finds a provider, and picking twice spends nothing twice."""
        stateful = self.rate_limit.enabled or self.circuit_breaker.enabled
        return bool(self.shares) and not (stateful or self.pre or self.validators or self.post)

    def rule_for(self, context: Mapping[str, Any]) -> Fallback | None:
        rules = self.fallbacks
        if not rules and self.fallback is not None:
            rules = [Fallback({"status": self.fallback.conditions}, self.fallback.provider)]
        return next((rule for rule in rules if matches(rule.when, context)), None)


def parse_policy(document: Any, source: object) -> Policy:
    return convert_and_warn(document, Policy, source)
