"""docs/observing.md says what the code does."""

import json
import os
import re
import subprocess
import sys

from stagewire import Runtime
from stagewire.behaviors import Local
from stagewire.telemetry import Console
from support import ROOT

PAGE = (ROOT / "docs" / "observing.md").read_text()


def test_its_program_runs(tmp_path):
    *_, program = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    ran = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"OTEL_TRACES_EXPORTER": "console"},
        cwd=tmp_path,
        capture_output=True,
        check=True,
        text=True,
    )
    [sale] = [line for line in map(json.loads, ran.stderr.splitlines()) if "item" in line]
    assert sale["trace_id"] in ran.stdout and '"name": "handle sold"' in ran.stdout


async def test_it_lists_every_metric(http):
    app = Runtime("shop", [Local("sold")])
    async with Console(app, ":0") as console, app:
        served = (await http.ask(f"{console.url}/metrics")).body
    listed = re.findall(r"^\| `(stagewire_\w+)` \| (\w+)", PAGE, re.MULTILINE)
    assert sorted(listed) == sorted(re.findall(r"# TYPE (stagewire_\w+) (\w+)", served))
