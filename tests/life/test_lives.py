"""Drawn apps live drawn lives, and a model checks what they handle.

STAGEWIRE_FAULTS=long draws many more, on real brokers too. STAGEWIRE_FAULTS_SEED picks which.
A failure prints its diary. Once it is mended, its life belongs in test_known_lives.py.
"""

import os

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test
from life.machine import lives
from life.worlds import OnRealBrokers, OnTheNetwork

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
SEED = int(os.environ.get("STAGEWIRE_FAULTS_SEED", 1))


def live(world, **options):
    options = settings(report_multiple_bugs=False, **options)
    run_state_machine_as_test(seed(SEED)(lives(world)), settings=options)


@pytest.mark.timeout(1800)  # It is all computing, so a busy machine makes it several times slower.
def test_lives_on_the_test_network():
    live(OnTheNetwork, max_examples=300 if LONG else 65, stateful_step_count=25 if LONG else 15)


@pytest.mark.skipif(not LONG, reason="it takes minutes: run `make faults`")
def test_lives_on_real_brokers():
    # Real time does not repeat itself, so there is no shrinking.
    live(OnRealBrokers, max_examples=7, stateful_step_count=12, phases=[Phase.generate])
