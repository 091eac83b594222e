import asyncio
import json
from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh.rig import Network, SetClock, event, held

from stagewire import ConfigError, Limits
from stagewire.behaviors import Critical, Normal, StoredEvent
from support import inbox, introduce

START, HOUR = 1_800_000_000 * 10**9, 3_600 * 10**9
vital = StoredEvent("vital", "", 0).WithFilter(Critical())
normal = StoredEvent("normal", "", 2).WithFilter(Normal())
KINDS = [event, vital, normal]


class Archive:
    """A node to sync from, and one that asks. Neither gossips."""

    def __init__(self, **options):
        self.network, self.clock = Network(), SetClock(START)
        self.network.links = set()
        self.app = self.network.node("archive", KINDS, clock=self.clock, **options)
        self.asker = self.network.node("asker", KINDS)
        introduce(self.app, self.asker)

    async def __aenter__(self):
        await self.app.__aenter__()
        return self

    async def __aexit__(self, *_):
        await self.app.__aexit__()

    async def fill(self, payloads, behavior=event, name="ada", at=START):
        """Store events that are a nanosecond apart."""
        author = Network().node(name, KINDS, clock=SetClock(at))
        self.app.trust(author.id, author.public_key, name=name)
        async with author:
            for payload in payloads:
                await self.app.receive((await author.emit(behavior, payload)).message.raw)
        return author

    async def answer(self, **request):
        body = json.dumps({"from": "asker", **request}).encode()
        return await self.network.carry(self.asker.id, self.app.id, "/events/sync", body)

    async def payloads(self, **request):
        return [e["payload"] for e in json.loads((await self.answer(**request)).body)["events"]]

    async def pages(self, **request):
        pages, cursor = [], ""
        while cursor is not None:
            body = (await self.answer(mode="page", cursor=cursor, **request)).body
            assert len(body) <= self.app.settings.limits.gossip_body
            pages.append([each["payload"] for each in json.loads(body)["events"]])
            cursor = json.loads(body).get("next_cursor")
        return pages


async def test_pages_run_oldest_first_and_a_full_one_has_a_cursor():
    async with Archive() as archive:
        await archive.fill([3, 4, 5], at=START + 3)
        await archive.fill([0, 1, 2])
        assert await archive.pages(page_size=4) == [[0, 1, 2, 3], [4, 5]]
        assert await archive.pages(page_size=3) == [[0, 1, 2], [3, 4, 5], []]
        assert await archive.pages(page_size=10**6) == [[0, 1, 2, 3, 4, 5]]
        assert await archive.payloads(mode="page", cursor=str(START + 3)) == [4, 5]


@settings(max_examples=15)
@given(st.lists(st.integers(0, 5), max_size=12), st.integers(1, 5), st.sampled_from([1_800, 10**6]))
async def test_paging_loses_nothing_and_splits_a_time_only_to_fit_the_body(times, size, limit):
    async with Archive(limits=Limits(gossip_body=limit)) as archive:
        for time in times:
            await archive.fill([time], at=START + time)
        pages = await archive.pages(page_size=size)
    assert [time for page in pages for time in page] == sorted(times)
    for time, tied in groupby(sorted(times)):
        if limit > 1_800 or len(list(tied)) <= 3:
            assert sum(time in page for page in pages) == 1


async def test_recent_runs_newest_first_and_the_lists_filter():
    async with Archive() as archive:
        await archive.fill(range(105))
        bea = await archive.fill(["b"], vital, "bea", START - HOUR)
        assert await archive.payloads(mode="recent", limit=2) == [104, 103]
        assert len(await archive.payloads(mode="recent", limit=5_001, services=None)) == 100
        for only in ({"services": ["vital"]}, {"subjects": ["bea"]}, {"subjects": [bea.id]}):
            for mode in ("page", "recent", "sample"):
                assert await archive.payloads(mode=mode, **only) == ["b"]
        assert await archive.payloads(services=["event"], subjects=["bea"]) == []


async def test_a_sample_takes_the_critical_first_and_favors_the_new():
    async with Archive() as archive:
        await archive.fill(["vital"] * 3, vital, at=START - 20_000 * HOUR)
        await archive.fill(["old"] * 20, at=START - 10_000 * HOUR)
        await archive.fill(["new"] * 20)
        assert await archive.payloads(mode="sample", sample_size=2) == ["vital"] * 2
        assert await archive.payloads(mode="sample", sample_size=13) == ["vital"] * 3 + ["new"] * 10
        assert len(await archive.payloads(mode="sample")) == 43


async def test_normal_importance_and_involvement_each_double_the_odds():
    async with Archive() as archive:
        await archive.fill(["plain"])
        await archive.fill(["normal"], normal)
        await archive.fill([archive.app.id], normal)
        draws = [(await archive.payloads(mode="sample", sample_size=1))[0] for _ in range(700)]
    odds = [draws.count(payload) for payload in ("plain", "normal", archive.app.id)]
    assert odds == pytest.approx([100, 200, 400], abs=40)


async def test_a_bad_request_is_named():
    async with Archive() as archive:
        for bad in ({"mode": "all"}, {"cursor": "soon"}, {"cursor": "9" * 19}, {"limit": "1"}):
            status, text = await archive.answer(**bad)
            assert (status, next(iter(bad)).encode() in text) == (400, True)


@pytest.mark.parametrize(
    ("mode", "size", "new"), [("page", 7, 30), ("recent", 5, 5), ("sample", 9, 9)]
)
async def test_app_sync_runs_each_event_through_the_pipeline(mode, size, new):
    async with Archive() as archive:
        app, ada = archive.asker, await archive.fill(range(30), at=START + 1)
        await archive.fill(["from a stranger"], name="eve", at=START - 20_000 * HOUR)
        app.trust(ada.id, ada.public_key)
        got = inbox(app, event)
        async with app:
            await asyncio.sleep(0)  # The first round finds no address.
            archive.network.links = {(app.id, archive.app.id)}
            assert await app.sync(archive.app.id, mode, size) == len(got) == len(held(app)) == new
            assert await app.sync(archive.app.id) == 30 - new
            with pytest.raises(ConfigError, match="page, recent or sample"):
                await app.sync(archive.app.id, "all")
            with pytest.raises(ConnectionError, match="no trusted"):
                await app.sync("nobody")
