"""`check` finds each planted bug, and passes each app that has none.

Here the bugs that show soon are found, and their twins are tried on the same traffic.
STAGEWIRE_FAULTS=long runs the whole check on all, with five seeds.
"""

import json
import os

import pytest
from click.testing import CliRunner

from stagewire.cli.commands.check import check as command
from stagewire.cli.options import load_app
from stagewire.testing import LawBroken, Trial, check, laws
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.checking import judge
from stagewire.testing.search.shrinking import trials
from stagewire.testing.trial.behavior_under_test import Subject
from support import SHARED
from support.faulty_apps import BUGS, SOUND

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
long_form = pytest.mark.skipif(not LONG, reason="`make faults` runs it")
APPS = SHARED / "cases" / "apps"
EXPECTED = json.loads((APPS / "expected.json").read_text()) if APPS.is_dir() else {}
ABSENT = [pytest.param("", marks=pytest.mark.skip(reason=f"{APPS} is absent"))]
SLOW_TO_FIND = (
    "a_cache_that_cannot_evict",
    "credit_spent_on_what_is_dropped_later",
    "one_window_for_everyone",
    "the_last_item_sold_twice",
)


def first_broken(behavior, examples=200):
    due = [law for law in laws.ALL if laws.applies(law, behavior)]
    tried = trials(Subject(behavior), Payloads(behavior), examples, seed=0)
    return next(filter(None, (judge(trial, due) for trial in tried)), None)


@pytest.mark.parametrize("name", [name for name in BUGS if name not in SLOW_TO_FIND])
def test_the_traffic_that_shows_a_bug_passes_once_it_is_mended(name):
    make, stage, law = BUGS[name]
    broken, mended = first_broken(make(mended=False)), make(mended=True)
    assert (broken.stage, broken.law) == (stage, law)
    due = [law for law in laws.ALL if laws.applies(law, mended)]
    assert judge(Trial(mended, broken.traffic), due) is None


@pytest.mark.parametrize("name", SOUND)
def test_what_only_looks_suspicious_passes(name):
    for seed in range(5 if LONG else 1):
        assert check(SOUND[name](), examples=200 if LONG else 12, seed=seed).handled


@pytest.mark.parametrize("name", EXPECTED or ABSENT)
def test_the_shared_apps(name, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.syspath_prepend(APPS)
    (behavior,) = load_app(name).behaviors
    assert (
        bool(first_broken(behavior, 8 if EXPECTED[name]["sound"] else 200))
        is not (EXPECTED[name]["sound"])
    )


@long_form
@pytest.mark.parametrize("name", BUGS)
def test_five_seeds_find_each_bug_and_pass_its_twin(name):
    make, stage, _ = BUGS[name]
    for seed in range(5):
        with pytest.raises(LawBroken) as caught:
            check(make(mended=False), seed=seed)
        assert caught.value.guilty == stage
        assert check(make(mended=True), seed=seed).handled


@long_form
@pytest.mark.parametrize("name", EXPECTED or ABSENT)
def test_five_seeds_judge_each_shared_app(name, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.syspath_prepend(APPS)
    expected = EXPECTED[name]
    for seed in "01234":
        (found,) = json.loads(CliRunner().invoke(command, [name, "--json", "--seed", seed]).stdout)
        assert found["status"] == ("ok" if expected["sound"] else "broken"), found["text"]
        assert found.get("stage") == expected.get("stage")
