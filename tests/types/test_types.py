import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any, get_args, get_type_hints

from stagewire import Behavior, Stage
from support import ROOT

CASES = Path(__file__).with_name("cases.py")


def test_mypy_rejects_the_wrong_lines_and_no_others():
    command = [sys.executable, "-m", "mypy", "--strict", CASES]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"cases.py:(\d+): error", report)}
    lines = enumerate(CASES.read_text().splitlines(), 1)
    assert flagged == {number for number, line in lines if line.endswith("# wrong")}, report


def test_released_annotations_work_at_run_time():
    app = runpy.run_path(str(CASES))["released_annotations"]()
    assert [behavior.kind for behavior in app.behaviors] == ["a", "b", "c", "d"]

    def annotated(behavior: "Behavior[int]", stage: "Stage[int]"): ...

    hints = get_type_hints(annotated)
    assert get_args(hints["behavior"]) == (int, Any)
    assert get_args(hints["stage"]) == (int,)
