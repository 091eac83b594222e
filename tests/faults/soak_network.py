"""Machines for the soak: a network namespace each, on a bridge that leads nowhere else."""

import os
import subprocess
import sys
import time

from support import free_port

UNSHARE = ["unshare", "--map-root-user", "--net"]
_BRIDGE = (
    "ip link add soak type bridge && ip link add name v0 type veth peer name v1 && which nsenter"
)


def enter_own_network():
    """Run this program again in a namespace of its own. False if the machine allows none."""
    if os.environ.get("SOAK_ISOLATED") == str(os.getpid()):
        _ip("link set lo up", "link add soak type bridge")
        _ip("addr add 10.9.0.1/24 dev soak", "link set soak up")
        return True
    try:
        subprocess.run([*UNSHARE, "sh", "-c", _BRIDGE], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    os.environ["SOAK_ISOLATED"] = str(os.getpid())
    os.execvp(UNSHARE[0], [*UNSHARE, sys.executable, *sys.argv])


class Machine:
    """Runs one process at a time. With no namespaces it is on loopback, and cannot be cut off."""

    def __init__(self, name, number, folder, isolated):
        self.name = name
        self.log = folder / f"{name}.log"
        self.address = f"10.9.0.{number + 2}" if isolated else "127.0.0.1"
        self.ports = (4222, 6222) if isolated else (free_port(), free_port())
        self.command = self.process = self._holder = None
        self.busy = False  # with a fault
        self._enter = []
        if isolated:
            self._holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
            namespace = f"/proc/{self._holder.pid}/ns/net"
            while os.readlink(namespace) == os.readlink("/proc/self/ns/net"):
                time.sleep(0.005)
            self._enter = ["nsenter", f"--net={namespace}"]
            _ip(f"link add {name} type veth peer name eth0 netns {self._holder.pid}")
            _ip(f"link set {name} master soak up")
            _ip(f"addr add {self.address}/24 dev eth0", "link set eth0 up", within=self._enter)

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self._enter, *self.command], cwd=os.path.dirname(__file__), stdout=log, stderr=log
            )

    def cut(self):
        """Its packets vanish, and no side is told."""
        _ip(f"link set {self.name} nomaster")

    def mend(self):
        _ip(f"link set {self.name} master soak")

    def end(self):
        for process in (self.process, self._holder):
            if process is not None:
                process.kill()
                process.wait()


def _ip(*commands, within=()):
    subprocess.run([*within, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)
