"""The inspector in headless Chromium. Set STAGEWIRE_SCREENSHOTS to a folder to keep pictures."""

import asyncio
import os
import shutil
import ssl

import aiohttp
import msgspec
import pytest
import pytest_asyncio
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer

from stagewire import Behavior, Continue, Drop, MemoryTransport, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, ErrorRetry, JetStream
from stagewire.telemetry import Console
from support import count, introduce, until

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=20_000)

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=alert(1)>"

pytestmark = [
    pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH"),
    pytest.mark.asyncio(loop_scope="module"),
]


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


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with playwright.async_playwright() as driver:
        # It can resolve no name, so nothing from the internet can be part of the page.
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield (browser := await driver.chromium.launch(executable_path=CHROMIUM, args=flags))
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    size, faults = {"width": 1100, "height": 720}, []
    page = await browser.new_page(viewport=size, ignore_https_errors=True)
    page.on("pageerror", lambda error: faults.append(error))
    yield page
    await page.close()
    assert faults == []


def archive(**options):
    app = Runtime("archive", [quake], **options)
    app.regions = {"Reykjanes": "Iceland"}

    @app.on(quake)
    async def record(message):
        if message.payload.place not in app.regions:
            raise LookupError(f"no region has {message.payload.place}")

    return app


async def photograph(page, name):
    if folder := os.environ.get("STAGEWIRE_SCREENSHOTS"):
        for scheme, width in (("dark", 375), ("light", 1100)):
            await page.emulate_media(color_scheme=scheme)
            await page.set_viewport_size({"width": width, "height": 720})
            await page.evaluate("scrollTo(0, 0)")
            await page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)


async def test_an_operator_finds_a_message_and_replays_it(page, nats_server, tmp_path):
    app = archive(nats=nats_server.url, data_dir=tmp_path / "archive")
    sensor = Runtime("sensor", [quake], nats=nats_server.url)
    stranger = Runtime("stranger", [quake], nats=nats_server.url)
    introduce(app, sensor)
    trouble = []
    page.on("dialog", lambda dialog: trouble.append(dialog))
    page.on("console", lambda line: line.type == "error" and trouble.append(line.text))

    def stage(name):
        return page.locator(".pipeline", has_text="receive").locator(".stage", has_text=name)

    async with Console(app, ":0") as console, app, sensor, stranger:
        await page.goto(console.link)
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
        await expect(page.locator("#dead .group", has_text=SCRIPT)).to_have_count(1)
        await expect(page.locator("#dead .group", has_text="is not trusted")).to_have_count(1)
        await photograph(page, "overview")

        # From here on, by keyboard alone.
        await page.keyboard.press("/")
        await page.keyboard.type(f"{failing}\n")
        found = page.locator("#found")
        await expect(found.locator("tbody .tag")).to_have_text(["retried", "dead letter"])
        await expect(found.locator(".work pre")).to_contain_text(SCRIPT)
        await photograph(page, "found")
        assert page.url == f"{console.url}/#q={failing}"
        await page.reload()
        await expect(page.locator("#found-title")).to_be_focused()
        assert await page.locator("main script, main img").count() == 0

        app.regions[SCRIPT] = "nowhere"
        for _ in ("Close", "Edit", "Replay"):
            await page.keyboard.press("Tab")
        await expect(found.get_by_role("button", name="Replay")).to_be_focused()
        await page.keyboard.press("Enter")
        await expect(page.locator(".end b")).to_have_text("4")
        await expect(page.locator("#dead .group")).to_have_count(1)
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
        assert await page.evaluate(attempts, console.url) == [401] * 3


async def test_it_shows_what_is_due_and_which_handler_failed(page, nats_server, tmp_path):
    app = Runtime("archive", [quake], nats=nats_server.url, data_dir=tmp_path)
    app.on(quake, name="record")(lambda message: None)
    app.on(quake, name="mail <b>")(lambda message: 1 / 0)
    app.every("0 3 * * *", name=SCRIPT)(lambda: None)
    async with Console(app, ":0") as console, app:
        await app.emit(quake, Quake("Anza", 3))
        for days in (400, 30):
            await app.emit(quake, Quake("Anza", 4), delay=days * 86_400)
        await page.goto(console.link)
        await expect(page.locator(".stage", has_text="mail <b>")).to_contain_text("1 dead letter")
        await expect(page.locator("#dead .group")).to_contain_text("mail <b>")
        await expect(page.locator("#due")).to_contain_text(SCRIPT)
        await expect(page.locator("#due")).to_contain_text("2 to send")
        await photograph(page, "due")
        assert await page.locator("main script, main img").count() == 0


def depot(via=None, **options):
    """Its handler fails in two ways until `app.mended`, and notes the rest in `app.ran`."""
    job = Behavior("job", str, emit=[via or NATS("jobs")], on_error=ErrorQueue())
    options = options or {"transports": {"nats": MemoryTransport()}}
    app = Runtime("depot", [job], seed=b"s" * 32, **options)
    app.mended, app.ran = False, []

    @app.on(job)
    async def work(message):
        if message.payload.startswith("heavy") and not app.mended:
            raise ValueError(f"{message.payload[:3000]} is too heavy")
        if message.payload.startswith("wide") and not app.mended:
            raise ValueError("the door is too narrow")
        app.ran.append(message.payload)

    return app, job


async def break_many(app, job, **counts):
    before = count(app, "dead_lettered")
    texts = [f"{word} {n}" for word, how_many in counts.items() for n in range(how_many)]
    sent = await app.emit_many(job, texts)
    await until(lambda: count(app, "dead_lettered") == before + len(texts))
    return {result.message.id: result.message.payload for result in sent}


def total(page, label):
    return page.locator("#totals .card", has_text=label).locator("dd")


async def answer(page, verb, **fields):
    for name, value in fields.items():
        await page.locator(f"dialog [name={name}]").fill(value)
    await page.locator("dialog").get_by_role("button", name=verb).click()


async def test_an_incident_with_no_disk_after_a_restart(page, nats_server):
    app, job = depot(JetStream("jobs"), nats=nats_server.url)
    async with app, Runtime("stranger", [job], nats=nats_server.url) as stranger:
        await break_many(app, job, heavy=180, wide=120)
        await stranger.emit_many(job, list("abcd"))
        await until(lambda: count(app, "dropped") == 4)
    async with Console(app, ":0") as console, app:
        await until(lambda: count(app, "dropped") == 8)
        await page.goto(console.link)
        await expect(page.locator(".count")).to_have_text(["180", "120", "4"])
        await expect(total(page, "Dead letters")).to_have_text("300")
        await expect(total(page, "Parked")).to_have_text("4")
        heavy, wide, parked = [page.locator(".group").nth(n) for n in range(3)]
        await expect(parked).to_contain_text(stranger.id)
        await expect(parked).to_contain_text("stagewire trust")
        await expect(wide).to_contain_text('raise ValueError("the door is too narrow")')

        await heavy.get_by_text("Messages", exact=True).click()
        for shown in (50, 50, 50, 30):
            await expect(heavy.locator(".work")).to_have_count(shown)
            first = await heavy.locator(".work .link").first.text_content()
            if shown == 50:
                await heavy.get_by_role("button", name="Older").click()
                await expect(heavy.locator(".work .link").first).not_to_have_text(first)
        await heavy.get_by_role("button", name="Edit").first.click()
        await answer(page, "Save", json="7")
        await expect(page.locator("dialog")).to_contain_text("Expected `str`")
        await answer(page, "Save", json='"light"')
        await heavy.get_by_role("button", name="Replay", exact=True).first.click()
        await until(lambda: app.ran == ["light"])
        await heavy.get_by_text("Messages", exact=True).click()

        await page.get_by_role("button", name="Pause").click()
        await answer(page, "Pause")
        await expect(page.locator("#kinds .tag")).to_have_text("paused")
        await app.emit_many(job, list("xyz"))
        await expect(total(page, "Lag")).to_have_text("3")
        await photograph(page, "incident")
        await page.get_by_role("button", name="Resume").click()
        await answer(page, "Resume")
        app.mended = True
        await wide.get_by_role("button", name="Replay group").click()
        await answer(page, "Replay", rate="1000")
        await until(lambda: len(app.ran) == 124)
        await expect(page.locator(".count")).to_have_text(["179", "4"])
    assert sorted(app.ran) == sorted(["light", *"xyz", *(f"wide {n}" for n in range(120))])


async def test_replay_runs_the_message_under_the_pointer_and_keeps_the_place(page):
    app, job = depot()
    async with Console(app, ":0") as console, app:
        payloads = await break_many(app, job, heavy=40)
        await page.goto(console.link)
        await page.get_by_text("Messages", exact=True).click()
        card = page.locator(".work").nth(30)
        chosen, button = await card.locator(".link").text_content(), card.locator(".replay")
        await button.hover()
        place = await button.bounding_box()

        await break_many(app, job, heavy=3, wide=50)
        await expect(page.locator(".count")).to_have_text(["43", "50"])
        app.mended = True
        await page.mouse.dblclick(place["x"] + 9, place["y"] + 9, delay=60)
        await expect(page.locator(".count")).to_have_text(["42", "50"])
        await expect(button).to_have_text("Replayed")
        assert (await button.bounding_box())["y"] == place["y"]
        assert await page.evaluate("scrollY") > 1000
    assert app.ran == [payloads[chosen]]


async def test_long_texts_and_many_behaviors_fit_any_screen(page):
    app, job = depot()
    async with Console(app, ":0") as console, app:
        for number in range(30):
            await app.add(other := Behavior(f"kind{number}", int, emit=[NATS(f"k{number}")]), print)
            await app.emit(other, number)
        await app.emit(job, "heavy <b> " + "long text " * 2000)
        await page.goto(console.link)
        await page.get_by_text("Messages", exact=True).click()
        text = await page.locator(".work pre").text_content()
        assert '"payload": "heavy <b> long' in text and "[cut here" in text[-60:]
        await expect(page.locator("#recent tbody tr")).to_have_count(1)
        for width in (375, 768):
            await page.set_viewport_size({"width": width, "height": 720})
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            reason = await page.locator("#recent .reason").bounding_box()
            assert reason["x"] + reason["width"] <= width and reason["height"] < 200
            assert (await page.locator(".group").bounding_box())["y"] < 500
        await expect(page.locator(".pipeline")).to_have_count(62)
        assert await page.locator(".pipeline[open]").count() == 0
        await page.get_by_placeholder("Filter by kind").fill("KIND2")
        await expect(page.locator(".pipeline")).to_have_count(22)
        await expect(page.locator("#kinds tr")).to_have_count(11)
        await page.get_by_placeholder("Filter by kind").fill("job")
        await photograph(page, "long")


async def test_behind_a_tls_proxy_with_an_app_that_stalls_and_then_dies(page):
    (app, job), going = depot(), asyncio.Event()
    console = Console(app, ":0", token="hush")
    going.set()

    async def forward(request):
        url, body = f"{console.url}/{request.match_info['path']}", await request.read()
        await going.wait()
        asking = session.request(
            request.method, url, params=request.query, data=body, headers=request.headers
        )
        try:
            async with asking as got:
                return web.Response(body=await got.read(), status=got.status, headers=got.headers)
        except aiohttp.ClientError:
            return web.Response(status=502)

    (site := web.Application()).router.add_route("*", "/ops/{path:.*}", forward)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    pytest.importorskip("trustme").CA().issue_cert("127.0.0.1").configure_cert(tls)
    await (proxy := LocalServer(site)).start_server(ssl=tls)
    # The page's patience is cut from 8 s to 2.
    await page.add_init_script(
        "const real = AbortSignal.timeout; AbortSignal.timeout = (ms) => real(ms / 4)"
    )
    async with aiohttp.ClientSession() as session, proxy:
        async with console, app:
            await break_many(app, job, heavy=20)
            await page.goto(f"{proxy.make_url('/ops/')}#token=hush")
            await page.get_by_text("Messages", exact=True).click()
            await expect(button := page.locator(".replay").last).to_be_visible()
            assert page.url.startswith("https:") and "hush" not in page.url

            app.mended = True
            going.clear()
            await button.click()
            await expect(button).to_have_text("Result unknown")
            going.set()

            async def shows_a_rate():
                await app.emit(job, "fine")
                return await page.locator(".rate").count()

            await until(shows_a_rate)
        await expect(page.locator("#health")).to_contain_text("No answer")
        await expect(page.locator("#health")).to_be_in_viewport()
        assert await page.evaluate("scrollY") > 500 and not await page.locator(".rate").count()
