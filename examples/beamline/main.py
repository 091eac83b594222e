"""A router, a normalizer, a PII validator, a worker and a usage listener.

    python examples/beamline/main.py

They share one process and a private nats-server here. They meet only on NATS subjects, so each
could as well be a `Runtime` of its own, on another host.
"""

import asyncio
import re
import tempfile
from pathlib import Path

from stagewire import EmbeddedServer, Runtime
from stagewire.protocols import beamline

CARD_NUMBER = re.compile(r"\b(?:\d[ -]?){13,16}\b")

metered: asyncio.Queue[beamline.Usage] = asyncio.Queue()


@beamline.pre_processor("normalize")
async def normalize(request: beamline.ExtensionRequest) -> dict[str, object]:
    text = " ".join(str(request.payload["payload"]).split())
    if request.config.get("lowercase"):
        text = text.lower()
    return {"payload": request.payload | {"payload": text}}


@beamline.validator("pii_guard")
async def pii_guard(request: beamline.ExtensionRequest) -> str | None:
    return "pii_detected" if CARD_NUMBER.search(str(request.payload["payload"])) else None


@beamline.worker("worker-1")
async def count_words(assignment: beamline.Assignment) -> float:
    text = assignment.job["payload"]
    print(f"the worker got {text!r}")
    return 0.001 * len(text.split())


@beamline.usage_listener()
async def meter(usage: beamline.Usage) -> None:
    await metered.put(usage)


async def main(url: str) -> None:
    client = beamline.Client()
    router = beamline.Router(Path(__file__).with_name("config"), nats=url)
    others = Runtime(
        "others", services=[normalize, pii_guard, count_words, meter, client], nats=url
    )
    async with router, others:
        for text in ("  Hello   WORLD ", "Summarize THIS report", "My card is 4111 1111 1111 1111"):
            try:
                decision = await client.decide(
                    "acme", "chat", text, context={"user_id": "u-1"}, push_assignment=True
                )
            except beamline.RouterError as error:
                print(f"refused: {error}")
                continue
            usage = await asyncio.wait_for(metered.get(), 10)
            print(f"{decision.provider_id} ({decision.reason}): {usage.status}, cost {usage.cost}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        asyncio.run(main(server.addresses.nats))
