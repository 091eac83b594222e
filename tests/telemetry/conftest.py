import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families


class Http:
    def __init__(self, session):
        self.session = session

    def log_in(self, token):
        self.session.headers["Authorization"] = f"Bearer {token}"

    async def ask(self, url, method="GET", **options):
        """The response with its body read, or None if nothing listens."""
        try:
            async with self.session.request(method, url, **options) as response:
                response.body = await response.text()
                return response
        except aiohttp.ClientConnectionError:
            return None

    async def status(self, url, method="GET", **options):
        return getattr(await self.ask(url, method, **options), "status", None)

    async def json(self, url, method="GET", **options):
        return await (await self.ask(url, method, **options)).json()

    async def samples(self, base, name, **labels):
        """The series of that name that have these labels, as Prometheus's parser reads them."""
        response = await self.ask(f"{base}/metrics")
        families = text_string_to_metric_families(response.body if response else "")
        every = [sample for family in families for sample in family.samples]
        return [s for s in every if s.name == name and labels.items() <= s.labels.items()]

    async def metric(self, base, name, **labels):
        found = await self.samples(base, name, **labels)
        return sum(sample.value for sample in found) if found else None

    async def shows(self, value, base, name, **labels):
        return await self.metric(base, name, **labels) == value


@pytest.fixture
async def http():
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        yield Http(session)
