"""A reader of the manual, who starts in an empty folder and does what each code block says.

A block                     The reader
python, first line # a.py   saves it. So with `# name.ext` in any language. It must then be used
python                      runs it as a program
sh                          types each line. Variables and `cd` last
console                     types each `$ ` line, and expects the lines under it
output                      expects these lines from the last program, or from one still running
dockerfile                  builds no image, but checks its RUN lines and starts its CMD
json                        parses it
text, mermaid, or none      only looks at it

Expected lines come in that order, perhaps among others. Spacing is free, and `...` is any text.
A command may end in `# keeps running`, which gives it a terminal of its own, or in `# fails`.
Ports 1883, 4222, 8000, 8080 and 9464 become free ones, and 0.0.0.0 becomes loopback.
`make` and `pip install` are only checked.

A comment on a line of its own
<!-- new folder -->             stops everything, and starts afresh
<!-- stop: TEXT -->             stops the running command that has TEXT in it
<!-- file: NAME -->             saves the next block under that name
<!-- run by tests/FILE.py -->   leaves the next block to that test
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from support import ROOT, free_port

PATIENCE = 60
PORTS = re.compile(r"\b(1883|4222|8000|8080|9464)\b")
READY = re.compile("is running|serving|Uvicorn running|Listening at")
# These change nothing, so they are typed again until they show what is expected.
LOOKS = re.compile(r"(stagewire (why|dlq (list|show)|ledger (list|show|stats))|cat|curl -s http)\b")
PARTS = re.compile(
    r"^ *<!-- (?P<note>new folder|(?:stop:|file:|run by) .*?) -->$"
    r"|^(?P<indent> *)```(?P<language>\w*)[^\n]*\n(?P<text>.*?)^(?P=indent)```",
    re.M | re.S,
)


class Step(NamedTuple):
    action: str  # a method of Reader
    text: str
    name: str = ""


def sessions(page):
    """The steps of a page, as one list for each folder. Refuses a block that nothing would run."""
    found, note = [[]], ""
    for part in PARTS.finditer(page.read_text()):
        if part["note"] == "new folder":
            found.append([])
        elif (part["note"] or "").startswith("stop: "):
            found[-1].append(Step("stop", part["note"].removeprefix("stop: ")))
        elif part["note"]:
            note = part["note"]
        else:
            text = re.sub(f"(?m)^{part['indent']}", "", part["text"])
            found[-1] += _steps(page, part["language"], text, note)
            note = ""
    for steps in found:
        for step in steps:
            others = "".join(other.text for other in steps if other is not step)
            assert step.action != "save" or _is_used(step.name, others), (
                f"{page.name}: nothing uses {step.name}"
            )
    return [steps for steps in found if steps]


def _steps(page, language, text, note):
    if note.startswith("run by "):
        test = ROOT / note.removeprefix("run by ")
        assert page.name in test.read_text(), f"{test.name} does not read {page.name}"
        return []
    if note:
        return [Step("save", text, note.removeprefix("file: "))]
    if named := re.match(r"# ([\w./-]+\.\w+)\n", text):
        return [Step("save", text, named[1])]
    if language == "json":
        json.loads(text)
    if language in ("json", "text", "mermaid", ""):
        return []
    assert language in ("python", "sh", "console", "output", "dockerfile"), (
        f"{page.name}: no test runs this {language} block:\n{text}"
    )
    return [Step(language, text)]


def _is_used(name, others):
    path = Path(name)
    if path.name.startswith(("test_", "conftest", "pytest")):
        return "pytest" in others
    word = path.parent.name if path.stem == "__init__" else path.stem
    return name in others or re.search(rf"\b{word}:\w|(from|import) [\w., ]*\b{word}\b", others)


def shows(printed, expected):
    rest = iter(" ".join(line.split()) for line in printed.splitlines())
    patterns = [
        ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        for line in expected.splitlines()
        if line.strip() not in ("", "...")
    ]
    return all(any(re.fullmatch(pattern, line) for line in rest) for pattern in patterns)


class Terminal:
    def __init__(self, command, variables):
        self.command = command
        self.screen = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        self.process = subprocess.Popen(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=variables["PWD"],
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=self.screen,
            stderr=self.screen,
            start_new_session=True,
        )

    def printed(self):
        return Path(self.screen.name).read_text(errors="replace")

    def close(self):
        """Ctrl-C, for the one process that bash has become. Whatever outlives that is killed."""
        self.process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(PATIENCE)
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        with self.screen:
            return self.process.wait(), self.printed()


class Reader:
    def __init__(self, folder):
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith("STAGEWIRE_")}
        self.variables["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
        self.variables |= {"PWD": str(folder), "PYTHONUNBUFFERED": "1", "COLUMNS": "200"}
        self.variables.pop("PYTHONDONTWRITEBYTECODE", None)  # It would double the time.
        self.variables["OTEL_TRACES_EXPORTER"] = "console"  # Else spans go to a default port.
        self.ports, self.running, self.last = {}, [], ""

    def follow(self, steps):
        try:
            for action, text, name in steps:
                text = re.sub(r"stagewire broker(?!.*-port)", r"\g<0> --port 4222", text)
                text = re.sub(r"stagewire broker(?!.*--mqtt)", r"\g<0> --mqtt-port 1883", text)
                text = PORTS.sub(lambda it: self.ports.setdefault(it[0], str(free_port())), text)
                text = text.replace("0.0.0.0", "127.0.0.1")
                getattr(self, action)(*filter(None, (text, name)))
        finally:
            ends = [terminal.close() for terminal in reversed(self.running)]
        for status, printed in ends:
            assert status == 0, printed

    def save(self, text, name):
        path = Path(self.variables["PWD"], name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def python(self, text):
        self.save(text, "_program.py")
        self.type("python _program.py")

    def sh(self, text):
        for line in text.replace("\\\n", "").splitlines():
            if line.strip() and not line.startswith("#"):
                self.type(line)

    def console(self, text):
        assert text.startswith("$ "), text
        for typed in re.split(r"(?m)^\$ ", text.replace("\\\n", ""))[1:]:
            self.type(*typed.split("\n", 1))

    def dockerfile(self, text):
        self.sh("\n".join(re.findall(r"(?m)^RUN (.*)", text)))
        self.start(shlex.join(json.loads(re.search(r"(?m)^CMD (.*)", text)[1])), "")

    def output(self, text):
        def screens():
            return [self.last, *(terminal.printed() for terminal in self.running)]

        self.wait(lambda: any(shows(screen, text) for screen in screens()), text, screens)

    def stop(self, text):
        (terminal,) = [each for each in self.running if text in each.command]
        self.running.remove(terminal)
        status, printed = terminal.close()
        assert status == 0, printed

    def type(self, line, expected=""):
        command, _, remark = (part.strip() for part in line.partition("  # "))
        if "pip install" in command:
            _check_install(command)
        elif command.startswith("make "):
            words = [word for word in command.split() if "=" not in word]
            subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        elif "keeps running" in remark:
            self.start(command, expected)
        elif LOOKS.match(command) and remark != "fails":
            self.wait(
                lambda: self.run(command) == 0 and shows(self.last, expected),
                expected,
                lambda: [self.last],
            )
        else:
            assert (self.run(command) != 0) == (remark == "fails"), f"{command}\n{self.last}"
            assert shows(self.last, expected), f"{command}\n{self.last}"

    def start(self, command, expected):
        self.running.append(terminal := Terminal(command, self.variables))

        def ready():
            printed = terminal.printed()
            assert terminal.process.poll() is None, f"{command}\n{terminal.printed()}"
            return shows(printed, expected) if expected.strip() else READY.search(printed)

        self.wait(ready, expected or "a start", lambda: [terminal.printed()])

    def run(self, command):
        with tempfile.NamedTemporaryFile() as after:
            script = f"set -a\n{command}\nset -- $?; env -0 > {after.name}; exit $1"
            terminal = Terminal(script, self.variables)
            try:
                terminal.process.wait(PATIENCE)
            finally:
                status, self.last = terminal.close()
            pairs = (pair.split("=", 1) for pair in after.read().decode().split("\0") if pair)
            self.variables = dict(pairs) or self.variables
        return status

    def wait(self, condition, expected, screens):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, "\n".join(["Expected", expected, "in", *screens()])
            time.sleep(0.02)


def _check_install(command):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert not re.search(r"install +'?stagewire(?![^']* @ )", command), "that is not our package"
    for listed in re.findall(r"\[(.*?)\]", command):
        assert set(listed.split(",")) <= set(extras), command
