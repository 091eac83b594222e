import re
import subprocess
import sys

APP = """
from typing import Any
import msgspec
from stagewire import Behavior, Message, Runtime
from stagewire.behaviors import NATS, DefaultStore, MeshRequest

class Quake(msgspec.Struct):
    mag: float

quake = Behavior("quake", Quake, emit=[DefaultStore(), NATS("q")], content_key=lambda q: str(q.mag))
ask = MeshRequest("ask").WithPayload(int)
loose, either = Behavior("l", Any), Behavior("e", int | None)
app = Runtime("a", [quake, ask], data_dir="var")

@app.on(quake)
async def right(message: Message[Quake]) -> None: ...

@app.on(quake)  # wrong
async def other(message: Message[int]) -> None: ...

async def main() -> None:
    await app.emit(quake, Quake(1))
    await app.emit(loose, "text")
    await app.emit(either, None)
    await app.emit(quake, "text")  # wrong
    await app.emit(ask, Quake(1))  # wrong
    Runtime("a", data_folder="var")  # wrong
"""


def test_a_type_checker_ties_the_payload_to_emit_and_the_handler(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    command = [sys.executable, "-m", "mypy", "--strict", "app.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"app.py:(\d+): error", report)}
    assert flagged == {n for n, line in enumerate(APP.split("\n"), 1) if "# wrong" in line}, report
