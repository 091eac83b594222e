import pytest

from support.servers import MOSQUITTO, Mosquitto


@pytest.fixture
def mosquitto(tmp_path):
    """Starts a Mosquitto with more configuration."""
    if not MOSQUITTO:
        pytest.skip("Mosquitto is not installed")
    started = []

    def start(config=""):
        started.append(Mosquitto(tmp_path / "broker", f"allow_anonymous true\n{config}").start())
        return started[-1]

    yield start
    for server in started:
        server.kill()


@pytest.fixture(params=[4, 5], ids=["3.1.1", "5"])
def version(request):
    return request.param
