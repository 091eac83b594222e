import signal

import pytest
from hypothesis import HealthCheck, settings

from support.servers import NatsServer, mqtt_broker

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell starts a background job with SIGINT ignored, which the programs we start would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def nats_server(tmp_path):
    with NatsServer(tmp_path / "nats") as server:
        yield server


@pytest.fixture
def mqtt_server(tmp_path):
    with mqtt_broker(tmp_path / "mqtt") as server:
        yield server
