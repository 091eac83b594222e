"""Spoiled bytes for each parser: drawn from a seed, and under `make faults` also by atheris."""

import os
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
from faults.fuzz_targets import TARGETS, Envelopes

PIECES = [b'"', b"\\", b"-", b"\r\n", b" ", b"9" * 30, b"\xff", b"\\ud800", b"null", b"[", b"\0"]


def spoiled(samples, random):
    data = random.choice(samples)
    for _ in range(random.randint(1, 3)):
        other, at = random.choice(samples), random.randint(0, len(data))
        start = random.randrange(len(other))
        piece = random.choice([b"", random.randbytes(1), other[start : start + 20], *PIECES])
        data = data[:at] + piece + data[at + random.choice([0, 1, 1, len(piece), 8]) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_spoiled_bytes_break_no_promise(name):
    random = Random(26)
    with TARGETS[name]() as target:
        for _ in range(1500):
            target(spoiled(target.samples, random))


def test_no_changed_byte_of_a_sealed_message_changes_what_a_handler_sees():
    with Envelopes() as target:
        for raw in (target.samples[0], target.samples[-1]):
            for at in range(len(raw)):
                for byte in (b"", bytes([raw[at] ^ 1]), bytes([raw[at] ^ 3])):
                    target(raw[:at] + byte + raw[at + 1 :])


@pytest.mark.skipif(os.environ.get("STAGEWIRE_FAULTS") != "long", reason="`make faults` runs it")
@pytest.mark.parametrize("name", TARGETS)
def test_atheris_finds_no_input_that_breaks_a_promise(name, tmp_path):
    pytest.importorskip("atheris")
    seconds = os.environ.get("FUZZ_SECONDS", "30")
    program = Path(__file__).with_name("fuzz_targets.py")
    command = [sys.executable, program, name, tmp_path, f"-max_total_time={seconds}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    print(name, done.stderr.splitlines()[-1])
