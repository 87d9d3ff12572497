"""Choosing a regularizer by its score on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl._warnings import GridWarning, warn
from torchmtl.data import moments
from torchmtl.regularizers import Regularizer
from torchmtl.selection._debias import Debias
from torchmtl.selection._folds import make_folds
from torchmtl.selection._grid import Grid, make_grid
from torchmtl.selection._held_out import HeldOut, WeightAndBias, check_weighs
from torchmtl.selection._options import read_problem
from torchmtl.selection._path import solve_along
from torchmtl.selection._ridge_path import RidgePath
from torchmtl.solvers import DataTerm, LinearModel, Solution, run, solve_counter

if TYPE_CHECKING:
    from torchmetrics import Metric

# The largest standard deviation over the smallest, from which on a warning suggests standardising.
WIDE_RANGE = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation:
    """The scores of a grid and the model chosen from it, which `cross_validate` returns.

    Attributes:
        best: The chosen regularizer.
        best_index: Its position in `regularizers`.
        solution: Its solution on all the rows.
        scores: `(n_regularizers, n_folds)`, on the CPU: the mean held-out loss, or the metric.
        regularizers: The grid.
        strengths: As in `Path`.
        score_name: `"held-out loss"`, or the name of the metric's class.
        task_scores: `(n_tasks,)`, on the CPU: each task's score under `best`, as a mean over the
            folds that scored it. A metric without `per_task` leaves the held-out loss here.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> data = mtl.datasets.make_joint_sparse(n_tasks=3, n_rows=40, n_features=20)
        >>> tuned = mtl.cross_validate(data.X, data.y, mtl.L21(1.0), task=data.task, n_strengths=8)
        >>> tuned.scores.shape, tuned.best_index == int(tuned.mean.argmin())
        (torch.Size([8, 5]), True)
    """

    best: Regularizer
    best_index: int
    solution: Solution
    scores: Tensor
    regularizers: tuple[Regularizer, ...]
    strengths: tuple[float, ...] | None
    score_name: str
    task_scores: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        """`(n_regularizers,)`: the mean over the folds."""
        return self.scores.mean(1)

    @property
    def standard_error(self) -> Tensor:
        """`(n_regularizers,)`: the folds' standard deviation over the root of their number."""
        return _standard_error(self.scores)

    def __repr__(self) -> str:
        mean, error = self.mean[self.best_index], self.standard_error[self.best_index]
        return f"CrossValidation(best={self.best!r}, {self.score_name} {mean:.4g} ± {error:.2g})"


def cross_validate(
    X: Any,
    y: Any,
    regularizer: Regularizer | Iterable[Regularizer],
    *,
    cv: Any = 5,
    seed: int = 0,
    groups: Any = None,
    metric: Metric | None = None,
    one_se: bool = False,
    n_strengths: int = 50,
    min_ratio: float | None = None,
    debias: bool = False,
    vary: str = "strength",
    **options: Any,
) -> CrossValidation:
    """Score a `path` on held-out rows, and solve on all rows with the best regularizer.

    The score is the mean loss of the held-out labels, each weighted as in the objective. A
    task that a fold cannot train on is left out of that fold's score.

    Args:
        X: As in `solve`. The rows of a list of designs are numbered one design after another.
        y: As in `solve`.
        regularizer: As in `path`.
        cv: The number of folds, which are shuffled and dealt out within each task and class. Or
            each row's fold, `(train, test)` pairs of positions or masks, or a scikit-learn
            splitter. A position that is repeated counts that many times.
        seed: Seeds the shuffle.
        groups: One label for each row. Rows with the same label stay in one fold.
        metric: Scores in place of the loss, for example `torchmtl.metrics.AUROC(n_tasks)`.
        one_se: Whether to choose, among the regularizers within one standard error of the best
            score, the one that fits the training rows least closely.
        n_strengths: As in `path`.
        min_ratio: As in `path`.
        debias: As in `path`. The refits are what is scored.
        vary: As in `path`.
        **options: The keywords of `solve`.

    Warns:
        GridWarning: If the best score is at the edge of the grid.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X, noise = torch.randn(2, 60, 8, generator=torch.Generator().manual_seed(0))
        >>> Y = X[:, :2] @ torch.tensor([[2.0, 1.0, -1.0], [1.0, -1.0, 2.0]]) + noise[:, :3]
        >>> mtl.cross_validate(X, Y, mtl.L21(1.0), one_se=True).solution.selected_features
        (0, 1)
    """
    term, options = read_problem(X, y, options)
    sign, metric = _read_metric(metric, term.task_weights.device)
    folds = make_folds(term, cv, groups, seed)
    grid = make_grid(term, regularizer, n_strengths, min_ratio, options, vary)
    if metric is not None:
        check_weighs(metric, term)
    size, progress = len(grid.regularizers), options.pop("progress", None)

    scores, closeness = torch.zeros(2, size, len(folds), dtype=torch.float64, device="cpu")
    task_scores = scores.new_zeros(size, len(folds), term.dataset.n_tasks)
    with solve_counter(progress, "cross_validate", size * len(folds)) as count:
        for number, fold in enumerate(folds):
            held_out = HeldOut(term, fold, number)
            models = _fit_grid(held_out.train, grid, options, debias, count)
            if metric is None or not hasattr(metric, "per_task"):
                scores[:, number], task_scores[:, number] = held_out.losses(models, size)
            for index, model in enumerate(models if metric is not None or one_se else ()):
                if metric is not None:
                    scores[index, number], per_task = held_out.measure(metric, model)
                    if per_task is not None:
                        task_scores[index, number] = per_task
                if one_se:
                    closeness[index, number] = -_training_loss(held_out.train, model)
            del held_out, models  # before the next fold's labels and curvature are made

    chosen = _best(sign * scores, grid, term)
    if one_se:
        errors = (sign * scores).mean(1)
        within = errors <= errors[chosen] + _standard_error(scores)[chosen]
        chosen = int(closeness.sum(1).masked_fill(~within, math.inf).argmin())
    best = grid.regularizers[chosen]
    if best.convex:
        with solving(term.task_weights.device):
            if (ridges := RidgePath.of(term, grid.regularizers, options)) is not None:
                options["init"] = LinearModel(*ridges[chosen], term.widths)
        solution = run(term, best, progress=False, **options)
    else:
        # What is not convex depends on its start, so it takes the way that it took in the folds.
        solution = next(islice(solve_along(term, grid, options, warns_at=chosen), chosen, None))
    if debias:
        solution = Debias(term, options)(solution, data_warnings=True)
    return CrossValidation(
        best=best,
        best_index=chosen,
        solution=solution,
        scores=scores,
        task_scores=task_scores[chosen].nanmean(0),
        regularizers=grid.regularizers,
        strengths=grid.strengths,
        score_name="held-out loss" if metric is None else type(metric).__name__,
    )


def _read_metric(metric: Any, device: torch.device) -> tuple[int, Metric | None]:
    """The sign that makes lower better, and a copy of the metric to work with."""
    if metric is None:
        return 1, None
    if getattr(metric, "higher_is_better", None) is None:
        raise TypeError(
            f"metric is {metric!r}; give a torchmetrics Metric that sets higher_is_better, such as "
            "torchmtl.metrics.NMSE(n_tasks)."
        )
    return -1 if metric.higher_is_better else 1, metric.clone().to(device)


def _fit_grid(
    term: DataTerm, grid: Grid, options: dict[str, Any], debias: bool, count: Callable[[], object]
) -> list[WeightAndBias] | RidgePath:
    """One fold's model for each regularizer."""
    term.reported = options.get("callback") is not None
    with solving(term.task_weights.device):
        ridges = None if debias else RidgePath.of(term, grid.regularizers, options)
    if ridges is not None:
        for _ in grid.regularizers:
            count()
        return ridges
    refit, models = Debias(term, options) if debias else None, []
    for fit in solve_along(term, grid, options):
        scored = fit if refit is None else refit(fit, data_warnings=False)
        models.append((scored.weight, scored.bias))
        count()
    return models


def _best(errors: Tensor, grid: Grid, term: DataTerm) -> int:
    means = errors.mean(1).nan_to_num(math.inf, math.inf)
    if not means.isfinite().any():
        raise ValueError(
            "No regularizer has a finite score in every fold. A metric may be undefined on so few "
            "held-out labels; give fewer folds."
        )
    best = int(means.argmin())
    if grid.is_edge(best):
        if grid.strengths is None:
            advice = "Extend the list beyond it."
        elif best == 0:
            advice = "It is the simplest model there, so the features may not help at all."
        else:
            advice = "Lower min_ratio, or raise the limit of a constraint."
        if not term.standardize and (ratio := _range_of_scales(term)) > WIDE_RANGE:
            advice += (
                f" The features' scales differ by a factor of {ratio:.3g}, and one strength cannot "
                "suit them all: try standardize=True."
            )
        warn(
            f"The best score is at the edge of the grid, at {grid.regularizers[best]!r}. {advice}",
            GridWarning,
        )
    return best


def _range_of_scales(term: DataTerm) -> float:
    spread = moments(term.design, term.dataset).spread
    return float(spread.max() / spread.masked_fill(spread == 0, math.inf).min())


def _standard_error(scores: Tensor) -> Tensor:
    count = scores.shape[1]
    return scores.std(1) / math.sqrt(count) if count > 1 else torch.zeros_like(scores[:, 0])


def _training_loss(term: DataTerm, model: WeightAndBias) -> float:
    return float(term.task_losses(term.design.unscaled(model[0]), model[1]).sum())
