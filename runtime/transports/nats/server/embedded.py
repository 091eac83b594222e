"""A private nats-server on loopback, which serves NATS, JetStream and MQTT."""

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote

from stagewire.pipeline.errors import ConfigError, how_to_install
from stagewire.runtime.support.files import Lock, make_folder, write_private
from stagewire.runtime.support.tokens import own_token

_READY_SECONDS = 20
_GLANCE_SECONDS = 0.5  # The lock's holder may be ending, or only looking for a server.
_SET_PARENT_DEATH_SIGNAL = 1
_ANY_PORT = -1
_USER = "stagewire"


class Addresses(NamedTuple):
    nats: str
    mqtt: str


def find_binary() -> str:
    search = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    if found := shutil.which("nats-server", path=search):
        return found
    raise ConfigError(
        f"no nats-server is on PATH: {how_to_install('broker')}, or give a broker's URL"
    )


def running_server(data_dir: Path, patience: float = 0) -> Addresses | None:
    """The addresses of the server that another process runs for this `data_dir`, if any.

    That process has `patience` seconds to begin one.
    """
    deadline = time.monotonic() + patience
    while (addresses := _running(data_dir / "broker")) is None and time.monotonic() < deadline:
        time.sleep(0.05)
    return addresses


def _running(folder: Path) -> Addresses | None:
    deadline = time.monotonic() + _READY_SECONDS
    while folder.is_dir() and time.monotonic() < deadline:
        if lock := Lock.take(folder / "lock"):
            lock.release()
            break
        if addresses := _published(folder):
            return addresses
        time.sleep(0.02)
    return None


class EmbeddedServer:
    """Runs nats-server, with JetStream and MQTT: `with EmbeddedServer(data_dir) as server:`.

    It listens on `host`, at `port` for NATS and `mqtt_port` for MQTT, where 0 is any free one. Its
    streams stay under `data_dir`. With `login`, it asks for the user `stagewire` and the password
    in `broker/token` there, and its `addresses` hold both.
    """

    addresses: Addresses  # once started, its URLs: `addresses.nats` and `addresses.mqtt`

    def __init__(
        self,
        data_dir: Path,
        host: str = "127.0.0.1",
        port: int = 0,
        mqtt_port: int = 0,
        *,
        login: bool = False,
    ) -> None:
        self._folder = data_dir.absolute() / "broker"
        self._asks_login = login
        self._config: dict[str, object] = {
            "server_name": "stagewire",
            "host": host,
            "port": port or _ANY_PORT,
            "mqtt": {"host": host, "port": mqtt_port or _ANY_PORT, "max_ack_pending": 1024},
            "jetstream": {"store_dir": str(self._folder)},
        }

    def __enter__(self) -> Self:
        binary, folder = find_binary(), self._folder
        make_folder(folder)
        deadline = time.monotonic() + _GLANCE_SECONDS
        while (lock := Lock.take(folder / "lock")) is None:
            if time.monotonic() > deadline:
                raise ConfigError(f"a server is running for {folder.parent} already")
            time.sleep(0.01)
        self._lock = lock
        (folder / "addresses.json").unlink(missing_ok=True)
        login = ""
        if self._asks_login:
            password = own_token(folder / "token")
            self._config["authorization"] = {"user": _USER, "password": password}
            login = f"{_USER}:{quote(password, safe='')}@"
        write_private(folder / "server.conf", json.dumps(self._config, ensure_ascii=False).encode())
        # Linux can end the server for us, but does so when the thread that started it ends.
        tied = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
        with (folder / "server.log").open("wb") as log:
            self._process = subprocess.Popen(
                [binary, "-c", folder / "server.conf"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for us, and we need the server to drain.
                preexec_fn=_die_with_parent if tied else None,
            )
        self._watcher: subprocess.Popen[bytes] | None = None
        try:
            self._watcher = None if tied else _watch(self._process.pid)
            urls = self._wait_until_ready()
            self.addresses = Addresses(*(url.replace("://", f"://{login}") for url in urls))
            write_private(folder / "addresses.json", json.dumps(self.addresses).encode())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        (self._folder / "addresses.json").unlink(missing_ok=True)
        self._process.terminate()
        if self._watcher is not None:
            self._watcher.kill()
            self._watcher.communicate()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._lock.release()

    def wait(self) -> int:
        """Block until the server exits."""
        return self._process.wait()

    def _wait_until_ready(self) -> Addresses:
        deadline = time.monotonic() + _READY_SECONDS
        while True:
            exited = self._process.poll() is not None
            lines = (self._folder / "server.log").read_text(errors="replace").splitlines()
            nats, mqtt = (
                next((line.split()[-1] for line in lines if f"Listening for {who}" in line), None)
                for who in ("client connections", "MQTT clients")
            )
            if nats and mqtt and any("Server is ready" in line for line in lines):
                return Addresses(f"nats://{nats}", mqtt)
            if exited or time.monotonic() > deadline:
                raise ConfigError(
                    f"nats-server did not start: {lines[-1] if lines else 'no output'}"
                )
            time.sleep(0.01)


def _published(folder: Path) -> Addresses | None:
    try:
        return Addresses(*json.loads((folder / "addresses.json").read_bytes()))
    except FileNotFoundError:
        return None


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


def _watch(pid: int) -> "subprocess.Popen[bytes]":
    """A shell that ends the server once its pipe from us closes, however we die."""
    command = ["/bin/sh", "-c", f"read line; kill {pid}"]
    watcher = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    assert watcher.stdin is not None
    os.register_at_fork(after_in_child=watcher.stdin.close)  # A child would keep it open.
    return watcher
