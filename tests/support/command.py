"""The `stagewire` command, run as a user runs it."""

import subprocess
import sys
import time
from contextlib import contextmanager

COMMAND = [sys.executable, "-m", "stagewire"]


def stagewire(folder, *arguments, stdin=b"", status=0):
    """Run to the end, and return all that it printed."""
    done = subprocess.run([*COMMAND, *arguments], cwd=folder, input=stdin, capture_output=True)
    printed = (done.stdout + done.stderr).decode()
    assert done.returncode == status, printed
    assert "Traceback" not in printed
    return printed


def wait_for(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "still false"
        time.sleep(0.02)
    return value


@contextmanager
def running(folder, *arguments, ready="is running"):
    """Yields a function that returns its output so far. It must exit with 0 on SIGTERM."""
    log = folder / f"{time.monotonic_ns()}.log"
    with log.open("w") as output:
        command = [sys.executable, "-u", *COMMAND[1:], *arguments]
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
    try:
        wait_for(lambda: ready in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        yield log.read_text
    finally:
        process.terminate()
        status = process.wait(60)
    assert status == 0, log.read_text()
