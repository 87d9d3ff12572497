"""The Hessian, known by its diagonal and by products."""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._curvature._forms import feature_scales
from torchmtl.solvers._objective import DataTerm

# No entry of the diagonal lies further below its feature's mean.
FLOOR = 1e-4


class ProductCurvature:
    """H on a weight with its bias as a last column.

    That bias is the score at the mean of the rows under the output's own curvature, which frees it
    from the weight.

    Attributes:
        diagonal: H's diagonal, made positive.
        scales: Its mean over the outputs, for each feature.
    """

    def __init__(
        self,
        term: DataTerm,
        dtype: torch.dtype,
        hessian_weights: Tensor,
        derivatives: Tensor,
        damping: float,
    ) -> None:
        """`dtype` is that of the products."""
        self._dtype = dtype
        self._term, design, loss = term, term.design, term.loss
        # A rare label that is scored wrong has a derivative and hardly any curvature. Without
        # damping its logit would overshoot, and the line search would hold all tasks back for it.
        extra = derivatives.square().mul_(design.per_tile(term.null_fit.classifies) * (damping / 2))
        weights = loss.weights * (loss.diagonal(derivatives, hessian_weights) + extra)
        totals = design.output_sums(weights)
        # Weights of any size come into float32's range.
        self._size = totals.amax().clamp_min(torch.finfo(totals.dtype).tiny)
        weights = (weights / self._size).to(dtype)
        self._means = term.zeros()
        if design.center is not None:
            sums = design.adjoint(weights)[0].contiguous().to(totals) * self._size
            self._means = divide_or_zero(sums, totals[:, None])
        if (squared := design.squared) is None:
            # A dense X has no rare features, so the outputs' diagonals are alike.
            squares = totals[:, None] * (term.squares / term.output_weights.mean())
        else:
            squares = design.scaled(squared.adjoint(weights)[0].contiguous().to(totals))
            squares = squares * self._size
            if design.center is not None:
                means = self._means + design.scaled(design.center)
                squares = (squares - totals[:, None] * means.square()).maximum(1e-6 * squares)
        self.scales = feature_scales(squares.mean(0))
        totals = torch.where(totals > 0, totals, self._size)
        self.diagonal = torch.cat([squares.maximum(FLOOR * self.scales), totals[:, None]], 1)
        self._weights = weights
        self._couplings: list[tuple[Tensor, Tensor]] = []
        if loss.multiclass:
            self._weights = (loss.weights * (hessian_weights + extra) / self._size).to(dtype)
            self._couplings = [
                (tiles, (coupling * (own / self._size).sqrt()[..., None]).mT.to(dtype))
                for tiles, own, coupling in loss.couplings(derivatives)
            ]

    def of_gradient(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """A gradient in the design's weight and bias, as one in these."""
        bias_gradient = bias_gradient[:, None]
        return torch.cat([gradient.addcmul(bias_gradient, self._means, value=-1), bias_gradient], 1)

    def bias_step(self, step: Tensor) -> Tensor:
        """The step of the design's bias within a step of these variables."""
        return step[:, -1] - (step[:, :-1] * self._means).sum(1)

    def times(self, step: Tensor) -> Tensor:
        design, dtype = self._term.design, self._dtype
        change = design.scores(step[:, :-1].to(dtype), self.bias_step(step).to(dtype))
        moved = change * self._weights
        for tiles, coupling in self._couplings:
            moved[tiles] -= coupling * (coupling * change[tiles]).sum(1, keepdim=True)
        weight, bias = design.adjoint(moved)
        product = torch.empty_like(step)
        product[:, :-1], product[:, -1] = weight, bias
        product[:, :-1].addcmul_(product[:, -1:], self._means, value=-1)
        return product.mul_(self._size)

    def first_lipschitz(self, gradient: Tensor) -> Tensor:
        """For each output, about how many times H exceeds its diagonal along the gradient."""
        step = gradient / self.diagonal
        ratio = divide_or_zero((self.times(step) * step).sum(1), (gradient * step).sum(1))
        return ratio.clamp_min(1)[:, None]
