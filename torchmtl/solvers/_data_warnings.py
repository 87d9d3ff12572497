"""Warnings for data that leave part of the answer undetermined."""

import torch
from torch import Tensor

from torchmtl._frames import list_some
from torchmtl._warnings import DataWarning, warn
from torchmtl.data import Dataset
from torchmtl.regularizers import Regularizer, Sum, ask
from torchmtl.solvers._objective import DataTerm, Iterate, WeightedLoss
from torchmtl.solvers._problem import Problem

# A column that was left out is named if its gain is this many times what chance would give it.
SIGNIFICANT = 25.0


def warn_about_data(problem: Problem, result: Iterate) -> None:
    """Name the tasks that have no label, labels of one kind, or separable classes."""
    term, dataset = problem.term, problem.term.dataset
    if (unlabelled := term.task_weights == 0).any():
        warn(
            f"There is no label for {_name_tasks(dataset, unlabelled)}, so the regularizer alone "
            "sets the weights there. Check y, sample_weight and task_weight.",
            DataWarning,
        )
    if (unresolved := term.null_fit.unresolved).any():
        warn(
            f"The loss of {_name_tasks(dataset, unresolved)} is lost in the rounding of the other "
            "tasks' losses, so the gap says nothing of the fit there. Bring the targets to one "
            "scale.",
            DataWarning,
        )
    _warn_about_limits(problem)
    if not any(block.loss.least_at_infinity for block in term.summary.blocks):
        return

    one_kind = torch.zeros_like(unlabelled)
    for block in term.summary.blocks:
        if block.loss.unbounded is not None:
            one_kind[block.tasks] = block.loss.unbounded.one_kind(block.labels)[block.tasks]
    if (one_kind := one_kind & ~unlabelled).any():
        warn(
            f"The labels of {_name_tasks(dataset, one_kind)} are all one class, so there is "
            "nothing to learn from the features. Check y, or drop the task.",
            DataWarning,
        )

    null_space = problem.certifier.null_space
    if null_space.blocks:
        free = null_space.project(result.weight)
        wrong, right = term.summed(WeightedLoss.classification_counts, free, result.bias)
        if (separated := (wrong == 0) & (right > 0) & ~one_kind).any():
            warn(
                f"The classes of {_name_tasks(dataset, separated)} are separable without any "
                "penalty, so the size of the weights is arbitrary. Add a regularizer, say Ridge.",
                DataWarning,
            )


def warn_about_constant_columns(term: DataTerm, result: Iterate) -> None:
    """Name the columns that were set to 0, if the fit has more need of one than of any other."""
    if (scale := term.design.scale) is None or scale.all():
        return
    given, weight = term.unscaled, term.design.scaled(result.weight)
    if not (dropped := (scale == 0) & (given.squares > 0)).any():
        return
    gradient = given.neg_gradient(weight, given.user_bias(weight, result.bias))
    gains = torch.where(given.squares > 0, gradient.square().sum(0) / given.squares, 0)
    squares = given.summed(lambda loss, z: loss.squares(loss.derivatives(z)), weight, result.bias)
    chance = squares * term.design.n_outputs / term.n_scores
    least = (SIGNIFICANT * chance).maximum(gains.masked_fill(dropped, 0).amax())
    if (missed := dropped & (gains > least)).any():
        names = term.dataset.feature_names or range(len(missed))
        columns = list_some([names[index] for index in missed.nonzero()[:, 0].tolist()])
        warn(
            f"The columns {columns} of X vary by no more than {term.dataset.dtype} rounds their "
            "means or the other columns, so they were taken for rounding errors and left out. Yet "
            "they would help the fit: if they are real, centre and rescale them.",
            DataWarning,
        )


def _warn_about_limits(problem: Problem) -> None:
    """A limit shrinks nothing, so it overfits badly where a model can come near every label.

    A rank leaves all the features in. A count does harm from about a quarter of the rows.
    """
    term, groups = problem.term, problem.penalty.groups
    if problem.penalty.convex or len(groups) > 1:
        return
    rest: Regularizer = Sum(groups[0])
    counts = []
    for limit in (limits := ask.limits(rest)):
        rest = ask.with_limit(rest, limit, None)
        counts += [] if limit.of == "rank" else [limit.size]
    n_features, n_rows = term.design.n_features, int(term.total(term.design.matrix.shape[0]))
    if counts and term.dataset.sample_weight is None:  # Each task fits its own weights.
        n_rows = int(term.label_counts.mean())
    if limits and not ask.terms(rest) and n_rows < min([n_features, *(4 * k for k in counts)]):
        warn(
            f"X has more features than rows ({n_features} and {n_rows}), and a limit alone shrinks "
            "nothing, so the fit may predict far worse than a constant. Add a Ridge.",
            DataWarning,
        )


def _name_tasks(dataset: Dataset, chosen: Tensor) -> str:
    """Words such as "tasks 'a', 'b'" for the tasks in a boolean mask."""
    names = dataset.task_names or range(dataset.n_tasks)
    tasks = [names[task] for task in chosen.nonzero()[:, 0].tolist()]
    return f"task{'s' * (len(tasks) > 1)} {list_some(tasks, 10)}"
