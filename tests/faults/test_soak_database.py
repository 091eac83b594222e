"""`make faults` runs a short soak on PostgreSQL, and `make faults SOAK=long` the long one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.postgres import BIN

ORDERS, FAULTS = (100_000, 200) if os.environ.get("SOAK") == "long" else (5_000, 10)


@pytest.mark.skipif(os.environ.get("STAGEWIRE_FAULTS") != "long", reason="`make faults` runs it")
@pytest.mark.skipif(BIN is None, reason="PostgreSQL is not installed")
@pytest.mark.timeout(3 * 3600)
def test_no_row_or_event_is_lost_or_repeated(tmp_path):
    soak = Path(__file__).with_name("soak_database.py")
    command = [sys.executable, soak, str(ORDERS), str(FAULTS), tmp_path]
    assert subprocess.run(command, check=False).returncode == 0, f"see {tmp_path}"
