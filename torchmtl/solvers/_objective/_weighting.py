"""From targets, their weights and a reduction to the weighted loss of a layout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl._opting import as_builtin
from torchmtl.data import MANY_LABELS, Dataset, Layout, Ranks, are_probabilities
from torchmtl.losses import Labels, Loss, SolverLoss, group_tasks, task_factors, width
from torchmtl.solvers._objective._block import LossBlock, by_row
from torchmtl.solvers._objective._weighted_loss import WeightedLoss, most_weights


class WeightedLabels(NamedTuple):
    """The loss of the score tiles, and two sums over each task's labels.

    Attributes:
        loss: With every kind of weight in its labels' weights. Beside `lazy` its blocks are
            class totals, and its weights are each row's mean over the outputs.
        counts: The sums of the sample weights, which a reduction divides by.
        totals: The sums of the weights in `loss`.
        lazy: The loss row by row, where the labels are too many to hold a second time.
    """

    loss: WeightedLoss
    counts: Tensor
    totals: Tensor
    lazy: LazyLoss | None = None


class LazyLoss:
    """A classification's loss that is made from the user's labels whenever some rows are needed."""

    def __init__(self, reader: _LabelReader, factors: Tensor) -> None:
        self._reader, self._factors = reader, factors

    def on_rows(self, rows: Tensor | slice, dtype: torch.dtype) -> WeightedLoss:
        """As `WeightedLoss.on_rows`."""
        y, weights = self._reader.read_block(rows, dtype)
        return self._reader.loss(y, weights * self._factors.to(dtype), Ranks())[0]

    @cached_property
    def whole(self) -> WeightedLoss:
        """For the methods that hold all scores anyway."""
        y, weights = self._reader.read(self._factors.dtype)
        return self._reader.loss(y, weights * self._factors, self._reader.layout.design.ranks)[0]


def weigh(
    dataset: Dataset, layout: Layout, losses: tuple[Loss, ...], reduction: str
) -> WeightedLabels:
    """The weights keep their smallest shape. With one row, all tasks share one Gram matrix."""
    reader, ranks = _LabelReader(dataset, layout, losses), layout.design.ranks
    size = most_weights(dataset.n_tasks, layout.design.n_outputs)
    many = layout.tiling is None and sum(ranks.gather(len(dataset.y) * size)) > MANY_LABELS
    if (
        many
        and not dataset.probabilities
        and (found := _in_blocks(reader, reduction, size)) is not None
    ):
        return found
    y, weights = reader.read(precise_dtype(dataset.device))
    counts = reader.sums(y, weights, ranks)
    loss, totals = reader.loss(y, weights * reader.factors(counts, reduction), ranks)
    return WeightedLabels(loss, counts, totals())


def _in_blocks(reader: _LabelReader, reduction: str, size: int) -> WeightedLabels | None:
    """None unless every label is a class, so that class totals can stand for them at W = 0."""
    dataset, ranks, alone = reader.dataset, reader.layout.design.ranks, Ranks()
    dtype, parts = precise_dtype(dataset.device), dataset.row_chunks(size)
    if not all(loss.classifies for loss, _ in reader.groups):
        return None
    counts = torch.zeros(dataset.n_tasks, dtype=dtype, device=dataset.device)
    for rows in parts:
        counts += reader.sums(*reader.read_block(rows, dtype), alone)
    counts, totals = ranks.sum(counts), torch.zeros_like(counts)
    factors, row_weights = reader.factors(counts, reduction), counts.new_zeros(1, len(dataset.y))

    tallies: list[LossBlock] = []
    for rows in parts:
        y, weights = reader.read_block(rows, dtype)
        loss, own_totals = reader.loss(y, weights * factors, alone)
        found = [tally for block in loss.blocks if (tally := block.tally()) is not None]
        if soft := len(found) < len(loss.blocks):
            break
        for earlier, tally in zip(tallies, found, strict=False):
            earlier.labels.weights.add_(tally.labels.weights)
        tallies, row_weights[:, rows] = tallies or found, loss.weights.mean(0)
        totals += own_totals()
    if any(ranks.gather(soft)):
        return None
    tallies = [replace(own, labels=replace(own.labels, over_ranks=ranks.sum)) for own in tallies]
    summary, lazy = WeightedLoss(tallies, row_weights), LazyLoss(reader, factors)
    return WeightedLabels(summary, counts, ranks.sum(totals), lazy)


class _LabelReader:
    """The steps from the user's labels on any rows to their loss."""

    def __init__(self, dataset: Dataset, layout: Layout, losses: tuple[Loss, ...]) -> None:
        self.dataset, self.layout = dataset, layout
        like = dataset.y.new_empty(0, dtype=precise_dtype(dataset.device))
        self.groups = [(SolverLoss(as_builtin(own), like), t) for own, t in group_tasks(losses)]
        y, given = dataset.y, dataset.sample_weight
        self._uneven = layout.tiling is not None or (
            given is not None and given.ndim == 2 and given.shape[1] > 1
        )
        if not self._uneven:
            missing = y.sum().isnan() if y.is_floating_point() else y.new_zeros(())
            self._uneven = bool(layout.design.ranks.max(missing.float()))

    def read(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Label tiles in new memory, and their sample weights: 0 for a missing label."""
        y = self.layout.tiles(self.dataset.y, torch.nan)
        y, weights = self._weighed(
            y.to(dtype, copy=True, memory_format=torch.contiguous_format), slice(None)
        )
        return y, weights.contiguous() if self._uneven else weights

    def read_block(self, rows: Tensor | slice, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The same for some shared rows, laid out as a block's scores are."""
        return self._weighed(
            by_row(self.layout.tiles(self.dataset.y[rows], torch.nan), dtype), rows
        )

    def _weighed(self, y: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        weights, given = y.new_ones(1, 1), self.dataset.sample_weight
        if given is not None:
            weights = self.layout.tiles(given[rows], 0).to(y.dtype)
        if self._uneven:
            weights = ~y.isnan() * weights
            y.nan_to_num_(0)
        return y, weights

    def sums(self, y: Tensor, weights: Tensor, ranks: Ranks) -> Tensor:
        labels = Labels(y, weights, self.layout.task, self.dataset.n_tasks, ranks.sum)
        return labels.task_sums(y.new_ones(()).expand_as(y))

    def factors(self, counts: Tensor, reduction: str) -> Tensor:
        """What the reduction and the tasks' weights make of a sample weight, in each tile."""
        factors, alike = task_factors(counts, reduction), not self._uneven
        if self.dataset.task_weight is not None:
            inner = list(self.dataset.task_weight)
            for loss, members in self.groups:
                for task in members if loss.pools else ():  # The weight goes inside the pooling.
                    inner[task] **= 1 / loss.pools.degree  # type: ignore[union-attr]
            factors, alike = factors * counts.new_tensor(inner), alike and len(set(inner)) == 1
        return factors[:1, None] if alike else factors[self.layout.task, None]

    def loss(
        self, y: Tensor, weights: Tensor, ranks: Ranks
    ) -> tuple[WeightedLoss, Callable[[], Tensor]]:
        """The loss, which takes over `y`, and a function for each task's total weight in it."""
        layout, n_tasks = self.layout, self.dataset.n_tasks
        plain, weights = self._fold(y, weights)
        totals, blocks = partial(self.sums, y, weights, ranks), []
        for loss, members, encoded in plain:
            tasks, own = _tiles_of(members, layout, n_tasks)
            own_weights = weights[own] if len(weights) == len(y) else weights
            own_y = encoded if isinstance(encoded, Tensor) else y[own].to(encoded)
            labels = Labels(own_y, own_weights, layout.task[own], n_tasks, ranks.sum)
            own_loss = SolverLoss(loss, y)
            if own_loss.folds is not None:
                own_loss = SolverLoss(own_loss.folds.fastest_for(labels), y)
            tiles = own[layout.source].nonzero()[:, 0] if isinstance(own, Tensor) else None
            blocks.append(LossBlock(own_loss, labels, tasks, tiles))
        if len(layout.source) > len(y) and (len(weights) > 1 or layout.tiling is not None):
            weights = weights[layout.source]
        return WeightedLoss(blocks, weights), totals

    def _fold(
        self, y: Tensor, weights: Tensor
    ) -> tuple[list[tuple[Loss, list[int], Tensor | torch.dtype]], Tensor]:
        """Encode `y` in place, and move the losses' own weights into the labels'.

        Returns the plain losses and the new weights. Each loss comes with its tasks, and with
        their class probabilities or else the dtype in which it takes its share of `y`.
        """
        dataset, layout = self.dataset, self.layout
        plain: dict[int, tuple[Loss, torch.dtype]] = {}
        groups: list[tuple[Loss, list[int], Tensor | torch.dtype]] = []
        for loss, members in self.groups:
            tasks, own = _tiles_of(members, layout, dataset.n_tasks)
            labels, factor, unweighted = y[own], None, loss.given
            if not loss.builtin and weights.shape[1] > 1 and labels.numel():
                # A missing label is stored as 0, which a user's loss need not take.
                counts = weights.expand_as(y)[own] > 0
                some = labels.masked_fill(~counts, -torch.inf).amax().nan_to_num(neginf=1)
                labels = labels.where(counts, some)
            elif dataset.sample_weight is not None:  # A label of weight 0 may be anything.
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
        tiling, task = self.layout.tiling, self.layout.task[own]
        for member in members if self.dataset.task_index is None else members[:1]:
            if (rows := self.dataset.probabilities_of(member)) is not None:
                tiles = task == member if self.dataset.task_index is None else slice(None)
                rows = rows if tiling is None else rows[tiling.rows[own][tiles]]
                found[tiles, :, : rows.shape[-1]] = rows[..., :size].to(dtype).nan_to_num(0)
        given = are_probabilities(found)[..., None]
        one_hot = torch.zeros_like(found).scatter_(-1, ids[..., None], 1.0)
        return torch.where(given, found / found.sum(-1, keepdim=True), one_hot)


def _tiles_of(members: list[int], layout: Layout, n_tasks: int) -> tuple[Tensor, Tensor | slice]:
    """Some tasks as a tensor, and an index of their label tiles."""
    tasks = layout.task.new_tensor(members)
    return tasks, torch.isin(layout.task, tasks) if len(members) < n_tasks else slice(None)
