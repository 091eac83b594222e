"""Running a manual's first shell block, as a reader who pastes it would."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from support import ROOT, free_port


@contextmanager
def pasted(page, folder):
    """Gives the shell and its log. Only the install is left out, and port 8080 is a free one."""
    block = re.search(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    address, log = f"127.0.0.1:{free_port()}", folder / "quickstart.log"
    script = re.sub(r"pip install .*", "", block).replace("127.0.0.1:8080", address)
    script = script.replace("f8 gateway", f"f8 gateway --http {address}")
    (folder / "examples").symlink_to(ROOT / "examples")
    env = {name: value for name, value in os.environ.items() if not name.startswith("STAGEWIRE_")}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    with log.open("a") as out:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=env,
            stdout=out,
            stderr=out,
            start_new_session=True,
        )
    try:
        yield shell, log
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
        shell.wait()
