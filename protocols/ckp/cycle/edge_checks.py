"""Finding, at the start, the edges that can have no effect."""

from collections.abc import Callable, Iterator

from stagewire import ConfigError
from stagewire.protocols.ckp.cycle.forwarding import Forwarder
from stagewire.protocols.ckp.definition.access import ANONYMOUS
from stagewire.protocols.ckp.definition.edges import Edge
from stagewire.protocols.ckp.definition.kernel import Kernel

_NO_FOLDER = "no folder of {} is beside this or in CK_CONCEPTS_DIR"


def edge_warnings(
    kernel: Kernel, forwarder: Forwarder, runs: Callable[[str], bool], now: float
) -> Iterator[str]:
    for edge in kernel.edges:
        try:
            peer = kernel.peer(edge.peer)
        except ConfigError:  # The peer's own start reports that.
            peer = None
        faults = [_fault_of_peer(kernel, edge, peer)]
        name = edge.trigger_action or kernel.default_action
        if edge.listens and (action := forwarder.action(name)) is None:
            faults.append(f"it runs {name}, which is not declared")
        elif edge.listens and action is not None:
            if not runs(name):
                faults.append(f"it runs {name}, which has no handler")
            if not (edge.trusted or kernel.grants.judge(ANONYMOUS, action, now)[0]):
                remedy = "give anon that action, or set `trusted: true` on the edge"
                faults.append(f"events have no token, so {name} is forbidden: {remedy}")
        for fault in filter(None, faults):
            yield f"the {edge.predicate} edge with {edge.peer}: {fault}"


def _fault_of_peer(kernel: Kernel, edge: Edge, peer: Kernel | None) -> str:
    """An edge works only if the kernel that listens, or forwards, declares it."""
    theirs = [
        other
        for other in (peer.edges if peer else ())
        if (other.peer, other.predicate) == (kernel.name, edge.predicate)
    ]
    if edge.forwards:
        needs_folder = edge.persona or (edge.predicate == "COMPOSES" and not edge.actions)
        return _NO_FOLDER.format(edge.peer) if needs_folder and not peer else ""
    if edge.listens and (edge.predicate != "LOOPS_WITH" or not peer):
        return ""
    if edge.predicate in ("COMPOSES", "EXTENDS"):
        where, declared = "outbound, with target_kernel", any(e.forwards for e in theirs)
    else:
        where, declared = "inbound, with source_kernel", any(e.listens for e in theirs)
    needed = f"{edge.peer} must list it under edges.{where}: {kernel.name}"
    return "" if declared else needed if peer else f"{needed} ({_NO_FOLDER.format('it')})"
