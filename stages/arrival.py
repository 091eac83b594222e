"""When a received message came into its source's hands. Its sender has no say in that."""

from stagewire.pipeline.context import Context

_FIRST_TIME_NS = 10**15  # Formats 1 and 2 counted their places from 1.


def taken_ns(context: Context) -> int:
    """When its stream stored it, or else when it first reached this node."""
    run, now_ns = context._run, context.clock.now_ns()
    if run.received is None or context.emitting:
        return now_ns
    fields = run.received.sequence.split(":")
    if len(fields) == 3 and fields[2].isdecimal() and int(fields[2]) > _FIRST_TIME_NS:
        return int(fields[2])
    if (job := run.job) is None:
        return now_ns
    first_ns: int = job.place if job.place > _FIRST_TIME_NS or not job.work else job.work.at_ns
    return min(first_ns, now_ns) if first_ns > _FIRST_TIME_NS else now_ns
