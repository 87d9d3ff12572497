"""Ridge regression at every strength from one eigendecomposition.

With the Hessian V·diag(λ)·Vᵀ of the weight, once the bias follows it, and the negative gradient g
at W = 0, the solution at the strength s is V·diag(1 / (λ + s))·Vᵀg.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, eigh_psd
from torchmtl.data import as_matrix
from torchmtl.regularizers import Regularizer, Ridge
from torchmtl.solvers import DataTerm, ridge_decomposition


class RidgePath:
    """The solutions of one term. Tasks with the same rows and weights share a decomposition."""

    def __init__(self, term: DataTerm, strengths: Sequence[float], form: str) -> None:
        self._term, self._strengths = term, strengths
        self.null_bias = term.null_fit.bias
        derivatives = term.loss.derivatives(term.design.constant_scores(self.null_bias))
        decompose = _by_kernel if form == "kernel" else _by_gram
        self._values, self._basis, self._means, self._coordinates = decompose(term, derivatives)

    @classmethod
    def of(
        cls, term: DataTerm, grid: Sequence[Regularizer], options: Mapping[str, Any]
    ) -> "RidgePath | None":
        """None unless the grid holds plain ridges alone, and a decomposition suits the term."""
        if any(type(each) is not Ridge or each.arguments().keys() != {"strength"} for each in grid):
            return None
        strengths: list[Any] = [each.strength for each in grid]  # type: ignore[attr-defined]
        watched = options.get("callback") is not None or options.get("max_iter") is not None
        if watched or options.get("method", "auto") != "auto":
            return None
        if any(isinstance(strength, Tensor) for strength in strengths):
            return None
        form = ridge_decomposition(term, strengths)
        return None if form is None else cls(term, strengths, form)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return map(self.__getitem__, range(len(self._strengths)))

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        """The weight and the bias at one strength, in the units of X."""
        term, scales = self._term, self._values + self._strengths[index]
        weight = (self._coordinates / scales[:, None]) @ self._basis.mT
        bias = self.null_bias - (weight @ self._means.mT).flatten()
        weight = weight.flatten(0, 1)
        return term.design.scaled(weight), term.user_bias(weight, bias)

    @property
    def is_shared(self) -> bool:
        """Whether one decomposition serves all tasks."""
        return len(self._basis) == 1

    def loss_changes(self, test: DataTerm) -> Iterator[Tensor]:
        """At each strength, each task's loss on other shared rows, less that at W = 0.

        A change δ of a score with the derivative u adds ((u + δ)² − u²) / 2. No weight is formed.
        """
        term, design, basis = self._term, self._term.design, self._basis[0].T
        rows = as_matrix(test.dataset.features, basis.device).times(design.scaled(basis))
        if design.center is not None:
            rows -= basis @ (design.scaled(design.center) + self._means[0, 0])[:, None]
        derivatives = test.loss.derivatives(test.design.constant_scores(self.null_bias))
        before = (derivatives.square() * test.loss.weights).sum(1)
        # The rows are centred and orthogonal by now, so the dtype of X loses nothing that it has.
        coordinates, derivatives, weights = (
            each.to(term.dataset.dtype)
            for each in (self._coordinates[0], derivatives, test.loss.weights)
        )
        moved = derivatives.new_empty(derivatives.shape)
        for strength in self._strengths:
            shrunk = (rows / (self._values[0] + strength)[:, None]).to(coordinates)
            torch.addmm(derivatives, coordinates, shrunk, out=moved)
            yield (moved.square_().mul_(weights).sum(1) - before) / 2


def _by_gram(term: DataTerm, derivatives: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """λ, V, the features' means and Vᵀg, with a first axis for the decompositions."""
    grams, zeros = term.grams(), term.zeros()
    means = zeros.new_zeros(len(grams), 1, zeros.shape[1])
    if term.design.center is not None:
        means = divide_or_zero(grams[:, :1, 1:], grams[:, :1, :1])
        grams = grams[:, 1:, 1:] - grams[:, 1:, :1] * means
    values, basis = eigh_psd(grams)
    descent = term.gradient(derivatives)[0].neg_()
    return values, basis, means, descent.reshape(len(grams), -1, zeros.shape[1]) @ basis


def _by_kernel(term: DataTerm, derivatives: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same from the labelled rows' inner products, for fewer rows than features.

    With the weighted rows A and AAᵀ = U·diag(λ)·Uᵀ, AᵀU stands for V and Uᵀ·residuals for Vᵀg. The
    factors √λ of the two cancel, so nothing is divided by a small eigenvalue.
    """
    design = term.design
    weights = term.loss.weights.expand(design.n_grams(term.loss.weights), design.length)
    weights, kept = weights.topk(int((weights > 0).sum(1).max()), sorted=False)
    rows = design.tile_rows(slice(None)).expand(len(weights), -1, -1)
    rows = rows.gather(1, kept[..., None].expand(-1, -1, design.n_features)).to(weights)
    means = divide_or_zero(weights, weights.sum(1, keepdim=True))[:, None] @ rows
    means *= design.center is not None
    rows = rows.sub_(means).mul_(weights.sqrt()[..., None])
    values, left = eigh_psd(rows @ rows.mT)
    residuals = derivatives.gather(1, kept.expand(len(derivatives), -1)) * -weights.sqrt()
    return values, rows.mT @ left, means, residuals.view(len(rows), -1, rows.shape[1]) @ left
