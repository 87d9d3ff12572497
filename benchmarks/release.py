"""This version against the last release, each in a process of its own, with default settings."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

import torchmtl as mtl
from benchmarks import heads
from benchmarks.arena import Arena
from benchmarks.cases import CASES, max_strength
from benchmarks.corners import CORNERS, Corner
from benchmarks.formulations import ON_SCHOOL, PROBLEMS
from benchmarks.least_squares import NORM_CASES, shares_for
from benchmarks.race import Entry, geometric_mean, heading, lead, row
from torchmtl import datasets
from torchmtl.datasets._files import read_npz

# The last release is stopped after this many times our time, and no sooner than after SHORTEST.
PATIENCE, SHORTEST, LONGEST = 3, 3.0, 600.0
SECONDS_FOR_RUNS, QUICK_SECONDS_FOR_RUNS = 1.0, 0.3
# A machine's speed drifts within seconds, so the versions take turns, and each one's best counts.
# No further turn begins after this many seconds.
TURNS, SECONDS_FOR_TURNS = 3, 60.0

Problems = Mapping[str, Callable[[], Corner]]


def release(arena: Arena) -> Iterator[str]:
    """The problems of the other sections, against the last release: seconds."""
    for title, function, problems in _sections(arena):
        yield f"\n### {title}\n"
        yield from _table(arena, function, problems)


def _sections(arena: Arena) -> Iterator[tuple[str, str, Problems]]:
    for title, norms, names in ("l21", ["L21"], CASES), ("norms", ["L1Inf", "Trace"], NORM_CASES):
        cases = [
            (name, norm, share) for name in names for norm in norms for share in shares_for(name)
        ]
        yield title, "solve", {", ".join(map(str, c)): partial(_least_squares, *c) for c in cases}
    yield "formulations", "solve", {k: partial(_formulation, *v) for k, v in PROBLEMS.items()}
    school = partial(_formulation, datasets.load_school, "squared")
    yield "school", "solve", {f"`{each!r}`": partial(school, each) for each in ON_SCHOOL}
    yield "corners", "solve", CORNERS

    strengths = [*itertools.product(heads.NORMS, (0.1, 0.01)), (mtl.Ridge, heads.RIDGE)]
    variants = itertools.product(heads.SETS, [True] if arena.quick else [False, True], strengths)
    yield (
        "heads",
        "solve",
        {
            f"{name}, {'standardised' if scaled else 'raw'}, {kind.__name__}, {share}": partial(
                _head, arena, name, scaled, kind, share
            )
            for name, scaled, (kind, share) in variants
        },
    )
    yield "paths", "path", {"Scene": partial(_least_squares, "Scene", "L21", 1.0)}
    yield "tuning", "cross_validate", {"GoEmotions": partial(_tuning, arena)}
    kinds = mtl.Ridge, mtl.L21, mtl.Trace, mtl.TaskVariance
    yield "few labels", "cross_validate", {k.__name__: partial(_few_labels, k) for k in kinds}


def _head(arena: Arena, *case: Any) -> Corner:
    X, y, regularizer, loss = heads._head(arena, *case)
    return Corner(X, y, regularizer, {"loss": loss})


def _tuning(arena: Arena) -> Corner:
    X, Y, regularizer, options = _head(arena, "GoEmotions", True, mtl.L21, 1.0)
    rows = slice(len(X) // 4 if arena.quick else None)
    return Corner(X[rows].clone(), Y[rows].clone(), regularizer, options | {"n_strengths": 20})


def _few_labels(kind: type) -> Corner:
    """Tox21 with 300 labels a task."""
    X, Y = (each.astype(np.float32) for each in read_npz("tox21.npz", None, "X", "Y"))
    order = np.where(np.isnan(Y), np.inf, np.random.default_rng(0).random(Y.shape))
    Y[order.argsort(0).argsort(0) >= 300] = np.nan
    return Corner(
        X, Y, kind(1.0), {"loss": "logistic", "n_strengths": 5, "min_ratio": 0.01, "cv": 3}
    )


def _least_squares(name: str, norm: str, share: float) -> Corner:
    X, Y = CASES[name]()
    return Corner(X, Y, getattr(mtl, norm)(share * max_strength(X, Y, norm)), {"bias": False})


def _formulation(
    load: Callable[[], datasets.TaskData], loss: str, regularizer: mtl.Regularizer
) -> Corner:
    data = load()
    return Corner(data.X, data.y, regularizer, {"loss": loss, "task": data.task})


def _table(arena: Arena, function: str, problems: Problems) -> Iterator[str]:
    yield heading("problem", "this version", "iterations", "last release", "iterations", "lead")
    leads = []
    for name, make in problems.items():
        try:
            arena.lay_out_call((function, *make()))
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        (ours, our_count), (last, count) = _best_of_turns(arena)
        leads.append(lead(ours, [last]))
        yield row(name, ours, our_count, last, count, leads[-1])
    least = min(leads, key=lambda each: each.seconds, default=Entry())
    yield f"\nThe lead is {geometric_mean(leads)} in the geometric mean and {least} at least."


def _best_of_turns(arena: Arena) -> list[tuple[Entry, str]]:
    """This version's time and iterations, and the last release's."""
    turns, began = [], time.monotonic()
    while len(turns) < TURNS and time.monotonic() - began < SECONDS_FOR_TURNS:
        ours, last = _entry(arena, "this_version", LONGEST), (Entry(), "")
        if arena.has_peers:
            last = _entry(arena, "last_release", max(PATIENCE * ours[0].seconds, SHORTEST))
        turns.append((ours, last))
    return [min(own, key=lambda each: each[0].seconds) for own in zip(*turns, strict=True)]


def _entry(arena: Arena, version: str, limit: float) -> tuple[Entry, str]:
    job = {"seconds_for_runs": QUICK_SECONDS_FOR_RUNS if arena.quick else SECONDS_FOR_RUNS}
    if (timing := arena.run(version, job, limit, repeat=True)) is None:
        return Entry(limit, short=True), ""
    converged, n_iter = timing.result
    return Entry(timing.seconds, short=not converged), str(n_iter)
