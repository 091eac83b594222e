"""`make faults` runs a short soak, and `make faults SOAK=long` the long one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from faults.soak_host import KEYS

MESSAGES, FAULTS = (1_000_000, 1000) if os.environ.get("SOAK") == "long" else (30_000, 30)

pytestmark = pytest.mark.skipif(
    os.environ.get("STAGEWIRE_FAULTS") != "long", reason="`make faults` runs it"
)


def run(messages, faults, folder, **env):
    command = [
        sys.executable,
        Path(__file__).with_name("soak.py"),
        str(messages),
        str(faults),
        folder,
    ]
    done = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | env, check=False)
    print("\nsoak:", last := done.stdout.decode().splitlines()[-1])
    figures = json.loads(last)
    return [done.returncode] + [figures[n] for n in ("faults", "lost", "out of order", "repeated")]


def test_a_flawed_service_fails_each_count(tmp_path):
    assert run(2 * KEYS, 0, tmp_path, SOAK_FLAWED="1") == [1, 0, 1, 1, 1]


@pytest.mark.timeout(3 * 3600)
def test_soak(tmp_path):
    assert run(MESSAGES, FAULTS, tmp_path) == [0, FAULTS, 0, 0, 0], f"see {tmp_path}"
