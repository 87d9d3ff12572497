"""Least squares under a norm, against the compiled solvers."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.cases import CASES, max_strength, relative_gap
from benchmarks.race import (
    GAP,
    LOOSEST,
    Entry,
    figure,
    geometric_mean,
    heading,
    lead,
    our_entry,
    peer_entries,
    row,
)
from benchmarks.timing import timed

SHARES = (0.1, 0.01)
L21_PEERS = ("scikit_learn", "celer", "skglm", "adelie")
NORM_CASES = ("head", "square", "Scene", "Yeast")
FLOAT32_CASES = ("head", "wide", "square", "Scene", "head, equicorrelated")
# Float32 weights cannot show a finer gap.
FLOAT32_GAP = 1e-4
# A quick run races scikit-learn alone, or this peer where a full run has found it the fastest.
FASTEST = {
    "wide": "celer",
    "wide, equicorrelated": "skglm",
    "square, equicorrelated": "celer",
    "Yahoo Arts": "skglm",
}
PLOTTED = ("head", "wide", "Scene")
# A peer is stopped after this many times our time, within these bounds in seconds.
PATIENCE, SHORTEST, LONGEST = 30, 1.0, 12.0


def shares_for(name: str) -> tuple[float, ...]:
    return (0.1, 0.03) if name == "Yahoo Arts" else SHARES


def each_case(names: Iterable[str]) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name in names:
        try:
            yield name, *CASES[name]()
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)


def race(
    arena: Arena, X: Any, Y: np.ndarray, norm: str, share: float, peers: Sequence[str]
) -> list[Entry]:
    """Our entry, then the peers'."""
    exact, goal = (X.astype(float), Y.astype(float)), GAP if X.dtype == float else FLOAT32_GAP
    strength = share * max_strength(*exact, norm)

    def judge(weight: np.ndarray) -> float:
        return relative_gap(*exact, norm, strength, weight.astype(float))

    x, y, regularizer = arena.tensor(X), arena.tensor(Y), getattr(mtl, norm)(strength)
    ours = our_entry(
        arena,
        lambda tol: mtl.solve(x, y, regularizer, bias=False, tol=tol),
        lambda fit: judge(fit.weight.cpu().numpy()),
        LOOSEST,
        goal,
    )
    arena.lay_out(X, Y)
    limit = min(max(PATIENCE * ours.seconds, SHORTEST), LONGEST)
    job = {"norm": norm, "strength": strength}
    return [ours, *peer_entries(arena, peers, job, judge, limit, LOOSEST, goal)]


def l21(arena: Arena) -> Iterator[str]:
    """ℓ2,1 least squares: seconds, and the fastest peer's time over ours."""
    names = ["the fastest peer"] if arena.quick else [peer.replace("_", "-") for peer in L21_PEERS]
    yield heading("case", "λ / λ_max", "torchmtl", *names, "lead", "times XᵀY")
    leads, plotted = [], {}
    for name, X, Y in _in_both_dtypes():
        field = (
            [FASTEST.get(name.removesuffix(", float32"), L21_PEERS[0])]
            if arena.quick
            else L21_PEERS
        )
        floor = _product_time(arena, X, Y) if X.shape[0] > X.shape[1] else None
        for share in shares_for(name):
            ours, *peers = entries = race(arena, X, Y, "L21", share, field)
            ahead = lead(ours, peers)
            yield row(name, share, *entries, ahead, figure(ours.seconds / floor) if floor else "")
            leads += [] if name.startswith("small") else [ahead]
            if name in PLOTTED and share == SHARES[0]:
                plotted[name] = dict(zip(["torchmtl", *names], entries, strict=True))
    least = min(leads, key=lambda each: each.seconds)
    mean = geometric_mean(leads)
    yield f"\nThe small cases aside, the lead is {mean} in the geometric mean and {least} at least."
    _plot(plotted).savefig(arena.folder / "gap_against_time.png", dpi=110)


def _in_both_dtypes() -> Iterator[tuple[str, Any, np.ndarray]]:
    yield from each_case(CASES)
    for name, X, Y in each_case(FLOAT32_CASES):
        yield f"{name}, float32", X.astype(np.float32), Y.astype(np.float32)


def norms(arena: Arena) -> Iterator[str]:
    """ℓ1,∞ and the trace norm: seconds."""
    yield heading("case", "norm", "λ / λ_max", "torchmtl", "SPAMS", "lead")
    leads = []
    for name, X, Y in each_case(NORM_CASES):
        for norm in "L1Inf", "Trace":
            for share in SHARES:
                ours, spams = race(arena, X, Y, norm, share, ["spams"])
                leads.append(lead(ours, [spams]))
                yield row(name, norm, share, ours, spams, leads[-1])
    yield f"\nThe lead is {geometric_mean(leads)} in the geometric mean."


def paths(arena: Arena) -> Iterator[str]:
    """50 strengths down to λ_max / 1000, and 5-fold cross-validation over them: seconds."""
    yield heading("case", "work", "torchmtl", "scikit-learn", "lead")
    for name, X, Y in each_case(["head", "Scene"]):
        for work, (ours, theirs) in _along_a_path(arena, X, Y):
            yield row(name, work, ours, theirs, lead(ours, [theirs]))


def _along_a_path(arena: Arena, X: np.ndarray, Y: np.ndarray) -> Iterator[tuple[str, list[Entry]]]:
    strengths = (max_strength(X, Y, "L21") * np.geomspace(1, 1e-3, 50)).tolist()
    x, y, job = arena.tensor(X), arena.tensor(Y), {"strengths": strengths}
    arena.lay_out(X, Y)

    def judge(weights: np.ndarray) -> float:
        return max(map(partial(relative_gap, X, Y, "L21"), strengths, weights))

    ours = our_entry(
        arena,
        lambda tol: mtl.path(x, y, mtl.L21(1.0), bias=False, tol=tol).weights,
        lambda weights: judge(weights.cpu().numpy()),
        GAP,
    )
    (theirs,) = peer_entries(arena, ["scikit_learn_path"], job, judge, 25 * ours.seconds, 1e-4)
    yield "path", [ours, theirs]

    # The folds' weights are not returned, so each keeps the tolerance that its path needed.
    options = {"cv": torch.arange(len(X)) % 5, "bias": False}
    ours = our_entry(
        arena,
        lambda tol: mtl.cross_validate(x, y, mtl.L21(1.0), tol=tol, **options),
        _reached,
        ours.tol,
    )
    limit = 15 * ours.seconds
    (theirs,) = peer_entries(arena, ["scikit_learn_cv"], job, _reached, limit, theirs.tol)
    yield "cross-validation", [ours, theirs]


def _reached(result: object) -> float:
    return 0.0


def _product_time(arena: Arena, X: np.ndarray, Y: np.ndarray) -> float:
    x, y = arena.tensor(X), arena.tensor(Y)
    return min(timed(lambda a=a, b=b: (a.T @ b, arena.wait())).seconds for a, b in [(x, y), (y, x)])


def _plot(cases: dict[str, dict[str, Entry]]) -> Figure:
    picture = Figure((3.4 * len(cases), 3.2), layout="constrained")
    axes = picture.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for ax, (name, entries) in zip(axes, cases.items(), strict=True):
        for label, entry in entries.items():
            seconds, gaps = zip(*entry.tried or [(math.nan, math.nan)], strict=True)
            ax.loglog(seconds, gaps, marker="o", markersize=4, label=label)
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.axhline(GAP, color="0.6", linestyle=":")
        ax.set(title=f"{name}, λ = {SHARES[0]} λ_max", xlabel="seconds")
    axes[0].set_ylabel("relative duality gap")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return picture
