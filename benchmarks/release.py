"""This version against the first release, each in a process of its own, with default settings."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.cases import CASES, max_strength
from benchmarks.corners import CORNERS, Corner
from benchmarks.formulations import ON_SCHOOL, PROBLEMS
from benchmarks.least_squares import NORM_CASES, shares_for
from benchmarks.race import Entry, geometric_mean, heading, lead, row
from torchmtl import datasets

# The first release is stopped after this many times our time, and no sooner than after SHORTEST.
PATIENCE, SHORTEST, LONGEST = 8, 3.0, 600.0
SECONDS_FOR_RUNS, QUICK_SECONDS_FOR_RUNS = 2.0, 0.3


def corners(arena: Arena) -> Iterator[str]:
    """Problems that are hard for their size, against version 1.0.0: seconds."""
    yield from _table(arena, CORNERS)


def release(arena: Arena) -> Iterator[str]:
    """The problems of the other sections, against version 1.0.0: seconds."""
    problems: dict[str, Callable[[], Corner]] = {}
    for name in CASES:
        for norm in ["L21", "L1Inf", "Trace"] if name in NORM_CASES else ["L21"]:
            for share in shares_for(name):
                problems[f"{name}, {norm}, {share}"] = partial(_least_squares, name, norm, share)
    for name, problem in PROBLEMS.items():
        problems[name] = partial(_formulation, *problem)
    for each in ON_SCHOOL:
        problems[f"School, `{each!r}`"] = partial(
            _formulation, datasets.load_school, "squared", each
        )
    yield from _table(arena, problems)


def _least_squares(name: str, norm: str, share: float) -> Corner:
    X, Y = CASES[name]()
    return Corner(X, Y, getattr(mtl, norm)(share * max_strength(X, Y, norm)), {"bias": False})


def _formulation(
    load: Callable[[], datasets.TaskData], loss: str, regularizer: mtl.Regularizer
) -> Corner:
    data = load()
    return Corner(data.X, data.y, regularizer, {"loss": loss, "task": data.task})


def _table(arena: Arena, problems: Mapping[str, Callable[[], Corner]]) -> Iterator[str]:
    yield heading("problem", "torchmtl", "iterations", "1.0.0", "iterations", "lead")
    leads = []
    for name, make in problems.items():
        try:
            arena.lay_out_call(tuple(make()))
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        ours, our_count = _entry(arena, "this_version", LONGEST)
        first, count = Entry(), ""
        if arena.has_peers:
            first, count = _entry(arena, "first_release", max(PATIENCE * ours.seconds, SHORTEST))
        leads.append(lead(ours, [first]))
        yield row(name, ours, our_count, first, count, leads[-1])
    least = min(leads, key=lambda each: each.seconds, default=math.nan)
    yield f"\nThe lead is {geometric_mean(leads)} in the geometric mean and {least} at least."


def _entry(arena: Arena, version: str, limit: float) -> tuple[Entry, str]:
    job = {"seconds_for_runs": QUICK_SECONDS_FOR_RUNS if arena.quick else SECONDS_FOR_RUNS}
    if (timing := arena.run(version, job, limit, repeat=True)) is None:
        return Entry(limit, short=True), ""
    converged, n_iter = timing.result
    return Entry(timing.seconds, short=not converged), str(n_iter)
