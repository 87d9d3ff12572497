"""The Hessian of a quadratic model, of which a search computes only the rows that it visits."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.data import Design


class HessianRows:
    """For each output, Xᵀ·diag(weights)·X + diag(ridge), with the bias eliminated.

    Weights with one row give one matrix for all outputs. The products with X are in the weights'
    dtype, and the results in that of `ridge`. `complete` computes all rows at once.

    Attributes:
        totals: Each matrix's sum of the weights, as a column; 0 without a bias.
        means: Its weighted means of the features.
        damping: What keeps collinear features apart despite rounding.
        shift: The ridge plus the damping.
        diagonal: `(n_matrices, n_features)`.
    """

    def __init__(self, design: Design, weights: Tensor, ridge: Tensor, complete: bool) -> None:
        self._design, self._weights = design.to(weights.dtype), weights
        self._is_shared = design.n_grams(weights) == 1 and design.tiles_are_outputs
        self._rows: dict[int, Tensor] = {}
        self._own_rows: tuple[Tensor, Tensor] | None = None
        design = self._for_outputs(1)
        sums, totals = design.adjoint(weights.expand(len(design.outputs), design.length))
        self._sums, self.totals = sums.to(ridge), totals.to(ridge)[:, None]
        self.means = divide_or_zero(self._sums, self.totals)

        first = int(design.center is not None)
        grams = design.grams(weights)[:, first:, first:].to(ridge) if complete else None
        squares = design.output_squares(weights) if grams is None else grams.diagonal(0, 1, 2)
        self.damping = torch.finfo(weights.dtype).eps ** 0.65 * squares.where(squares > 0, 1)
        self.shift = ridge + self.damping
        self.diagonal = (squares - self._sums * self.means).clamp_min(0) + self.shift
        if grams is not None:
            grams = grams.baddbmm(self._sums[..., None], self.means[:, None], alpha=-1)
            grams.diagonal(0, 1, 2).copy_(self.diagonal)
        self._grams = grams

    def rows(self, index: Tensor) -> Tensor:
        """`(1 or n_outputs, m, n_features)`, for m features: `(1, m)`, or each output's own."""
        if (grams := self._grams) is not None:
            if len(index) == 1:
                return grams.index_select(1, index[0])
            return grams[torch.arange(len(grams), device=index.device)[:, None], index]
        if len(index) > 1 and not self._is_shared:
            # A swap changes one feature of each output, so the last call's rows save passes.
            known, rows = self._own_rows or (index[:, :0], self.means[:, None][:, :0])
            while not (found := (index[..., None] == known[:, None]).any(2)).all():
                new = index.gather(1, found.byte().argmin(1, keepdim=True))
                known = torch.cat([known, new], 1)
                rows = torch.cat([rows, self._one_pass(new[:, 0])[:, None]], 1)
            place = (index[..., None] == known[:, None]).byte().argmax(2, keepdim=True)
            self._own_rows = index, rows.take_along_dim(place, 1)
            return self._own_rows[1]
        features = index.flatten().tolist()
        if missing := sorted(set(features) - self._rows.keys()):
            wanted = index.new_tensor(missing)
            if self._is_shared:
                self._rows.update(zip(missing, self._one_pass(wanted)[:, None], strict=True))
            else:
                self._rows.update(zip(missing, map(self._one_pass, wanted[:, None]), strict=True))
        rows = torch.stack([self._rows[feature] for feature in features], 1)
        return rows.view(-1, index.shape[1], rows.shape[2])

    def times(self, weight: Tensor) -> Tensor:
        """Each output's matrix times its row of the weight."""
        return self._product(weight, weight.any(0).nonzero()[:, 0]) + self.shift * weight

    def _one_pass(self, features: Tensor) -> Tensor:
        """Row `features[t]` of matrix t. One matrix, or one feature, stands for all."""
        at = features.expand(self._for_outputs(len(features)).n_outputs)[:, None]
        units = self.means.new_zeros(len(at), self.means.shape[1]).scatter_(1, at, 1)
        rows = self._product(units, features.unique())
        return rows.scatter_(1, at, self.diagonal.expand_as(rows).gather(1, at))

    def _product(self, weight: Tensor, used: Tensor) -> Tensor:
        """`times` without the shift, for a weight that is 0 outside these columns."""
        if not len(used):
            return torch.zeros_like(weight)
        design, restricted = self._for_outputs(len(weight)), weight[:, used].to(self._weights)
        scores = design.columns(used).scores(restricted, restricted.new_zeros(len(weight)))
        product = design.adjoint(scores.mul_(self._weights))[0].to(weight)
        return product.addcmul_((weight * self._sums).sum(1, keepdim=True), self.means, value=-1)

    def _for_outputs(self, count: int) -> Design:
        """The design. One with shared rows and weights can take any number of outputs."""
        if not self._is_shared:
            return self._design
        outputs = torch.arange(count, device=self._weights.device)
        return replace(self._design, outputs=outputs, n_outputs=count)
