import os
import subprocess
import sys

import pytest

from support.kernels import SkippingClock, World
from support.oidc import Issuer


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("CK_", "KEYCLOAK_", "SPIFFE_", "NATS_URL", "STAGEWIRE_NATS")):
            monkeypatch.delenv(name)


@pytest.fixture
def clock():
    return SkippingClock()


@pytest.fixture
def issuer():
    with Issuer() as issuer:
        yield issuer


@pytest.fixture
async def world(tmp_path, nats_server, issuer):
    async with World(tmp_path, nats_server, issuer) as world:
        await world.watch()
        yield world


@pytest.fixture
def upstream_python():
    python = os.environ.get("CONCEPTKERNEL_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import cklib.nats"], capture_output=True).returncode:
        pytest.skip("conceptkernel 1.3.0 is absent: install it, or set CONCEPTKERNEL_PYTHON")
    return python
