"""The inspector in headless Chromium. Set STAGEWIRE_SCREENSHOTS to a folder to keep pictures."""

import os
import shutil

import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer

from stagewire import Behavior, Continue, Drop, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry
from stagewire.telemetry import Console
from support import count, introduce, until

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=20_000)

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")


class Quake(msgspec.Struct):
    place: str
    mag: float


class Felt:
    def process(self, message, context):
        return Continue(message) if message.payload.mag >= 2 else Drop("too_small")


quake = Behavior(
    "quake:reported",
    Quake,
    emit=[NATS("quakes.reported")],
    receive=[Felt(), DefaultStore(2)],
    on_error=ErrorRetry(attempts=2, backoff=0.01),
)


@pytest.fixture
async def page():
    async with playwright.async_playwright() as driver:
        # It can resolve no name, so nothing from the internet can be part of the page.
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=flags)
        yield await browser.new_page(viewport={"width": 1100, "height": 720})
        await browser.close()


def archive(**options):
    app = Runtime("archive", [quake], **options)
    app.regions = {"Reykjanes": "Iceland"}

    @app.on(quake)
    async def record(message):
        if message.payload.place not in app.regions:
            raise LookupError(f"no region has {message.payload.place}")

    return app


async def photograph(page, name):
    for scheme in ("dark", "light") if (folder := os.environ.get("STAGEWIRE_SCREENSHOTS")) else ():
        await page.emulate_media(color_scheme=scheme)
        await page.screenshot(path=f"{folder}/{name}-{scheme}.png", full_page=True)


async def test_an_operator_finds_a_message_and_replays_it(page, nats_server, tmp_path):
    app = archive(nats=nats_server.url, data_dir=tmp_path / "archive")
    sensor = Runtime("sensor", [quake], nats=nats_server.url)
    stranger = Runtime("stranger", [quake], nats=nats_server.url)
    introduce(app, sensor)
    trouble = []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog))
    page.on("console", lambda line: line.type == "error" and trouble.append(line.text))

    def stage(name):
        return page.locator(".pipeline", has_text="receive").locator(".stage", has_text=name)

    async with Console(app, ":0") as console, app, sensor, stranger:
        await page.goto(console.url)
        await expect(page.locator("#health")).to_have_text("Ready")
        await expect(stage("handler").locator(".box b")).to_have_text("0")

        for mag in (1.1, 2.5, 3.2, 4.0):
            good = await sensor.emit(quake, Quake("Reykjanes", mag))
        await app.receive(good.message.raw.replace(b"Reykjanes", b"Atlantis"))
        await stranger.emit(quake, Quake("Reykjanes", 9))
        failing = (await sensor.emit(quake, Quake(SCRIPT, 5))).message.id
        await expect(stage("DefaultVerify")).to_contain_text("1 droppedinvalid_signature")
        await expect(stage("DefaultVerify")).to_contain_text("1 droppedunknown_sender")
        await expect(stage("Felt")).to_contain_text("1 droppedtoo_small")
        await expect(stage("handler")).to_contain_text("1 dead letterLookupError")
        await expect(page.locator(".end b")).to_have_text("3")
        await expect(page.locator("#dead .error")).to_contain_text([SCRIPT, "is not trusted"])
        await expect(page.locator("#dead .tag")).to_have_text(["parked"])
        await photograph(page, "overview")

        # From here on, by keyboard alone.
        await page.keyboard.press("/")
        await page.keyboard.type(f"{failing}\n")
        found = page.locator("#found")
        await expect(found.locator("tbody .tag")).to_have_text(["retried", "dead letter"])
        await expect(found.locator(".work pre")).to_contain_text(SCRIPT)
        await photograph(page, "found")
        assert await page.locator("main script, main img").count() == 0

        app.regions[SCRIPT] = "nowhere"
        await page.keyboard.press("Tab")
        await page.keyboard.press("Tab")
        await expect(found.get_by_role("button", name="Replay")).to_be_focused()
        await page.keyboard.press("Enter")
        await expect(page.locator(".end b")).to_have_text("4")
        await expect(page.locator("#dead .work")).to_have_count(1)
        await expect(found.locator("tbody .tag").last).to_have_text("ok")
        await page.keyboard.press("Escape")
        await expect(found).to_be_hidden()
        assert (await page.title(), trouble) == ("archive · Stagewire", [])
    await expect(page.locator("#health")).to_contain_text("No answer")


async def test_the_page_asks_for_its_token(page, nats_server):
    app = archive(nats=nats_server.url)
    async with Console(app, ":0", token="hush") as console, app:
        await page.goto(console.url)
        await expect(page.locator("#token")).to_be_focused()
        await page.keyboard.type("wrong\n")
        await expect(page.get_by_role("alert")).to_have_text("That token was refused.")
        await photograph(page, "locked")
        await page.keyboard.type("hush\n")
        await expect(page.locator("#health")).to_have_text("Ready")
        await page.reload()
        await expect(page.locator(".pipeline")).to_have_count(2)


async def test_another_page_can_neither_read_nor_replay(page, nats_server):
    async def blank(request):
        return web.Response(text="<p>Another page</p>", content_type="text/html")

    site = web.Application()
    site.router.add_get("/", blank)
    app = archive(nats=nats_server.url)
    async with Console(app, ":0") as console, app, LocalServer(site) as other:
        await app.emit(quake, Quake("Atlantis", 5))
        await until(lambda: count(app, "dead_lettered"))
        app.regions["Atlantis"] = "the sea"
        attempts = """async (url) => {
            const post = {method: "POST", body: "{}"};
            const json = {headers: {"Content-Type": "application/json"}};
            const tries = [
                fetch(`${url}/api/dead-letters`),
                fetch(`${url}/api/replay`, {...post, mode: "no-cors"}),
                fetch(`${url}/api/replay`, {...post, ...json}),
            ];
            return (await Promise.allSettled(tries)).map((each) => each.value?.status ?? "blocked");
        }"""
        await page.goto(str(other.make_url("/")))
        assert await page.evaluate(attempts, console.url) == ["blocked"] * 3
        assert app.ledger.totals().dead_letters == 1
        await page.goto(console.url)
        assert await page.evaluate(attempts, console.url) == [200, 415, 200]


async def test_it_shows_what_is_due_and_which_handler_failed(page, nats_server, tmp_path):
    app = Runtime("archive", [quake], nats=nats_server.url, data_dir=tmp_path)
    app.on(quake, name="record")(lambda message: None)
    app.on(quake, name="mail <b>")(lambda message: 1 / 0)
    app.every("0 3 * * *", name=SCRIPT)(lambda: None)
    async with Console(app, ":0") as console, app:
        await app.emit(quake, Quake("Anza", 3))
        for days in (400, 30):
            await app.emit(quake, Quake("Anza", 4), delay=days * 86_400)
        await page.goto(console.url)
        await expect(page.locator(".stage", has_text="mail <b>")).to_contain_text("1 dead letter")
        await expect(page.locator("#dead .work")).to_contain_text("mail <b>")
        await expect(page.locator("#due")).to_contain_text(SCRIPT)
        await expect(page.locator("#due")).to_contain_text("2 to send")
        await photograph(page, "due")
        assert await page.locator("main script, main img").count() == 0
