"""What an HTTP listener logs."""

import asyncio

import pytest
from aiohttp import web

from stagewire.extend import HttpServer
from support import until

POST = b"POST / HTTP/1.1\r\nHost: localhost\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


async def logged(caplog, *parts):
    reading = asyncio.Event()

    async def handle(request):
        reading.set()
        raise LookupError(f"no room for {len(await request.read())} bytes")

    site, server = web.Application(), HttpServer(":0")
    site.router.add_post("/", handle)
    await server.start(site, drain_timeout=0.1)
    _, writer = await asyncio.open_connection(server.host, server.port)
    writer.write(parts[0])
    for part in parts[1:]:
        await reading.wait()
        writer.write(part)
    await until(lambda: "Error handling request" in caplog.text)
    writer.close()
    await server.stop()
    return caplog.text


@pytest.mark.parametrize(
    "sent",
    [
        POST + b"Authorization: Bearer s3cret\x01\r\n\r\n",
        POST + b"Authorization Bearer s3cret\r\n\r\n",
        POST + b"Authorization: Bearer s3cret" + b"x" * 9000 + b"\r\n\r\n",
        b"POST /?token=s3cret HTTP/9\r\n\r\n",
        b"s3cret / HTTP/1.1\r\n\r\n",
        CHUNKED + b"s3cret\r\n",
    ],
    ids=["control", "colon", "long", "version", "method", "chunk"],
)
async def test_a_malformed_request_is_noted_and_not_quoted(caplog, sent):
    caplog.set_level("DEBUG", "stagewire")
    text = await logged(caplog, sent)
    assert "malformed" in text
    assert "s3cret" not in text


async def test_a_handlers_error_is_logged_with_its_traceback(caplog):
    text = await logged(
        caplog, POST + b"Authorization: Bearer s3cret\r\nContent-Length: 2\r\n\r\n", b"{}"
    )
    assert "LookupError: no room for 2 bytes" in text
    assert "in handle" in text
    assert "s3cret" not in text
