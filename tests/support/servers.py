"""Brokers that a test can stop, freeze and start again."""

import getpass
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time

from stagewire.runtime.transports.nats.server.embedded import find_binary
from support import free_port

_SAID = subprocess.run([find_binary(), "-v"], capture_output=True, text=True).stdout
NATS_VERSION = tuple(map(int, re.findall(r"\d+", _SAID)[:3]))


class Server:
    def __init__(self, folder, command, ports):
        self.log = folder / "server.log"
        self.command = command
        self.ports = ports
        self.process = None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        deadline = time.monotonic() + 30
        for port in self.ports:
            while not _listens(port):
                assert self.process.poll() is None, self.log.read_text()
                assert time.monotonic() < deadline, self.log.read_text()
                time.sleep(0.01)
        return self

    def stop(self, how=signal.SIGTERM):
        if self.process.poll() is None:
            self.process.send_signal(how)
            self.thaw()
            self.process.wait(30)

    def kill(self):
        self.stop(signal.SIGKILL)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        if self.process.returncode is None:  # Its threads answer until the last has stopped.
            os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class NatsServer(Server):
    """`config` is more server configuration, and `mqtt` and `jetstream` more for those blocks."""

    def __init__(self, folder, config="", mqtt=None, jetstream=""):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        ports = [self.port]
        text = f'server_name: "s{self.port}"\nlisten: "127.0.0.1:{self.port}"\n'
        text += f'jetstream {{ store_dir: "{folder}"\n{jetstream}\n}}\n{config}\n'
        if mqtt is not None:
            ports.append(free_port())
            self.mqtt_url = f"mqtt://127.0.0.1:{ports[1]}"
            text += f'mqtt {{ listen: "127.0.0.1:{ports[1]}"\n{mqtt} }}\n'
        (folder / "server.conf").write_text(text)
        super().__init__(folder, [find_binary(), "-c", folder / "server.conf"], ports)


async def ask(client, operation, **request):
    """A JetStream API request by a bare client, with fields that nats-py may not know."""
    data = json.dumps(request).encode() if request else b""
    answer = json.loads((await client.request(f"$JS.API.{operation}", data, 10)).data)
    assert "error" not in answer, answer
    return answer


MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")


class Mosquitto(Server):
    def __init__(self, folder, config="allow_anonymous true"):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.mqtt_url = f"mqtt://127.0.0.1:{self.port}"
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {folder}/\n"
            f"max_queued_messages 0\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{config}\n"
        )
        super().__init__(folder, [MOSQUITTO, "-c", folder / "mosquitto.conf"], [self.port])


def mqtt_broker(folder):
    """Mosquitto, or where that is absent, nats-server's MQTT listener."""
    return Mosquitto(folder) if MOSQUITTO else NatsServer(folder, mqtt="")


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
