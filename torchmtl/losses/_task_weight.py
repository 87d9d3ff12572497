"""`task_weight`: one factor on each task's term, given in order or by name."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from torchmtl._frames import named_entries
from torchmtl.losses._arguments import read_weights

TaskWeight = tuple[float, ...] | dict[Hashable, float]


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
