"""The data's side of the objective: a design and a loss, with what is worth keeping about them."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmtl.data import (
    Dataset,
    Design,
    Layout,
    Ranks,
    are_many,
    as_matrix,
    is_constant,
    standardized,
)
from torchmtl.losses import Loss
from torchmtl.solvers._objective._compression import compress
from torchmtl.solvers._objective._gram_cache import GramCache
from torchmtl.solvers._objective._null_fit import NullFit, fit_null
from torchmtl.solvers._objective._penalty import Penalty
from torchmtl.solvers._objective._row_blocks import RowBlocks, SumOverLabels
from torchmtl.solvers._objective._weighted_loss import WeightedLoss
from torchmtl.solvers._objective._weighting import Weighting

# The share of the tolerance that the rounding errors of compressed rows may take.
ROUNDING_SHARE = 0.01


class DataTerm:
    """The loss as a function of the weight and the bias, in the device's widest dtype.

    One term serves any number of solves. Weights are in the design's units. `neg_gradient` and
    `task_losses` take the user's bias. All else takes the design's: the score at the centre.

    Attributes:
        summary: What kinds of loss there are, and their values at constant scores. It is `loss`,
            but for a large classification, whose `loss` is made only for a method that asks for it.
        label_counts: Each task's sum of the sample weights.
        task_weights: Each task's sum of its labels' weights in the objective.
        inexactness: How far the loss may be off, as a share of the loss at W = 0.
        n_solves: How many solves will share whatever is computed once.
        reported: Whether its solutions reach the user. If not, a gap only says when to stop.
        solver_state: What the last solve learnt about the Hessian, for the next along a path.
    """

    def __init__(
        self,
        dataset: Dataset,
        layout: Layout,
        losses: tuple[Loss, ...],
        reduction: str,
        standardize: bool = False,
    ) -> None:
        self.dataset, self.losses, self.reduction = dataset, losses, reduction
        self.layout, self.standardize = layout, standardize
        self.design = standardized(layout.design, dataset) if standardize else layout.design
        self.ranks = self.design.ranks
        self.widths = layout.widths
        weighting = Weighting(dataset, layout, losses, reduction)
        self.summary, self.label_counts = weighting.summary, weighting.counts
        self._lazy = weighting if weighting.is_lazy else None
        self.task_weights = self.summary.task_weights()
        if not self.task_weights.any():
            raise ValueError(
                "y has no label with a positive weight, so there is nothing to fit. "
                "NaN marks a missing label, and a sample_weight of 0 leaves a row out."
            )
        uneven = dataset.sample_weight is not None or dataset.task_index is not None
        self._uniform = self.total(uneven or self.summary.weights.numel() != 1) == 0
        self._features: Tensor | None = None
        self._grams = GramCache(self.design)
        self._row_blocks: RowBlocks | None = None
        self.n_solves, self.reported = 1, True
        self.inexactness = 0.0
        self.solver_state: Any = None

    def reweighted(self, sample_weight: Tensor) -> DataTerm:
        """The same data under other sample weights, and standardised under those."""
        dataset = replace(self.dataset, sample_weight=sample_weight)
        return DataTerm(dataset, self.layout, self.losses, self.reduction, self.standardize)

    def expect_solves(self, count: int) -> None:
        self.n_solves = max(self.n_solves, count)

    def compressed(self, tol: float) -> DataTerm:
        """A least-squares term on d + 2 rows if that is accurate enough; else the term itself."""
        few, null = self._on_few_rows, self.null_fit
        allowed = ROUNDING_SHARE * tol * (null.unit / null.scale if null.unit else 1)
        return few if few is not None and few.inexactness <= allowed else self

    @cached_property
    def _on_few_rows(self) -> DataTerm | None:
        """Every rank holds all of these rows. Their Gram matrix is the one that is cached."""
        few = compress(self.design, self.loss, self.grams()[0], lambda y: self.gradient(y)[0])
        if few is None:
            return None
        (block,), ranks = self.loss.blocks, Ranks()
        y, weights = few.targets.T.contiguous(), self.task_weights[:1, None] / len(few.rows)
        labels = replace(block.labels, y=y, weights=weights, over_ranks=ranks.sum)
        return self._variant(
            ranks=ranks,
            design=replace(self.design, matrix=as_matrix(few.rows), ranks=ranks),
            summary=WeightedLoss([replace(block, labels=labels)], weights),
            inexactness=few.inexactness,
            _uniform=True,
        )

    def restrict(self, features: Tensor) -> DataTerm:
        """The term of `weight[:, features]`, the other columns being 0."""
        among_all = features if self._features is None else self._features[features]
        design = self.design.columns(features)
        return self._variant(design=design, _features=among_all, _on_few_rows=None)

    def under(self, penalty: Penalty) -> DataTerm:
        """The term to solve with under this penalty.

        Unless the penalty holds them down, numerically constant columns would get huge weights, so
        they are set to 0. Standardising has done that already.
        """
        if self.standardize or penalty.is_coercive(self.zeros()):
            return self
        return self._without_constant_columns or self

    @cached_property
    def _without_constant_columns(self) -> DataTerm | None:
        design, spread = self.design, (self.squares / self.output_weights.mean()).sqrt()
        # What a network leaves in a dead unit is the rounding of its typical unit.
        size = spread.masked_fill(spread == 0, torch.nan).nanmedian().nan_to_num(0)
        size = size if design.center is None else size + design.center.abs()
        if not (constant := is_constant(spread, size, self.dataset.dtype) & (spread > 0)).any():
            return None
        return self._with_design(replace(design, scale=(~constant).to(spread.dtype)))

    @cached_property
    def unscaled(self) -> DataTerm:
        """The term of the columns as they were given."""
        return self._with_design(self.layout.design)

    @cached_property
    def in_float32(self) -> DataTerm:
        """The same term in the dtype of X. Nothing bounds its rounding errors."""
        dtype = self.dataset.dtype
        return self._with_design(
            self.design.to(dtype),
            summary=self.loss.to(dtype),
            task_weights=self.task_weights.to(dtype),
            null_fit=replace(self.null_fit, bias=self.null_fit.bias.to(dtype)),
            _lazy=None,
            _on_few_rows=None,
        )

    def _with_design(self, design: Design, **changes: Any) -> DataTerm:
        return self._variant(design=design, _grams=GramCache(design), _features=None, **changes)

    def _variant(self, **changes: Any) -> DataTerm:
        """A copy with the same null fit, and without anything else that was computed."""
        term = copy.copy(self)
        for name, member in vars(DataTerm).items():
            if isinstance(member, cached_property):
                vars(term).pop(name, None)
        vars(term).update(null_fit=self.null_fit, _row_blocks=None, solver_state=None)
        vars(term).update(changes)
        return term

    @property
    def loss(self) -> WeightedLoss:
        return self.summary if self._lazy is None else self._lazy.whole

    @cached_property
    def output_weights(self) -> Tensor:
        """Each output's sum of its labels' weights."""
        if self.design.n_outputs == len(self.widths):
            return self.task_weights
        return self.task_weights.repeat_interleave(
            self.design.outputs.new_tensor(self.widths), output_size=self.design.n_outputs
        )

    @cached_property
    def null_fit(self) -> NullFit:
        return fit_null(
            self.design, self.summary, self.widths, self.task_weights, self.dataset.dtype
        )

    def null_derivative_squares(self) -> Tensor:
        """The weighted sum of the squared loss derivatives at the null fit."""
        constants = self.design.per_tile(self.null_fit.bias)
        return self.summary.at_constants(lambda b, z: b.squares(b.derivatives(z)), constants)

    @cached_property
    def squares(self) -> Tensor:
        """Each feature's weighted sum of squares, for the average output."""
        return self.design.squares(self.summary.weights)

    @cached_property
    def product_cost(self) -> float:
        """The multiplications in computing the scores, on all ranks together."""
        return self.total(self.design.product_cost)

    @cached_property
    def n_scores(self) -> int:
        """The number of scores on all ranks together."""
        return int(self.total(len(self.design.outputs) * self.design.length))

    def total(self, local: float) -> float:
        """The sum of a number over the ranks."""
        if not self.ranks.distributed:
            return local
        return float(self.ranks.sum(self.task_weights.new_tensor(local)))

    def grams(self) -> Tensor:
        """`design.grams` under the labels' weights."""
        return self._grams.of(self._features, self.design, self.loss.weights)

    def n_features_without_gram(self) -> int:
        return self._grams.n_missing(self._features)

    def zeros(self) -> Tensor:
        """A weight of zeros."""
        return self.task_weights.new_zeros(self.design.n_outputs, self.design.n_features)

    def scores(self, weight: Tensor, bias: Tensor) -> Tensor:
        scores, unlabelled = self.design.scores(weight, bias), self.loss.unlabelled
        return scores if unlabelled is None else scores.masked_fill_(unlabelled, 0)

    def gradient(self, derivatives: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients in the weight and in the bias of a loss with these derivatives."""
        weights = self.loss.weights
        if not self._uniform:
            return self.design.adjoint(weights * derivatives)
        weight, bias = self.design.adjoint(derivatives)
        return weight.mul_(weights), bias.mul_(weights[0])

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """The inner product of two sets of tiles under the labels' weights."""
        weights = self.loss.weights
        if self._uniform:
            return self.ranks.sum(first.flatten().dot(second.flatten()) * weights[0, 0])
        return self.ranks.sum((first * weights).flatten().dot(second.flatten()))

    def centered_bias(self, weight: Tensor, user_bias: Tensor) -> Tensor:
        center, weight = self.design.center, self.design.scaled(weight)
        return torch.zeros_like(user_bias) if center is None else user_bias.addmv(weight, center)

    def user_bias(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self.design.in_units_of_x(weight, bias)[1]

    def neg_gradient(self, weight: Tensor, bias: Tensor) -> Tensor:
        """Minus the gradient in the weight."""
        point = self._point(weight, bias)
        if (blocks := self._blocks_for_one_pass()) is not None:
            return -blocks.evaluate(*point).gradient
        return -self.gradient(self.loss.derivatives(self.scores(*point)))[0]

    def task_losses(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self.task_values(*self._point(weight, bias))

    def task_values(self, weight: Tensor, bias: Tensor) -> Tensor:
        """`task_losses` for the design's bias."""
        return self.summed(WeightedLoss.task_values, weight, bias)

    def summed(self, sums: SumOverLabels, weight: Tensor, bias: Tensor) -> Tensor:
        """Some sums over all labels at a point, taken in blocks where the rows are many."""
        if (blocks := self._blocks_for_one_pass()) is not None:
            return blocks.summed(sums, weight, bias)
        return sums(self.loss, self.scores(weight, bias))

    def row_blocks(self, dtype: torch.dtype) -> RowBlocks | None:
        """The term in blocks of rows, where it is a smooth sum over rows that tasks share."""
        if not (self.summary.smooth and self.design.shares_rows):
            return None
        if self._row_blocks is None:
            self._row_blocks = RowBlocks(self.design, self.summary, self._lazy)
        return self._row_blocks.to(dtype)

    def _blocks_for_one_pass(self) -> RowBlocks | None:
        """Blocks serve where a method has taken them already, or all scores would be many."""
        wanted = self._row_blocks is not None or are_many(self.n_scores)
        return self.row_blocks(self.task_weights.dtype) if wanted else None

    def _point(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        weight, bias = weight.to(self.task_weights), bias.to(self.task_weights)
        return weight, self.centered_bias(weight, bias)
