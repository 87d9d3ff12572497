"""The one way in which every contestant is timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

MOST_RUNS, SECONDS_FOR_RUNS = 15, 2.0


class Timing(NamedTuple):
    seconds: float
    result: Any


def timed(
    call: Callable[[], Any], repeat: bool = True, seconds: float = SECONDS_FOR_RUNS
) -> Timing:
    """The median over as many runs as fit into the seconds, or else one run."""
    times: list[float] = []
    while not times or (repeat and len(times) < MOST_RUNS and sum(times) < seconds):
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return Timing(statistics.median(times), result)
