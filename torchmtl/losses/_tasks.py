"""How tasks share losses, and how their labels' losses are weighted and add up to one number."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchmtl._frames import named_entries
from torchmtl._numerics import divide_or_zero
from torchmtl._opting import able
from torchmtl.losses._abilities import FoldsWeights
from torchmtl.losses._arguments import read_weights
from torchmtl.losses._base import Loss

REDUCTIONS = ("task_mean", "mean", "sum")

TaskWeight = tuple[float, ...] | dict[Hashable, float]


def check_reduction(reduction: str) -> None:
    """Raise a ValueError for an unknown reduction."""
    if reduction not in REDUCTIONS:
        choices = ", ".join(map(repr, REDUCTIONS))
        raise ValueError(f"reduction is {reduction!r}, which is unknown; choose one of {choices}.")


def task_factors(counts: Tensor, reduction: str) -> Tensor:
    """The factor on each task's summed loss, given each task's weighted count of labels."""
    ones = counts.new_ones(counts.shape)
    if reduction == "sum":
        return ones
    return divide_or_zero(ones, counts if reduction == "task_mean" else counts.sum())


def read_task_weight(given: Any) -> TaskWeight | None:
    """The user's `task_weight` as built-in numbers. A series becomes an `OrderedDict`."""
    if given is None:
        return None
    entries = named_entries(given)
    given, kind = (given, dict) if entries is None else (entries, OrderedDict)
    by_name = isinstance(given, Mapping)
    weights = read_weights(list(given.values()) if by_name else given, "task_weight", "task")
    if not isinstance(weights, tuple):
        raise TypeError(f"task_weight is {given!r}; give a sequence or a dict, with one per task.")
    if not any(weights):
        raise ValueError("task_weight is all zero; give some task a positive weight.")
    return kind(zip(given, weights, strict=True)) if by_name else weights


def weight_of_each(
    weights: TaskWeight, names: Sequence[Hashable], keys: Sequence[Hashable] | None = None
) -> tuple[float, ...]:
    """The weight of each of these tasks.

    Tasks that came from one entry of a dict have the same of the `keys`, and may share a weight.
    """
    if isinstance(weights, OrderedDict) and weights.keys().isdisjoint([*names, *(keys or ())]):
        weights = tuple(weights.values())  # The series names none of the tasks.
    for labels in (names, keys or names):
        if isinstance(weights, tuple) and len(weights) == len(labels):
            return weights
        distinct = dict.fromkeys(labels)
        by_name = (
            weights if isinstance(weights, dict) else dict(zip(distinct, weights, strict=False))
        )
        if len(weights) == len(distinct) and all(label in by_name for label in distinct):
            return tuple(by_name[label] for label in labels)
    found = f"the keys {list(weights)}" if isinstance(weights, dict) else f"{len(weights)} entries"
    raise ValueError(
        f"task_weight has {found}, but the {len(distinct)} tasks are {list(distinct)}. "
        "Give one weight for each task."
    )


def width(loss: Loss) -> int:
    """How many rows of the weight a task with this loss owns."""
    return getattr(loss, "n_classes", None) or 1 if loss.multiclass else 1


def restricts_labels(loss: Loss) -> bool:
    """Whether some finite numbers are no labels of this loss."""
    return type(loss).fits is not Loss.fits or type(loss).check is not Loss.check


def n_task_weights(loss: Loss) -> int | None:
    """How many tasks the loss has weights for; None if it treats all alike."""
    weighted = able(loss, FoldsWeights)
    return None if weighted is None else weighted.n_task_weights


def group_tasks(losses: Sequence[Loss]) -> list[tuple[Loss, list[int]]]:
    """Each distinct loss with its tasks. A user's loss need not be hashable.

    A loss with a weight for each task has just as many tasks, and the next equal one starts anew.
    """
    alike = len(losses) > 0 and all([loss is losses[0] for loss in losses])  # noqa: C419
    groups = [(losses[0], list(range(len(losses))))] if alike else []
    for task, loss in enumerate(() if alike else losses):
        # torch.compile can trace this search, and not list.index.
        for known, tasks in groups:
            if known is loss or (
                type(known) is type(loss) and known == loss and len(tasks) != n_task_weights(loss)
            ):
                tasks.append(task)
                break
        else:
            groups.append((loss, [task]))
    for loss, tasks in groups:
        if (count := n_task_weights(loss)) not in (None, len(tasks)):
            raise ValueError(
                f"{loss!r} has {count} weights, but {len(tasks)} of the tasks have this loss. "
                "Give one number, or one for each of them."
            )
    return groups
