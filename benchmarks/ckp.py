"""A kernel beside one on conceptkernel 1.3.0, with 64 requests in flight.

Both run the same plain handlers as processes of their own, and log to a file. Upstream's loop
seals nothing, so its handler calls its sealing functions. Ours also commits to git.
CONCEPTKERNEL_PYTHON names a Python that has conceptkernel, if this one does not.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager
from math import inf
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from stagewire import EmbeddedServer
from stagewire.protocols.ckp import verify

IN_FLIGHT = 64
ROUNDS = 15
ROUND_SECONDS = 0.5
UPSTREAM = os.environ.get("CONCEPTKERNEL_PYTHON", sys.executable)

YAML = """
metadata: {name: NAME, urn: "ckp://Kernel#NAME:v1.0"}
spec:
  actions:
    unique: [{name: echo, access: anon}, {name: note.create, access: anon}]
"""
PROCESSOR = """
{imports}

class Notes(KernelProcessor):
    @on("echo")
    def echo(self, data):
        return {{"echo": data}}

    @on("note.create")
    def create(self, data):
        {sealing}
        return {{"text": data["text"]}}

Notes.run()
"""
OURS = PROCESSOR.format(
    imports="from stagewire.protocols.ckp import KernelProcessor, on", sealing=""
)
THEIRS = PROCESSOR.format(
    imports="from cklib import KernelProcessor, on\n"
    "from cklib.instance import append_ledger, create_instance, seal_instance",
    sealing="path = create_instance(self.ck_dir, 'note')['path']; "
    "append_ledger(path, 'pending', 'completed'); seal_instance(path, data)",
)


class Load:
    """Speaks NATS over a bare socket, so that the kernel gets the processor time."""

    def __init__(self, url, kernel):
        self.kernel = kernel
        self.socket = socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        hello = f'CONNECT {{"verbose":false,"headers":true}}\r\nSUB result.{kernel} 1\r\n'
        self.socket.sendall(hello.encode())

    def send(self, action, count):
        body = f'{{"action":"{action}","data":{{"text":"{"x" * 150}"}}}}'
        frames = []
        for _ in range(count):
            name = str(uuid.uuid4())
            head = (
                f"NATS/1.0\r\nTrace-Id: tx-{name}\r\nNats-Msg-Id: {name}\r\n"
                "X-Kernel-ID: browser\r\nX-User-ID: anonymous\r\n\r\n"
            )
            sizes = f"{len(head)} {len(head) + len(body)}"
            frames.append(f"HPUB input.{self.kernel} {sizes}\r\n{head}{body}\r\n")
        self.socket.sendall("".join(frames).encode())

    def rate(self, action, total=10**9, seconds=ROUND_SECONDS):
        """Successful results a second, over `total` requests or until the time is up."""
        began, sent, answered, rest = time.perf_counter(), 0, 0, b""
        while answered < total:
            if more := min(total, answered + IN_FLIGHT) - sent:
                self.send(action, more)
                sent += more
            lines, _, rest = (rest + self.socket.recv(1 << 20)).rpartition(b"\r\n")
            if b'"error"' in lines:
                raise SystemExit(f"{self.kernel} failed: {lines[-500:]}")
            if b"PING" in lines:
                self.socket.sendall(b"PONG\r\n")
            answered += lines.count(b'"trace_id"')
            if time.perf_counter() - began > seconds:
                total = sent
        return total / (time.perf_counter() - began)

    def wait_for(self, process):
        """Upstream says "ready" before it subscribes, so ask until it answers."""
        self.socket.settimeout(0.3)
        while b"trace_id" not in self._heard():
            if process.poll() is not None:
                raise SystemExit(f"{self.kernel} did not start")
            self.send("echo", 1)
        while self._heard():
            pass
        self.socket.settimeout(30)

    def _heard(self):
        try:
            return self.socket.recv(1 << 20)
        except TimeoutError:
            return b""


@contextmanager
def kernel(home, name, url, python=sys.executable, code=OURS):
    folder = home / name
    (folder / "tool").mkdir(parents=True)
    (folder / "conceptkernel.yaml").write_text(YAML.replace("NAME", name))
    (folder / "tool/processor.py").write_text(code)
    with (folder / "stdout").open("wb") as stdout:
        command = [python, folder / "tool/processor.py", "--listen"]
        process = subprocess.Popen(command, stdout=stdout, env=os.environ | {"NATS_URL": url})
    load = Load(url, name)
    try:
        load.wait_for(process)
        yield load
    finally:
        load.socket.close()
        process.terminate()
        process.wait()


def compare(home, url):
    if subprocess.run([UPSTREAM, "-c", "import cklib.nats"], capture_output=True).returncode:
        print("conceptkernel 1.3.0 is absent, so there is nothing to compare with")
        return
    with kernel(home, "Ours", url) as ours, kernel(home, "Theirs", url, UPSTREAM, THEIRS) as theirs:
        for title, action in (("stateless", "echo"), ("sealed", "note.create")):
            pairs = [(ours.rate(action), theirs.rate(action)) for _ in range(ROUNDS)]
            our_rate, their_rate = (median(rates) for rates in zip(*pairs, strict=True))
            print(
                f"{title:<10} ours {our_rate:7,.0f}/s   conceptkernel {their_rate:6,.0f}/s   "
                f"{our_rate / their_rate:.1f}x"
            )


def scale(home, url):
    with kernel(home, "Small", url) as small, kernel(home, "Large", url) as large:
        large.rate("note.create", 10_000, seconds=inf)
        small.rate("note.create", 1000, seconds=inf)
        pairs = [
            (small.rate("note.create", 192), large.rate("note.create", 192)) for _ in range(ROUNDS)
        ]
    few, many = (median(rates) for rates in zip(*pairs, strict=True))
    print(f"stored     1,000: {few:6,.0f}/s   10,000: {many:6,.0f}/s   {many / few:.2f}x")
    found = verify(home / "Small")
    print(f"verified   {found.checked:,} instances, {len(found.faults)} failed")


def main():
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        compare(Path(folder), server.addresses.nats)
        scale(Path(folder), server.addresses.nats)


if __name__ == "__main__":
    main()
