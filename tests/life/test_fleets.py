"""Drawn fleets of hosts live drawn stories, and keep the promises of docs/delivery.md.

STAGEWIRE_FAULTS=long plays 100,000 on all cores, or STAGEWIRE_LIVES of them. A failure prints its
seed and its shortest story, and STAGEWIRE_FAULTS_SEED begins at that seed.
"""

import inspect
import os
from concurrent.futures import ProcessPoolExecutor

import pytest
from life.diary import Diary
from life.fleet.apps import Host, given
from life.fleet.fleet import failure_of, shortest
from life.fleet.stories import Script, Setup, Story, draw

from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
FIRST = int(os.environ.get("STAGEWIRE_FAULTS_SEED", 1))
LIVES = int(os.environ.get("STAGEWIRE_LIVES", 100_000 if LONG else 100))


def fails(seed):
    return failure_of(draw(seed)) is not None


@pytest.mark.timeout(0 if LONG else 600)
def test_fleets_keep_their_promises():
    seeds = range(FIRST, FIRST + LIVES)
    with ProcessPoolExecutor() as pool:
        results = pool.map(fails, seeds, chunksize=20) if LONG else map(fails, seeds)
        seed = next((seed for seed, failed in zip(seeds, results, strict=True) if failed), None)
        pool.shutdown(cancel_futures=True)
    if seed is not None:
        error, diary = failure_of(story := shortest(draw(seed)))
        error.add_note(f"seed {seed}, at its shortest:\n{story}\n{diary}")
        raise error


def test_two_dead_letters_of_a_key_at_one_instant_both_let_it_go():
    setup = Setup(hosts=3, disks="none", keyed=True, strategy="queue")
    steps = (("emit", Script(fails=2)), ("emit", Script(fails=1), Script()))
    assert failure_of(Story(setup, steps)) is None


def test_copies_that_emit_the_same_at_one_instant_send_two_messages():
    assert failure_of(Story(Setup(hosts=3, disks="shared"), (("call",),) * 3)) is None


def test_every_option_is_drawn():
    for seed in range(100):
        for app in ("shop", "office", "audit"):
            Host(app, 0, draw(seed).setup, Diary(float))
    for function in (Behavior, JetStream, Runtime.on):
        options = inspect.signature(function).parameters.keys() - {"self", "behavior"}
        assert {(function.__name__, option) for option in options} - given.options == set()
