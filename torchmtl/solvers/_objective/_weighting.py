"""From the user's labels, their weights and a reduction to the weighted loss of a layout."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl._opting import as_builtin
from torchmtl.data import Dataset, Layout, Ranks, are_many, are_probabilities
from torchmtl.losses import (
    Labels,
    Loss,
    SolverLoss,
    group_tasks,
    restricts_labels,
    softness,
    task_factors,
    task_totals,
    weighted_sums,
    width,
)
from torchmtl.solvers._objective._block import LossBlock
from torchmtl.solvers._objective._weighted_loss import WeightedLoss


class Weighting:
    """Makes the loss, with every kind of weight in its labels' weights.

    The weights keep their smallest shape. With one row, all tasks share one Gram matrix.

    Attributes:
        counts: Each task's sum of the sample weights, which a reduction divides by.
        is_lazy: Whether the labels stay as the user gave them, and each block of rows converts its
            own. They do in a classification with many scores.
        summary: The loss. A lazy one has one label for each class, with the class's total weight,
            and so holds only at constant scores. Its `weights` are each row's mean.
    """

    def __init__(
        self, dataset: Dataset, layout: Layout, losses: tuple[Loss, ...], reduction: str
    ) -> None:
        self._dataset, self._layout, self._reduction = dataset, layout, reduction
        self._ranks, self._dtype = layout.design.ranks, precise_dtype(dataset.device)
        like = dataset.y.new_empty(0, dtype=self._dtype)
        self._groups = [(SolverLoss(as_builtin(own), like), t) for own, t in group_tasks(losses)]
        self._places: dict[tuple[int, ...], _Place] = {}
        self._uneven = _weights_differ_by_task(dataset, layout)

        summary = self._class_totals() if self._is_large_classification() else None
        self.is_lazy = summary is not None
        if summary is None:
            y, weights = self._read(slice(None), self._dtype)
            self._set_counts(self._count(y, weights))
            summary = self._loss(y, weights, self._ranks)
        self.summary = _fastest(summary)

    @cached_property
    def whole(self) -> WeightedLoss:
        """A lazy loss on all rows, for the methods that hold all scores anyway."""
        return _fastest(self._loss(*self._read(slice(None), self._dtype), self._ranks))

    def on_rows(self, rows: Tensor | slice, dtype: torch.dtype) -> WeightedLoss:
        """`whole.to(dtype).on_rows(rows)`, from these rows alone."""
        loss = self._loss(*self._read(rows, dtype), Ranks())
        pairs = zip(loss.blocks, self.summary.blocks, strict=True)
        return WeightedLoss([replace(own, loss=known.loss) for own, known in pairs], loss.weights)

    def _is_large_classification(self) -> bool:
        dataset, design = self._dataset, self._layout.design
        return (
            design.shares_rows
            and are_many(sum(self._ranks.gather(design.length * design.n_outputs)))
            and not dataset.probabilities
            and all(loss.classifies for loss, _ in self._groups)
        )

    def _class_totals(self) -> WeightedLoss | None:
        """The summary of a lazy loss; None if some label is soft."""
        dtype, ranks = self._dtype, self._ranks
        parts = self._dataset.row_chunks(self._layout.design.n_outputs)
        self._set_counts(reduce(torch.add, (self._count(*self._read(r, dtype)) for r in parts)))
        row_weights = self.counts.new_zeros(1, len(self._dataset.y))
        totals: dict[int, Tensor] = {}
        for rows in parts:
            loss = self._loss(*self._read(rows, dtype), Ranks())
            if soft := any(not b.loss.multiclass and softness(b.labels.y) for b in loss.blocks):
                break
            row_weights[:, rows] = loss.weights.mean(0)
            for index, block in enumerate(loss.blocks):
                totals[index] = totals.get(index, 0) + _weight_of_each_class(block)
        if any(ranks.gather(soft)):
            return None

        blocks = []
        for block, weights in zip(loss.blocks, totals.values(), strict=True):
            y = torch.arange(weights.shape[1], device=weights.device).expand_as(weights)
            y = y if block.loss.multiclass else (2 * y - 1).to(dtype)
            labels = replace(block.labels, y=y, weights=weights, over_ranks=ranks.sum)
            blocks.append(replace(block, labels=labels))
        return WeightedLoss(blocks, row_weights)

    def _read(self, rows: Tensor | slice, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Label tiles in new memory, and their sample weights. A missing label is 0 in both."""
        layout, given = self._layout, self._dataset.sample_weight
        y = layout.tiles(self._dataset.y[rows], torch.nan)
        y = y.to(dtype, copy=True, memory_format=torch.contiguous_format)
        weights = y.new_ones(1, 1) if given is None else layout.tiles(given[rows], 0).to(dtype)
        if self._uneven:
            weights = (~y.isnan() * weights).contiguous()
            y.nan_to_num_(0)
        return y, weights

    def _count(self, y: Tensor, weights: Tensor) -> Tensor:
        return task_totals(
            Labels(y, weights, self._layout.task, self._dataset.n_tasks, Ranks().sum)
        )

    def _set_counts(self, own_counts: Tensor) -> None:
        """Find what the reduction and the tasks' weights make of a sample weight, in each tile."""
        self.counts = self._ranks.sum(own_counts)
        factors, alike = task_factors(self.counts, self._reduction), not self._uneven
        if self._dataset.task_weight is not None:
            inner = list(self._dataset.task_weight)
            for loss, members in self._groups:
                if loss.pools is not None:  # The weight goes inside the pooling.
                    for task in members:
                        inner[task] **= 1 / loss.pools.degree
            factors, alike = factors * factors.new_tensor(inner), alike and len(set(inner)) == 1
        self._factors = factors[:1, None] if alike else factors[self._layout.task, None]

    def _loss(self, y: Tensor, sample_weights: Tensor, ranks: Ranks) -> WeightedLoss:
        """The loss of labels that have been read. It takes over `y`."""
        layout, blocks = self._layout, []
        plain, weights = self._fold(y, sample_weights * self._factors.to(y.dtype))
        for loss, members, encoded in plain:
            tasks, own, tiles = self._place(members)
            own_weights = weights[own] if len(weights) == len(y) else weights
            own_y = encoded if isinstance(encoded, Tensor) else y[own].to(encoded)
            labels = Labels(own_y, own_weights, layout.task[own], self._dataset.n_tasks, ranks.sum)
            blocks.append(LossBlock(SolverLoss(loss, y), labels, tasks, tiles))
        if len(layout.source) > len(y) and (len(weights) > 1 or layout.tiling is not None):
            weights = weights[layout.source]
        return WeightedLoss(blocks, weights)

    def _fold(
        self, y: Tensor, weights: Tensor
    ) -> tuple[list[tuple[Loss, list[int], Tensor | torch.dtype]], Tensor]:
        """Encode `y` in place, and move the losses' own weights into the labels'.

        Returns the plain losses and the new weights. Each loss comes with its tasks, and with
        their class probabilities or else the dtype in which it takes its share of `y`.
        """
        dataset, layout = self._dataset, self._layout
        plain: dict[int, tuple[Loss, torch.dtype]] = {}
        groups: list[tuple[Loss, list[int], Tensor | torch.dtype]] = []
        for loss, members in self._groups:
            tasks, own, _ = self._place(members)
            labels, factor, unweighted = y[own], None, loss.given
            if not loss.builtin and weights.shape[1] > 1 and labels.numel():
                # A missing label is stored as 0, which a user's loss need not take.
                counts = weights.expand_as(y)[own] > 0
                some = labels.masked_fill(~counts, -torch.inf).amax().nan_to_num(neginf=1)
                labels = labels.where(counts, some)
            elif dataset.sample_weight is not None and restricts_labels(loss.given):
                # A label of weight 0 may be anything.
                labels = labels.masked_fill(~loss.fits(labels), 0)
            labels = loss.encode(labels)
            if loss.multiclass and any(dataset.probabilities_of(t) is not None for t in members):
                labels = self._probabilities(labels, members, own, width(loss), y.dtype)
            if loss.folds is not None:
                position = torch.searchsorted(tasks, layout.task[own])[:, None]
                unweighted, labels, factor = loss.folds.fold(labels, position, y)
            if factor is not None:
                if weights.shape != y.shape:
                    weights = torch.empty_like(y).copy_(weights)
                weights[own] *= factor
            if labels.ndim == 3:
                groups.append((unweighted, members, labels))
            else:
                y[own] = labels.to(y.dtype)
                plain.update(dict.fromkeys(members, (unweighted, labels.dtype)))
        order = sorted(plain)
        for same, places in group_tasks([plain[task][0] for task in order]):
            groups.append((same, [order[place] for place in places], plain[order[places[0]]][1]))
        return groups, weights

    def _probabilities(
        self, ids: Tensor, members: list[int], own: Tensor | slice, size: int, dtype: torch.dtype
    ) -> Tensor:
        """Some tiles' class probabilities, `(tiles, length, size)`; one-hot for class ids."""
        found = ids.new_zeros(*ids.shape, size, dtype=dtype)
        tiling, task = self._layout.tiling, self._layout.task[own]
        for member in members if self._dataset.task_index is None else members[:1]:
            if (rows := self._dataset.probabilities_of(member)) is not None:
                tiles = task == member if self._dataset.task_index is None else slice(None)
                rows = rows if tiling is None else rows[tiling.rows[own][tiles]]
                found[tiles, :, : rows.shape[-1]] = rows[..., :size].to(dtype).nan_to_num(0)
        given = are_probabilities(found)[..., None]
        one_hot = torch.zeros_like(found).scatter_(-1, ids[..., None], 1.0)
        return torch.where(given, found / found.sum(-1, keepdim=True), one_hot)

    def _place(self, members: list[int]) -> _Place:
        """It is kept, since an accelerator would be waited for at each block of rows."""
        if (key := tuple(members)) not in self._places:
            layout, tasks = self._layout, self._layout.task.new_tensor(members)
            self._places[key] = _Place(tasks, slice(None), None)
            if len(members) < self._dataset.n_tasks:
                own = torch.isin(layout.task, tasks)
                indices = (mask.nonzero()[:, 0] for mask in (own, own[layout.source]))
                self._places[key] = _Place(tasks, *indices)
        return self._places[key]


class _Place(NamedTuple):
    """Some tasks, their label tiles, and their score tiles. None stands for all."""

    tasks: Tensor
    label_tiles: Tensor | slice
    score_tiles: Tensor | None


def _weights_differ_by_task(dataset: Dataset, layout: Layout) -> bool:
    y, given = dataset.y, dataset.sample_weight
    if layout.tiling is not None or (given is not None and given.ndim == 2 and given.shape[1] > 1):
        return True
    missing = y.sum().isnan() if y.is_floating_point() else y.new_zeros(())
    return bool(layout.design.ranks.max(missing.float()))


def _weight_of_each_class(block: LossBlock) -> Tensor:
    """`(tiles, n_classes)`, for class ids or for the labels −1 and 1."""
    y, weights = block.labels.y, block.labels.weights
    if block.loss.multiclass:
        totals = weights.new_zeros(len(y), width(block.loss))
        return totals.scatter_add_(1, y, weights.expand(y.shape))
    return torch.stack([weighted_sums(part, weights) for part in (1 - y, 1 + y)], 1) / 2


def _fastest(loss: WeightedLoss) -> WeightedLoss:
    """The loss with the shortcuts that its labels allow."""
    blocks = list(loss.blocks)
    for index, block in enumerate(blocks):
        if block.loss.folds is not None:
            fastest = block.loss.folds.fastest_for(block.labels)
            blocks[index] = replace(block, loss=SolverLoss(fastest, loss.weights))
    return WeightedLoss(blocks, loss.weights)
