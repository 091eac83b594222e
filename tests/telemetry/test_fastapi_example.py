"""examples/fastapi_app.py, under uvicorn."""

import os
import subprocess
import sys

from support import ROOT, free_port, until


async def test_orders_flow_through_the_lifespan(http, nats_server, tmp_path):
    port, console = free_port(), f"127.0.0.1:{free_port()}"
    orders = f"http://127.0.0.1:{port}/orders"
    command = [sys.executable, "-m", "uvicorn", "fastapi_app:api", f"--port={port}"]
    server = subprocess.Popen(
        [*command, f"--app-dir={ROOT / 'examples'}"],
        env=os.environ | {"STAGEWIRE_NATS": nats_server.url, "STAGEWIRE_HTTP": console},
        cwd=tmp_path,
        stderr=subprocess.PIPE,
    )

    async def answers(status, number):
        return await http.status(f"{orders}/{number}") == status

    try:
        await until(lambda: answers(404, 1), 60)
        assert await http.status(f"http://{console}/readyz") == 200
        tea, jam = {"number": 1, "item": "tea"}, {"number": 2, "item": "jam"}
        assert await http.json(orders, "POST", json=tea) == {"state": "sent"}
        await until(lambda: answers(200, 1))

        nats_server.stop()
        assert await http.json(orders, "POST", json=jam) == {"state": "queued"}
        nats_server.start()
        await until(lambda: answers(200, 2))
        assert await http.json(f"{orders}/2") == jam
    finally:
        server.terminate()
        _, log = server.communicate(timeout=30)
    assert b"Application shutdown complete" in log
