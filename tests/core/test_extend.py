"""`stagewire.extend`, and that our protocols need nothing private."""

import ast
import asyncio
import re
import subprocess
import sys
import threading

import aiohttp
import pytest
from aiohttp import web

from stagewire import Behavior, ConfigError, Context, MemoryTransport, Runtime, extend
from stagewire.behaviors import NATS, Plain
from stagewire.extend import HttpServer, PendingReplies, WatchedFiles, on_thread, parse_json
from support import ROOT

PAGE = (ROOT / "docs/extending.md").read_text()
PUBLIC = {"stagewire", "stagewire.behaviors", "stagewire.extend", "stagewire.telemetry"}


def documented(name):
    return re.search(rf"^\|.*`{name}`", PAGE, re.M)


def test_there_are_at_most_32_names_and_the_manual_has_each():
    assert len(extend.__all__) <= 32
    assert [n for n in extend.__all__ if not (hasattr(extend, n) and documented(n))] == []


def test_the_context_has_at_most_16_names():
    names = [name for name in dir(Context) if not name.startswith("_")]
    assert len(names) <= 16


def test_the_manuals_protocol_is_short():
    """manual/test_pages.py runs it."""
    [program] = [p for p in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "(Wire)" in p]
    assert len(program.splitlines()) < 60
    assert set(re.findall(r"from (stagewire\S*)", program)) <= PUBLIC


def test_importing_loads_no_client():
    code = "import stagewire.extend, sys; print({'nats', 'aiohttp', 'paho'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("protocol", ["beamline", "ckp", "f8"])
def test_a_protocol_touches_no_private_attribute_of_the_engine(protocol):
    """The import-linter contracts cover imports, and cannot see these."""
    files = (ROOT / "protocols" / protocol).rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    private = {node.attr for node in attributes if re.match("_[a-z]", node.attr)}
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}
    assert private - own - {"_asdict", "_fields", "_replace"} == set()
    assert "_run" not in {a.attr for a in attributes if ast.unparse(a.value) != "self"}


def test_a_protocols_runtime_shadows_no_private_attribute():
    for file, name in (("ckp/loop.py", "NatsKernelLoop"), ("beamline/router.py", "Router")):
        source = (ROOT / "protocols" / file).read_text()
        assert f"class {name}(Runtime)" in source
        assert set(re.findall(r"self\.(_[a-z]\w*)", source)) & set(dir(Runtime("a"))) == set()


async def test_replies_go_to_the_longest_waiting_caller_that_accepts_them():
    pending = PendingReplies()
    assert not pending.resolve("k", 0)
    with (
        pending.expect("k", lambda n: n > 5) as picky,
        pending.expect("k") as first,
        pending.expect("k") as second,
    ):
        assert not pending.resolve("other", 1)
        assert [pending.resolve("k", n) for n in (1, 2, 3, 9)] == [True, True, False, True]
        assert [await first, await second, await picky] == [1, 2, 9]


async def test_a_key_is_free_once_its_caller_has_left():
    pending = PendingReplies()
    with pending.expect("k"):
        free = asyncio.create_task(pending.until_free("k"))
        await asyncio.sleep(0)
        assert not free.done()
    await free
    assert not pending.resolve("k", "late")


def test_plain_functions_run_off_each_new_loop():
    async def main():
        assert await on_thread(threading.get_ident) != threading.get_ident()
        with pytest.raises(ZeroDivisionError):
            await on_thread(divmod, 1, 0)

    asyncio.run(main())
    asyncio.run(main())


async def test_an_http_server_names_a_taken_port_and_can_start_later():
    first = HttpServer(":0")
    await first.start(web.Application())
    second = HttpServer(f":{first.port}")
    with pytest.raises(ConfigError, match=f"cannot listen on {first.url}: Address already in use"):
        await second.start(web.Application())
    assert not second.listening
    await first.stop()
    await second.start(web.Application())
    async with aiohttp.request("GET", second.url) as response:
        assert response.status == 404
    await second.stop()


def test_a_watched_file_keeps_its_last_good_reading(tmp_path):
    files = WatchedFiles(tmp_path, "*.json", lambda path: parse_json(path.read_text(), path))
    file, faults = tmp_path / "a.json", []
    (tmp_path / ".hidden.json").write_text("0")
    assert not files.refresh(faults.append)
    file.write_text("1")
    assert files.refresh(faults.append)
    file.write_text("{broken")
    assert [files.refresh(faults.append) for _ in range(2)] == [True, False]
    assert files.found == {file: 1}
    assert [str(file) in str(fault) for fault in faults] == [True]
    file.unlink()
    assert files.refresh(faults.append)
    assert files.found == {}


async def test_what_is_overheard_skips_the_pipeline_unless_it_is_left_to_it():
    numbers = Behavior("number", int, emit=[NATS("numbers")], wire=Plain())
    app, heard = Runtime("a", [numbers], transports={"nats": MemoryTransport()}), []
    handled = asyncio.Queue()
    app.on(numbers)(handled.put)
    extend.overhear(app, numbers, lambda packet: heard.append(packet.data) or packet.data == b"1")
    async with app:
        await app.emit_many(numbers, [1, 2])
        assert ((await handled.get()).payload, heard) == (2, [b"1", b"2"])
