import asyncio
import os
import signal
from pathlib import Path

import pytest

from stagewire import Behavior, Continue, Drop, Runtime
from support import until

pytestmark = pytest.mark.skipif(
    os.cpu_count() == 1 or not Path("/proc/self/task").exists(), reason="needs Linux and two cores"
)


def signers():
    lists = Path("/proc/self/task").glob("*/children")
    children = [pid for listed in lists for pid in listed.read_text().split()]
    return [int(pid) for pid in children if b"ed25519" in Path(f"/proc/{pid}/cmdline").read_bytes()]


async def test_helper_processes_tell_forgeries_apart_and_may_die():
    behavior = Behavior("n", int)

    async def round_trip():
        sent = await asyncio.gather(*(app.emit(behavior, 1000 + n) for n in range(1200)))
        raws = [result.message.raw for result in sent]
        raws[7] = raws[7].replace(b'"payload":1007', b'"payload":7001')
        results = await asyncio.gather(*map(app.receive, raws))
        assert results.pop(7) == Drop("invalid_signature")
        assert all(isinstance(result, Continue) for result in results)

    async with Runtime("a", [behavior]) as app:
        await round_trip()
        await until(lambda: all(signer.ready for signer in app._node.keys._signers))
        await round_trip()
        frozen = signers()[0]
        os.kill(frozen, signal.SIGSTOP)
        last = asyncio.create_task(round_trip())
        await until(lambda: any(signer.batches for signer in app._node.keys._signers))
        os.kill(frozen, signal.SIGKILL)
        await last
    assert signers() == []
