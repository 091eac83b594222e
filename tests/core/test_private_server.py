"""The private server lives as long as the process that started it, and no longer."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import nats
import pytest

from stagewire import ConfigError, EmbeddedServer
from stagewire.extend import Lock
from support import until
from support.servers import _listens

PARENT = """
import os, pathlib, sys, sysconfig, stagewire
sysconfig.get_config_vars()  # These are found by the name of the real platform.
sys.platform = sys.argv[2]
server = stagewire.EmbeddedServer(pathlib.Path(sys.argv[1])).__enter__()
if os.fork():
    print(server.addresses.nats.rpartition(":")[2], flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("platform", sorted({sys.platform, "darwin"}))
async def test_it_ends_with_a_killed_parent_whose_forked_child_lives_on(tmp_path, platform):
    command = [sys.executable, "-c", PARENT, tmp_path, platform]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        port = int(parent.stdout.readline())
        assert _listens(port)
        parent.kill()
        await until(lambda: not _listens(port))


async def test_it_outlives_the_thread_that_started_it(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        server = pool.submit(EmbeddedServer(tmp_path).__enter__).result()
    try:
        client = await nats.connect(server.addresses.nats, max_reconnect_attempts=1)
        assert (await client.jetstream().add_stream(name="ALIVE")).config.name == "ALIVE"
        await client.close()
    finally:
        server.__exit__()


def test_it_waits_a_moment_for_an_owner_that_is_ending(tmp_path):
    lock = Lock.take(tmp_path / "broker/lock")
    with pytest.raises(ConfigError, match="running for"):
        EmbeddedServer(tmp_path).__enter__()
    threading.Timer(0.05, lock.release).start()
    with EmbeddedServer(tmp_path) as server:
        assert _listens(int(server.addresses.nats.rpartition(":")[2]))
