"""Two engines run one graph, which is then patched as it ticks: `python studio.py`."""

import asyncio
import json
import tempfile
from pathlib import Path

from operators import clip, peak

from stagewire import EmbeddedServer, Runtime
from stagewire.protocols.f8 import Client, Daemon, Engine

HERE = Path(__file__).parent


def edge(source: str, target: str) -> dict[str, str]:
    ends = {"from": source, "fromPort": "out", "to": target, "toPort": "in"}
    return {"edgeId": f"{source}-{target}", "kind": "data", **ends}


async def main(url: str) -> None:
    client = Client("studio")
    engines = [Engine("a"), Engine("b", [clip, peak, HERE / "operators.json"])]
    # One process here; `stagewire f8 daemon` and `stagewire f8 engine` run them apart.
    app = Runtime("studio", services=[Daemon(), *engines, client], nats=url)
    async with app, client.lease():
        graph = json.loads((HERE / "graph.json").read_text())
        applied = await client.call("f8.master.config.apply", graph)
        await client.call("f8.f8_engine.a.cmd.activate")
        await client.call("f8.f8_engine.b.cmd.activate")
        await client.call("f8.f8_engine.a.setState", {"key": "state/c/step", "value": 2})

        ops = [
            {"op": "addNode", "node": {"id": "k", "instanceId": "b", "operator": "example.clip"}},
            {"op": "addNode", "node": {"id": "p", "instanceId": "b", "operator": "example.peak"}},
            {"op": "addEdge", "edge": edge("g", "k")},
            {"op": "addEdge", "edge": edge("k", "p")},
        ]
        patch = {"expectedRevision": applied["revisions"]["b"], "graph": {"ops": ops}}
        await client.call("f8.f8_engine.b.graph.apply", patch)

        while (state := (await client.call("f8.state.b.snapshot"))["state"])["state/p/peak"] < 100:
            await asyncio.sleep(0.1)
        print(f"gain {state['state/g/gain']:g}, peak {state['state/p/peak']:g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        asyncio.run(main(server.addresses.nats))
