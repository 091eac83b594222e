"""`--ws-port`, as a page in Chromium and a bare client meet it."""

import asyncio
import json
import re
import shutil
import socket
from contextlib import suppress

import aiohttp
import nats
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer

from support.command import running, stagewire

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
BROKER = ["broker", "--port", "0", "--mqtt-port", "0"]

# Sends a CKP request, and resolves with the result's body, or with "refused".
GREET = r"""url => new Promise(resolve => {
  const socket = new WebSocket(url), body = '{"action":"greet","data":{"name":"Ada"}}';
  const head = 'NATS/1.0\r\nTrace-Id: tx-1\r\nX-Kernel-ID: browser\r\nX-User-ID: anonymous\r\n\r\n';
  let heard = '';
  socket.binaryType = 'arraybuffer';
  socket.onerror = () => resolve('refused');
  socket.onopen = () => socket.send(
    'CONNECT {"verbose":false,"headers":true}\r\nSUB result.K 1\r\n' +
    `HPUB input.K ${head.length} ${head.length + body.length}\r\n${head}${body}\r\n`);
  socket.onmessage = ({data}) => {
    const result = (heard += new TextDecoder().decode(data)).match(/\r\n\r\n(.*)\r\n/);
    if (result) resolve(result[1]);
  };
})"""


def url_in(output, scheme="ws"):
    return re.search(rf"{scheme}://127\.0\.0\.1:\d+", output)[0]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    listed = ["--ws-origin", "https://App.example.org/", "--ws-origin", "http://bücher.test:81"]
    folder = tmp_path_factory.mktemp("broker")
    with running(folder, *BROKER, "--ws-port", "0", *listed, ready="serving") as output:
        yield output


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
async def test_a_kernel_answers_pages_that_are_local_or_listed(tmp_path):
    playwright = pytest.importorskip("playwright.async_api")

    async def blank(request):
        return web.Response(
            text="<iframe sandbox=allow-scripts srcdoc=x>", content_type="text/html"
        )

    site = web.Application()
    site.router.add_get("/", blank)
    stagewire(tmp_path, "ckp", "new", "K")
    async with LocalServer(site) as pages, playwright.async_playwright() as driver:
        serve = ["ckp", "serve", "K", "--ws-port", "0"]
        listed = ["--ws-origin", f"http://listed.test:{pages.port}"]
        rules = "MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        flags = ["--disable-gpu", f"--host-resolver-rules={rules}"]
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=flags)
        page = await browser.new_page()
        with running(tmp_path, *serve, *listed, ready='"ready"') as output:
            url = url_in(output())
            for host in ("127.0.0.1", "localhost", "listed.test"):
                await page.goto(f"http://{host}:{pages.port}")
                result = json.loads(await page.evaluate(GREET, url))
                assert result["data"] == {"greeting": "Hello, Ada"}
            assert await page.frames[1].evaluate(GREET, url) == "refused"
            await page.goto(f"http://stranger.test:{pages.port}")
            assert await page.evaluate(GREET, url) == "refused"
        await browser.close()
    log = [json.loads(line) for line in output().splitlines()]
    assert sum("stranger.test" in line.get("text", "") for line in log) == 1
    assert sum(line["event"] == "rx" for line in log) == 3


async def test_which_origins_are_let_in(broker):
    local = ["http://localhost", "https://a.localhost:5173", "http://127.0.0.2:1", "http://[::1]:8"]
    listed = ["https://app.example.org", "http://xn--bcher-kva.test:81"]
    strangers = [
        "null",
        "",
        "http://app.example.org",
        "https://app.example.org:8443",
        "https://sub.app.example.org",
        "http://localhost.example.org",
        "http://notlocalhost",
        "http://127.0.0.1.example.org",
        "http://localhost:x",
    ]
    admitted = []
    async with aiohttp.ClientSession() as http:
        for origin in local + listed + strangers:
            with suppress(aiohttp.WSServerHandshakeError):
                async with http.ws_connect(url_in(broker()), headers={"Origin": origin}) as page:
                    assert (await page.receive_bytes()).startswith(b"INFO ")
                    admitted.append(origin)
    assert admitted == local + listed


async def test_large_and_many_messages_cross_both_ways_in_order(broker):
    page, plain = [await nats.connect(url_in(broker(), scheme)) for scheme in ("ws", "nats")]
    sent = [b"", b"\xff" * 1_000_000, *(b"%d" % n for n in range(500))]
    for sender, receiver in ((page, plain), (plain, page)):
        heard = await receiver.subscribe(subject := receiver.new_inbox())
        await receiver.flush()
        for data in sent:
            await sender.publish(subject, data)
        assert [(await heard.next_msg(20)).data for _ in sent] == sent
    await asyncio.gather(page.close(), plain.close())


async def test_a_page_is_cut_off_when_the_server_drops_it(broker):
    async with aiohttp.ClientSession() as http, http.ws_connect(url_in(broker())) as page:
        await page.send_str("NONSENSE\r\n")
        assert b"-ERR" in b"".join([frame.data async for frame in page])


@pytest.mark.parametrize(
    ("command", "subject"),
    [
        ("f8 daemon", "f8.master.ping"),
        ("beamline router", "beamline.router.v1.admin.get_extension_health"),
    ],
)
async def test_the_other_protocols_answer_on_the_port_that_they_print(tmp_path, command, subject):
    with running(tmp_path, *command.split(), "--ws-port", "0") as output:
        page = await nats.connect(url_in(output()))
        assert json.loads((await page.request(subject, b"{}", 20)).data)
        await page.close()


def test_what_cannot_work_is_refused(tmp_path):
    def refusal(*words):
        return stagewire(tmp_path, *words, status=1)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert f"{port}: Address already in use" in refusal(*BROKER, "--ws-port", port)
        stagewire(tmp_path, "ckp", "new", "K")
        given = ["--nats", f"nats://127.0.0.1:{port}"]
        assert "for a private server" in refusal("ckp", "serve", "K", "--ws-port", "0", *given)
    assert "an origin is like" in refusal(*BROKER, "--ws-port", "0", "--ws-origin", "example.org")
    assert "needs --ws-port" in refusal(*BROKER, "--ws-origin", "https://example.org")
