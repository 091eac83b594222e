"""examples/fastapi_app.py, under uvicorn with two workers."""

import asyncio
import os
import subprocess
import sys

from support import ROOT, free_port, until


async def test_orders_flow_through_the_lifespan(http, nats_server, tmp_path):
    port, console = free_port(), f"127.0.0.1:{free_port()}"
    orders = f"http://127.0.0.1:{port}/orders"
    command = [sys.executable, "-m", "uvicorn", "fastapi_app:api", f"--port={port}"]
    log = tmp_path / "log"
    server = subprocess.Popen(
        [*command, "--workers=2", f"--app-dir={ROOT / 'examples'}"],
        env=os.environ | {"STAGEWIRE_NATS": nats_server.url, "STAGEWIRE_HTTP": console},
        cwd=tmp_path,
        stderr=log.open("w"),
    )

    async def answers(status, number):
        return await http.status(f"{orders}/{number}") == status

    try:
        await until(lambda: log.read_text().count("startup complete") == 2, 60)
        assert await answers(404, 1)
        assert await http.status(f"http://{console}/readyz") == 200
        tea, jam = {"number": 1, "item": "tea"}, {"number": 2, "item": "jam"}
        assert await http.json(orders, "POST", json=tea) == {"state": "sent"}
        await until(lambda: answers(200, 1))
        assert all(await asyncio.gather(*(answers(200, 1) for _ in range(30))))  # by both workers

        nats_server.stop()
        assert await http.json(orders, "POST", json=jam) == {"state": "queued"}
        nats_server.start()
        await until(lambda: answers(200, 2))
        assert await http.json(f"{orders}/2") == jam
    finally:
        server.terminate()
        server.wait(30)
    assert log.read_text().count("Application shutdown complete") == 2
