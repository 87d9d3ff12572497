"""Which rows each fold trains on, and which it holds out."""

from collections.abc import Iterable
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmtl.data import as_tensor, read_task_labels, renumber, sort_labels
from torchmtl.losses import BinaryLoss
from torchmtl.solvers import DataTerm


class Fold(NamedTuple):
    """How often each row is trained on, and how often it is held out: masks, or counts."""

    train: Tensor
    test: Tensor


def make_folds(term: DataTerm, cv: Any, groups: Any, seed: int) -> list[Fold]:
    """See `cross_validate`."""
    n_rows, device = len(term.dataset.y), term.task_weights.device
    if isinstance(cv, Integral):
        if cv < 2:
            raise ValueError(f"cv is {cv}; give at least 2 folds.")
        if int(cv) > (total := int(term.total(n_rows))):
            raise ValueError(f"cv is {cv}, but X has {total} rows; give fewer folds.")
        fold = _deal(term, groups, seed) % int(cv)
        return [Fold(fold != number, fold == number) for number in range(int(cv))]
    with term.ranks.together():
        if hasattr(cv, "split") and not isinstance(cv, str | Tensor):
            targets = term.dataset.targets.cpu().numpy()
            groups = groups.cpu().numpy() if isinstance(groups, Tensor) else groups
            cv = cv.split(np.zeros((n_rows, 1)), targets, groups)
        elif groups is not None:
            raise ValueError("groups is given, but cv holds the folds already; leave one out.")
        if isinstance(cv, str) or not isinstance(cv, Iterable):
            raise TypeError(
                f"cv is {cv!r}; give a count, each row's fold, pairs of training and test rows, "
                "or a scikit-learn splitter."
            )
        given = cv if hasattr(cv, "shape") else list(cv)
        if isinstance(given, list) and given and isinstance(given[0], tuple | list):
            return [_read_pair(pair, n_rows, device) for pair in given]
    count, fold = _number(term, given, "cv")
    if count < 2:
        raise ValueError("cv puts all rows into one fold; give at least 2 folds.")
    return [Fold(fold != number, fold == number) for number in range(count)]


def _deal(term: DataTerm, groups: Any, seed: int) -> Tensor:
    """Each row's place in a shuffled deck in which the rows of one stratum lie together."""
    stratum, ranks = _rarest_stratum(term), term.ranks
    generator = torch.Generator().manual_seed(seed)
    if groups is None:
        order = torch.randperm(len(stratum), generator=generator, device="cpu").to(stratum.device)
        return order[stratum[order].argsort(stable=True)].argsort()
    count, group = _number(term, groups, "groups")
    lowest = stratum.new_full((count,), torch.iinfo(stratum.dtype).max)
    stratum = -ranks.max(-lowest.scatter_reduce_(0, group, stratum, "amin"))
    order = torch.randperm(count, generator=generator, device="cpu").to(stratum.device)
    order = order[ranks.sum(group.bincount(minlength=count))[order].argsort(stable=True)]
    return order[stratum[order].argsort(stable=True)].argsort()[group]


def _rarest_stratum(term: DataTerm) -> Tensor:
    """For each row, the rank by size of its rarest stratum: a task, or one class of a task."""
    dataset, binary = term.dataset, [isinstance(loss, BinaryLoss) for loss in term.losses]
    if dataset.task_index is None:
        task = torch.arange(dataset.n_tasks, device=dataset.device)[None]
    else:
        task = dataset.task_index[:, None]
    sizes = task.new_tensor(term.widths) + task.new_tensor(binary)
    n_strata, parts = int(sizes.sum()), dataset.row_chunks()

    def strata(rows: slice) -> Tensor:
        y = dataset.counted_targets(rows)
        y = y if y.ndim == 2 else y[:, None]
        label = y.nan_to_num(0).clamp(0, n_strata).long().minimum(sizes[task] - 1)
        return ((sizes.cumsum(0) - sizes)[task] + label).masked_fill_(y.isnan(), n_strata)

    first, *rest = (strata(rows).flatten().bincount(minlength=n_strata + 1) for rows in parts)
    counts = term.ranks.sum(sum(rest, first))
    counts[-1] = counts.max() + 1
    ranks = counts.argsort(stable=True).argsort()
    return torch.cat([ranks[strata(rows)].amin(1) for rows in parts])


def _number(term: DataTerm, labels: Any, name: str) -> tuple[int, Tensor]:
    """How many distinct labels all ranks have, and each row's position among them."""
    with term.ranks.together():
        try:
            own, index = read_task_labels(labels, len(term.dataset.y), term.task_weights.device)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("task", name, 1)) from None
    every = sort_labels(set(chain.from_iterable(term.ranks.gather(own))))
    return len(every), renumber(index, own, every)


def _read_pair(pair: Any, n_rows: int, device: torch.device) -> Fold:
    if len(pair) != 2:
        raise ValueError(f"cv holds an entry of length {len(pair)}; give (train, test) pairs.")
    fold = Fold(*(_read_rows(rows, n_rows, device) for rows in pair))
    if (fold.train * fold.test).any():
        raise ValueError("cv has a fold that tests rows which it trains on; keep the two apart.")
    return fold


def _read_rows(given: Any, n_rows: int, device: torch.device) -> Tensor:
    rows = as_tensor(given, "cv").to(device)
    if rows.dtype == torch.bool and rows.shape == (n_rows,):
        return rows
    whole = rows.ndim == 1 and rows.dtype != torch.bool
    if not (whole and ((rows >= 0) & (rows < n_rows) & (rows % 1 == 0)).all()):
        raise ValueError(
            f"cv holds rows that are neither positions from 0 to {n_rows - 1} nor a mask of "
            f"{n_rows} booleans."
        )
    return rows.long().bincount(minlength=n_rows)
