"""Warnings for data that leave part of the answer undetermined."""

import torch

from torchmtl._warnings import DataWarning, warn
from torchmtl.solvers._objective import Iterate, WeightedLoss, name_tasks
from torchmtl.solvers._problem import Problem


def warn_about_data(problem: Problem, result: Iterate) -> None:
    """Name the tasks that have no label, labels of one kind, or separable classes."""
    term, dataset = problem.term, problem.term.dataset
    if (unlabelled := term.task_weights == 0).any():
        warn(
            f"There is no label for {name_tasks(dataset, unlabelled)}, so the regularizer alone "
            "sets the weights there. Check y, sample_weight and task_weight.",
            DataWarning,
        )
    if (unresolved := term.null_fit.unresolved).any():
        warn(
            f"The loss of {name_tasks(dataset, unresolved)} is lost in the rounding of the other "
            "tasks' losses, so the gap says nothing of the fit there. Bring the targets to one "
            "scale.",
            DataWarning,
        )
    if not any(block.least_at_infinity for block in term.summary.blocks):
        return

    one_kind = torch.zeros_like(unlabelled)
    for block in term.summary.blocks:
        if (found := block.one_kind()) is not None:
            one_kind[block.tasks] = found[block.tasks]
    if (one_kind := one_kind & ~unlabelled).any():
        warn(
            f"The labels of {name_tasks(dataset, one_kind)} are all one class, so there is nothing "
            "to learn from the features. Check y, or drop the task.",
            DataWarning,
        )

    free_space = problem.certifier.free_space
    if free_space.blocks:
        free = free_space.project(result.weight)
        wrong, right = term.summed(WeightedLoss.verdicts, free, result.bias)
        if (separated := (wrong == 0) & (right > 0) & ~one_kind).any():
            warn(
                f"The classes of {name_tasks(dataset, separated)} are separable without any "
                "penalty, so the size of the weights is arbitrary. Add a regularizer, say Ridge.",
                DataWarning,
            )
