"""The stage that chooses a provider."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

from stagewire import ConfigError, Context, Continue, Message, StageResult, State
from stagewire.extend import Breaker, with_breaker
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.policies.documents import whole
from stagewire.protocols.beamline.policies.policy import Policy
from stagewire.protocols.beamline.routing.expiring_map import ExpiringMap
from stagewire.protocols.beamline.routing.request import Routing
from stagewire.protocols.beamline.wire.framing import encode
from stagewire.protocols.beamline.wire.messages import Decision

T = TypeVar("T")

_LONGEST_CACHED_KEY = 300
_PRIORITIES = {
    "sticky": 100,
    "weighted": 50,
    "retry": 50,
    "fallback": 25,
    "circuit_breaker_fallback": 20,
}


def key_of(*parts: object) -> str:
    """A key for the shared state. Different parts always give different keys."""
    return encode(parts).decode()


def state_of(context: Context) -> State:
    if context.state is None:
        raise ConfigError("the router's stages need a context with state")
    return context.state


async def provider_breaker(
    tenant_id: str, provider: str, policy: Policy, context: Context, action: Callable[[Breaker], T]
) -> T:
    key = key_of(tenant_id, provider)
    return await with_breaker(key, policy.circuit_breaker.policy(), context, action)


class Select:
    """A fallback for the status that the caller reports, else sticky, else by weight."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._names, self._bounds = [*policy.shares], [*accumulate(policy.shares.values())][:-1]
        # A sticky entry outlasts its ttl by this slack, so hits in that time need not renew it.
        # With breakers there is no slack, as another replica may change the entry at any time.
        self._slack = 0 if policy.circuit_breaker.enabled else min(policy.sticky.seconds / 100, 10)
        self._renewed = ExpiringMap[str]()

    async def process(self, message: Message[Routing], context: Context) -> StageResult:
        routing = message.payload
        routing.decision = (
            self._after_failure(routing, context)
            or await self._by_session_or_weight(routing, context)
            or self._last_resort(routing)
        )
        return Continue(message)

    def _after_failure(self, routing: Routing, context: Context) -> Decision | None:
        facts = routing.context
        if "status" not in facts or (rule := self.policy.rule_for(facts)) is None:
            return None
        current = facts.get("current_provider")
        tries = str(whole(facts.get("retry_attempts") or 0))
        if current and isinstance(current, str) and tries in map(str, range(rule.retry)):
            decision = _decision(routing, current, "retry")
            backoff = rule.backoff or self.policy.backoff
            decision.metadata["backoff_ms"] = backoff.milliseconds(int(tries) + 1, context.random)
            return decision
        return _decision(routing, rule.to, "fallback")

    async def _by_session_or_weight(self, routing: Routing, context: Context) -> Decision | None:
        sticky = self.policy.sticky
        session = routing.context.get(sticky.session_key) if sticky.enabled else None
        if session in (None, ""):
            provider = await self._by_weight(routing, context)
            return _decision(routing, provider, "weighted") if provider else None
        state = state_of(context)
        key = key_of("sticky", routing.tenant_id, routing.policy_id, session)
        now = context.clock.monotonic()
        if provider := self._renewed.get(key, now):
            return _decision(routing, provider, "sticky")
        while True:
            entry = await state.get(key)
            provider, reason = entry.value.decode() if entry else None, "sticky"
            # A hit only renews the entry. Of two first requests at once, one must give way.
            revision = None
            if not (
                provider in self.policy.shares and await self._admits(provider, routing, context)
            ):
                provider, reason = await self._by_weight(routing, context), "weighted"
                revision = entry.revision if entry else 0
            if provider is None:
                return None
            if not routing.dry_run:
                ttl = sticky.seconds + self._slack
                if not await state.put(key, provider.encode(), ttl=ttl, revision=revision):
                    continue
                if len(key) <= _LONGEST_CACHED_KEY:
                    self._renewed.add(key, provider, now, self._slack)
            return _decision(routing, provider, reason)

    async def _by_weight(self, routing: Routing, context: Context) -> str | None:
        if self.policy.shares and not self.policy.circuit_breaker.enabled:
            return self._names[bisect(self._bounds, context.random.random())]
        left = dict(self.policy.shares)
        while left:
            [provider] = context.random.choices(list(left), list(left.values()))
            if await self._admits(provider, routing, context):
                return provider
            del left[provider]
        return None

    async def _admits(self, provider: str, routing: Routing, context: Context) -> bool:
        if not self.policy.circuit_breaker.enabled:
            return True
        ask = (lambda breaker: breaker.state != "open") if routing.dry_run else Breaker.admit
        return await provider_breaker(routing.tenant_id, provider, self.policy, context, ask)

    def _last_resort(self, routing: Routing) -> Decision:
        policy = self.policy
        status, reason = "all_providers_failed", "fallback"
        if policy.shares:  # There are providers, so it was their breakers that refused.
            status, reason = "circuit_breaker_open", "circuit_breaker_fallback"
        if rule := policy.rule_for(routing.context | {"status": status}):
            return _decision(routing, rule.to, reason)
        if policy.fallback:
            return _decision(routing, policy.fallback.provider, reason)
        raise RouterError("decision_failed", f"no provider is left, and no fallback for {status}")


def _decision(routing: Routing, provider: str, reason: str) -> Decision:
    return Decision(
        provider_id=provider,
        reason=reason,
        priority=_PRIORITIES[reason],
        policy_id=routing.policy_id,
    )
