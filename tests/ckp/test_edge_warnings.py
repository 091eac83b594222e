"""An edge takes effect, or the start says what it lacks."""

import pytest

from stagewire import MemoryTransport
from stagewire.protocols.ckp import NatsKernelLoop
from support.kernels import Echo, World, actions, json_lines


def inbound(predicate, peer="Peer", **more):
    return {"inbound": [{"predicate": predicate, "source_kernel": peer, **more}]}


def outbound(predicate, peer="Peer"):
    return {"outbound": [{"predicate": predicate, "target_kernel": peer}]}


def running(action, **more):
    return inbound("TRIGGERS", trigger_action=action, **more)


@pytest.mark.parametrize(
    ("ours", "theirs", "warning"),
    [
        (inbound("PRODUCES"), None, ""),
        (running("secret.show"), {}, "so secret.show is forbidden"),
        (running("secret.show", trusted=True), {}, ""),
        (running("missing"), {}, "it runs missing, which is not declared"),
        (running("idle"), {}, "it runs idle, which has no handler"),
        (outbound("PRODUCES"), {}, "Peer must list it under edges.inbound, with source_kernel: K"),
        (outbound("PRODUCES"), inbound("PRODUCES", "K"), ""),
        (outbound("PRODUCES"), inbound("PRODUCES", "Other"), "Peer must list it"),
        (outbound("PRODUCES"), None, "no folder of it"),
        (outbound("PRODUCES"), "no list", "Peer must list it"),
        (outbound("TRIGGERS"), outbound("TRIGGERS", "K"), "Peer must list it"),
        (outbound("LOOPS_WITH"), {}, "Peer must list it"),
        (outbound("LOOPS_WITH"), outbound("LOOPS_WITH", "K"), ""),
        (inbound("COMPOSES"), {}, "Peer must list it under edges.outbound"),
        (inbound("COMPOSES"), outbound("COMPOSES", "K"), ""),
        (outbound("COMPOSES"), None, "no folder of Peer"),
    ],
)
async def test_the_start_names_what_an_edge_lacks(tmp_path, issuer, ours, theirs, warning):
    world = World(tmp_path, None, issuer)
    if theirs is not None:
        world.folder("Peer", edges=theirs)
    folder = world.folder(declared=actions("echo", "idle", auth="secret.show"), edges=ours)
    async with NatsKernelLoop(folder, Echo, transports={"nats": MemoryTransport()}):
        pass
    [log] = (folder / "storage/logs").iterdir()
    said = [line["text"] for line in json_lines(log) if " edge with " in line.get("text", "")]
    assert [warning in text for text in said] == ([True] if warning else []), said
