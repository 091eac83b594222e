"""How heavy a policy's pipeline is, by BeamLine's rule of thumb."""

from stagewire.protocols.beamline.policies.policy import Policy
from stagewire.protocols.beamline.wire.messages import Object

_LIMITS = {"total": 4, "pre": 2, "validators": 2, "post": 2}
_LEVELS = {30: "low", 60: "medium", 80: "high"}
_MS_EACH = 30
_SLOW_MS = 150


def complexity(policy: Policy) -> Object:
    lists = {"pre": len(policy.pre), "validators": len(policy.validators), "post": len(policy.post)}
    total = sum(lists.values())
    over = {name: n for name, n in {"total": total, **lists}.items() if n > _LIMITS[name]}
    extra = max(0, total - _LIMITS["total"])
    score = 15 * (total - extra) + min(20, 5 * extra) + min(20, 4 * extra)
    score = min(100, score + 5 * len(over.keys() & lists.keys()))
    warnings = [
        f"{name}: {n} extensions, over the advised {_LIMITS[name]}" for name, n in over.items()
    ]
    if (latency := _MS_EACH * total) > _SLOW_MS:
        warnings.append(f"about {latency} ms of latency, over the advised {_SLOW_MS}")
    return {
        "total_extensions": total,
        **{f"{name}_count": n for name, n in lists.items()},
        "complexity_score": score,
        "complexity_level": next((v for k, v in _LEVELS.items() if score < k), "very_high"),
        "estimated_latency_ms": latency,
        "recommended_limits": {f"max_{name}": limit for name, limit in _LIMITS.items()},
        "warnings": warnings,
        "recommendations": [
            f"{name}: merge or drop {n - _LIMITS[name]}" for name, n in over.items()
        ],
    }
