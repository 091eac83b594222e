import pytest
from f8.rig import Rig


@pytest.fixture
async def rig(nats_server):
    async with Rig(nats_server.url) as rig:
        yield rig
