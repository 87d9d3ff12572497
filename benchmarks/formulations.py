"""The other losses and regularizers on real data, against CVXPY."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import GAP, Entry, figure, heading, lead, our_entry, peer_entries, row
from benchmarks.timing import timed
from tests.solvers.oracle import Oracle
from torchmtl import datasets
from torchmtl._storable import to_config
from torchmtl.datasets import TaskData

# CVXPY is stopped after this many times our time, and after LONGEST seconds.
PATIENCE, LONGEST = 100, 30.0


def standardised(data: TaskData, targets: bool = False) -> TaskData:
    X, y = ((a - a.mean(0)) / a.std(0).clamp_min(1e-9) for a in (data.X, data.y))
    return replace(data, X=X, y=y if targets else data.y)


def sarcos() -> TaskData:
    return standardised(datasets.load_sarcos(), targets=True)


def yeast() -> TaskData:
    return standardised(datasets.load_yeast().split(0.25)[0])


def letters() -> TaskData:
    return datasets.load_letters().split(0.1)[0]


def rmtl(strength: float) -> mtl.Regularizer:
    return mtl.Decomposed(low_rank=mtl.Trace(strength), outliers=mtl.L21(strength / 2, "tasks"))


def sparse_and_low_rank(strength: float, radius: float) -> mtl.Regularizer:
    return mtl.Decomposed(sparse=mtl.L1(strength), low_rank=mtl.TraceBall(radius))


PROBLEMS: dict[str, tuple[Callable[[], TaskData], str, mtl.Regularizer]] = {
    "per-task designs, School": (datasets.load_school, "squared", mtl.L21(2.0)),
    "logistic, a quarter of Yeast": (yeast, "logistic", mtl.L21(0.05)),
    "logistic, Tox21": (datasets.load_tox21, "logistic", mtl.L21(0.005)),
    "logistic ℓ1,∞, a tenth of Letters": (letters, "logistic", mtl.L1Inf(0.02)),
    "hinge, a quarter of Yeast": (yeast, "hinge", mtl.L21(0.05)),
    "calibrated, SARCOS": (sarcos, "calibrated", mtl.L21(0.05)),
    "rASO, SARCOS": (sarcos, "squared", mtl.SharedSubspace(0.1, 0.01, 2)),
    "RMTL, SARCOS": (sarcos, "squared", rmtl(0.2)),
    "sparse + low rank, a quarter of Yeast": (yeast, "squared", sparse_and_low_rank(0.03, 0.5)),
    "sparse trace norm, a quarter of Yeast": (yeast, "squared", mtl.Trace(0.1) + mtl.L1(0.005)),
    "FES, a quarter of Yeast": (yeast, "squared", mtl.TraceBall(0.5)),
}

_SCHOOLS = torch.arange(139)
ON_SCHOOL = [
    mtl.L1(0.1),
    mtl.L21(2.0),
    mtl.L1Inf(20.0),
    mtl.GroupLasso(2.0, torch.arange(27) // 3),
    mtl.Trace(2.0),
    mtl.Ridge(0.1),
    mtl.TaskVariance(0.5),
    mtl.TaskGraph(0.5, ((_SCHOOLS[:, None] - _SCHOOLS).abs() == 1).double()),
    mtl.SharedSubspace(0.5, 0.01, 2),
    mtl.L21Ball(300.0),
    mtl.L1InfBall(30.0),
    mtl.TraceBall(200.0),
    mtl.Trace(2.0) + mtl.L1(0.05),
    rmtl(2.0),
    sparse_and_low_rank(0.3, 150.0),
    mtl.Decomposed(shared=mtl.L1Inf(20.0), own=mtl.L1(0.4)),
]


def formulations(arena: Arena) -> Iterator[str]:
    """Other formulations, against CVXPY: seconds."""
    yield heading("problem", "rows × features × tasks", "torchmtl", "Clarabel", "SCS", "lead")
    for name, (load, loss, regularizer) in PROBLEMS.items():
        try:
            data = load()
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        ours, *peers = _race(arena, data, loss, regularizer)
        size = " × ".join(f"{count:,}" for count in (*data.X.shape, len(data.task_names)))
        yield row(name, size, ours, *peers, lead(ours, peers))


def school(arena: Arena) -> Iterator[str]:
    """School, with raw features and default settings: seconds."""
    X, y, task = _on_device(arena, datasets.load_school())
    yield heading("regularizer", "seconds", "iterations")
    for regularizer in [*ON_SCHOOL, mtl.MaxFeatures(10)]:
        seconds, fit = timed(lambda each=regularizer: mtl.solve(X, y, each, task=task))
        yield row(f"`{regularizer!r}`", ">" * (not fit.converged) + figure(seconds), fit.n_iter)


def _on_device(arena: Arena, data: TaskData) -> list[torch.Tensor | None]:
    return [None if part is None else arena.tensor(part) for part in (data.X, data.y, data.task)]


def _race(arena: Arena, data: TaskData, loss: str, regularizer: mtl.Regularizer) -> list[Entry]:
    """The weights give no dual point for these, so the judge is the objective's excess."""
    X, y, task = _on_device(arena, data)

    def solve(tol: float) -> mtl.Solution:
        return mtl.solve(X, y, regularizer, task=task, loss=loss, tol=tol)

    best, oracle = solve(GAP / 100), Oracle(data.X, data.y, regularizer, task=data.task, loss=loss)
    at_zero = best.history[0].objective

    def excess(objective: float) -> float:
        return abs(objective - best.objective) / at_zero

    ours = our_entry(arena, solve, lambda fit: excess(oracle.objective(fit)), GAP)
    arena.lay_out(data.X.numpy(), data.y.numpy() if task is None else np.c_[data.y, data.task])
    job = {"regularizer": to_config(regularizer), "loss": loss, "long": task is not None}
    limit = min(max(PATIENCE * ours.seconds, 5), LONGEST)
    return [ours, *peer_entries(arena, ["clarabel", "scs"], job, excess, limit, 1e-5)]
