"""Tools for the experiments that compare methods on one problem."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchmtl as mtl
from torchmtl.datasets import TaskData

# A `check_every` that leaves a timed run without certificates, which the papers do not compute.
NEVER = 10**9
LEAST_EXCESS = 1e-10


def run_by_rule(data: TaskData, regularizer: Any, **options: Any) -> tuple[mtl.Solution, float]:
    """A solve that only `max_iter` or the method's own rule may end, and its CPU milliseconds."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mtl.ConvergenceWarning)
        fit = mtl.solve(data.X, data.y, regularizer, task=data.task, bias=False, tol=0, **options)
    return fit, 1e3 * (time.process_time() - began)


def optimum(data: TaskData, regularizer: Any, tol: float = 1e-10, **options: Any) -> float:
    """A certified lower bound on the objective, within `tol` of its minimum."""
    fit = mtl.solve(data.X, data.y, regularizer, task=data.task, bias=False, tol=tol, **options)
    return fit.objective - fit.gap


def excess(fit: mtl.Solution, least: float) -> list[float]:
    """At each check, the share of the way from W = 0 to the optimum that is still to go."""
    start = fit.history[0].objective
    return [(record.objective - least) / (start - least) for record in fit.history]


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_curves(ax: Axes, title: str, curves: dict[str, Sequence[float]]) -> None:
    for name, curve in curves.items():
        ax.semilogy([max(value, LEAST_EXCESS) for value in curve], label=name)
    ax.set(title=title, xlabel="iteration", ylabel="excess objective")
    ax.grid(alpha=0.3)
