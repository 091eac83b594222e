"""Operators for `stagewire f8 engine --operators operators.py --operators operators.json`."""

from stagewire.protocols.f8 import Tick, operator


@operator("example.clip", inputs={"in": float}, outputs={"out": float}, state={"limit": 100.0})
def clip(tick: Tick) -> dict[str, float] | None:
    """Passes its input on, but never above `limit`."""
    if "in" not in tick.inputs:
        return None
    return {"out": min(tick.inputs["in"], tick.state["limit"])}


@operator("example.peak")  # Its ports and fields are in operators.json.
def peak(tick: Tick) -> None:
    tick.state["peak"] = max(tick.state["peak"], tick.inputs.get("in", 0))
