"""The runner of ranks tells a hang from slow progress."""

import time

import pytest

from tests.ranks import run_ranks


def compute(rank, seconds):
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass
    return rank


def sleep(rank):
    time.sleep(600)


@pytest.mark.slow
def test_work_may_outlast_the_timeout_and_a_hang_may_not():
    run_ranks(compute, 1, 0)  # The first run waits for the server's imports.
    assert run_ranks(compute, 2, 5, timeout=4) == [0, 1]
    with pytest.raises(AssertionError, match="still running"):
        run_ranks(sleep, 2, timeout=2)
