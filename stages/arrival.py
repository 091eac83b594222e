"""When a received message came into its source's hands. Its sender has no say in that."""

from stagewire.pipeline.context import Context
from stagewire.pipeline.message import Packet
from stagewire.pipeline.run import Run

_FIRST_TIME_NS = 10**15  # Formats 1 and 2 counted their places from 1.


def taken_ns(context: Context) -> int:
    """When its stream stored it, or else when it first reached this node."""
    return (0 if context.emitting else noted_ns(context._run)) or context.clock.now_ns()


def noted_ns(run: Run) -> int:
    """The same, or 0 where nothing has noted it."""
    if run.received is None or (job := run.job) is None:
        return 0
    first_ns: int = stored_ns(run.received) or job.arrived_ns or job.place
    return first_ns if first_ns > _FIRST_TIME_NS or not job.work else int(job.work.at_ns)


def stored_ns(packet: Packet) -> int:
    """When its stream stored it, or 0 if it came from none."""
    time = packet.sequence.rpartition(":")[2]
    return number if time.isdecimal() and (number := int(time)) > _FIRST_TIME_NS else 0
