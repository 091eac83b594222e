"""The pytest plugin. It is loaded into every test run, so it needs nothing but pytest."""

from collections.abc import AsyncIterator
from typing import Any

import pytest

from stagewire.testing.network.network import Network

_async_fixture: Any
try:
    from pytest_asyncio import fixture as _async_fixture
except ImportError:  # Then another plugin, such as AnyIO's, must run it.
    _async_fixture = pytest.fixture


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "The seed of Stagewire's `network` and `stagewire_seed` fixtures."
    parser.addoption("--stagewire-seed", type=int, default=0, metavar="N", help=text)
    text = "An assert that fails in a handler on the `network` fixture fails the test."
    parser.addini("stagewire_strict", text, type="bool", default=False)


@pytest.fixture
def stagewire_seed(request: pytest.FixtureRequest) -> int:
    """The value of --stagewire-seed. Parametrize it to run one test under many seeds."""
    return int(request.config.getoption("--stagewire-seed"))


@_async_fixture  # type: ignore[untyped-decorator]
async def network(stagewire_seed: int, pytestconfig: pytest.Config) -> AsyncIterator[Network]:
    """A running test network with no apps yet: `await network.start(app)`."""
    strict = bool(pytestconfig.getini("stagewire_strict"))
    async with Network(seed=stagewire_seed, strict=strict) as running:
        yield running
