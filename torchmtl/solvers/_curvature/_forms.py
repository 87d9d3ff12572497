"""The Hessian of a quadratic model of the loss, with the bias eliminated, in several forms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchmtl._algorithms import Operator
from torchmtl._numerics import divide_or_zero, invert_psd, pseudo_invert_psd
from torchmtl.regularizers import FreeBlock


class Curvature(ABC):
    """H, acting on weights, where the bias follows each weight to its best value.

    Attributes:
        scales: A positive size for each feature: about H's diagonal, for the average output.
        shared: The matrix itself, where all outputs have the same Gram matrix.
        excess: For a stand-in, about how far it lies above H: in the weight, and in the bias.
    """

    scales: Tensor
    shared: Tensor | None = None
    excess: tuple[Tensor, ...] = ()

    @abstractmethod
    def times(self, weight: Tensor) -> Tensor:
        """H·weight."""

    @abstractmethod
    def resolvent(self, shift: Tensor) -> Operator:
        """The inverse of H + diag(shift). A shift too small to survive rounding is raised.

        Callers solve for a step from a known point, so a raised shift only damps that step.
        """

    @abstractmethod
    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """The gradient in the weight once the bias follows it."""

    @abstractmethod
    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        """The best step of the bias beside a step of the weight."""


class PerOutputCurvature(Curvature):
    """One block for each output, or one for all, where eliminating the bias centres the rows."""

    _totals: Tensor | None = None
    _means: Tensor

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        if self._totals is None:
            return gradient
        return gradient.addcmul(bias_gradient[:, None], self._means, value=-1)

    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        if self._totals is None:
            return torch.zeros_like(bias_gradient)
        return -divide_or_zero(bias_gradient, self._totals) - (weight_step * self._means).sum(1)


class GramCurvature(PerOutputCurvature):
    """From `Design.grams`. No product with it touches the rows."""

    def __init__(self, grams: Tensor, bias: bool) -> None:
        squares = grams.diagonal(dim1=1, dim2=2)[:, int(bias) :]
        if bias:
            self._totals = grams[:, 0, 0]
            self._means = divide_or_zero(grams[:, 0, 1:], self._totals[:, None])
            grams = grams[:, 1:, 1:].addcmul(grams[:, 1:, :1], self._means[:, None], value=-1)
        self._blocks, self.shared = grams, grams[0] if len(grams) == 1 else None
        self.scales = feature_scales(grams.diagonal(dim1=1, dim2=2).mean(0), squares.mean(0))
        self._noise = _rounding_noise(squares)

    def times(self, weight: Tensor) -> Tensor:
        return _apply(weight, self._blocks)

    def resolvent(self, shift: Tensor) -> Operator:
        inverse = invert_psd(_shifted(self._blocks, shift.maximum(self._noise)))
        return _multiplier(inverse)

    def subspace_inverse(self, block: FreeBlock, ridge: Tensor) -> Operator:
        """(H + ridge)⁻¹ on a block of free directions, less what couples its basis vectors."""
        features, basis = block.features.nonzero()[:, 0], block.basis
        blocks = self._blocks[:, features[:, None], features]
        noise = self._noise.maximum(ridge[: len(blocks)])[:, features]
        if basis is not None and len(blocks) > 1:
            blocks = torch.tensordot(basis.square().T, blocks, 1)
            noise = basis.square().T @ noise
        entries = None if block.entries is None else block.entries[:, features]
        if entries is not None and basis is None:
            blocks = blocks * (entries[:, :, None] & entries[:, None, :])
        # The noise is 0 for an output without labels, whose residual is 0 too.
        inverse = invert_psd(_shifted(blocks, torch.where(noise > 0, noise, 1)))

        def solve(weight: Tensor) -> Tensor:
            own = weight[:, features] if entries is None else weight[:, features] * entries
            own = _apply(own, inverse) if basis is None else basis @ _apply(basis.T @ own, inverse)
            own = own if entries is None else own * entries
            return torch.zeros_like(weight).index_copy_(1, features, own)

        project = block.projection
        return solve if project is None else lambda weight: project(solve(project(weight)))


class KernelCurvature(PerOutputCurvature):
    """From the rows themselves, for fewer rows than features: only rows × rows is factorised.

    H = XᵀBBᵀX, where B = (I − c1ᵀ/Σc)·diag(√c) with a bias and diag(√c) without.
    """

    def __init__(self, rows: Tensor, weights: Tensor, bias: bool) -> None:
        self._rows = rows
        self._weights = weights = weights.expand(-1, rows.shape[1])
        squares = centered = _apply(weights, rows.square())
        if bias:
            self._totals = weights.sum(1)
            self._shares = divide_or_zero(weights, self._totals[:, None])
            self._means = _apply(self._shares, rows)
            centered = squares - self._totals[:, None] * self._means.square()
        self.scales = feature_scales(centered.mean(0), squares.mean(0))

    def times(self, weight: Tensor) -> Tensor:
        scores = _apply(weight, self._rows.mT)
        if self._totals is not None:
            scores = scores - (scores * self._shares).sum(1, keepdim=True)
        return _apply(scores * self._weights, self._rows)

    def resolvent(self, shift: Tensor) -> Operator:
        # Woodbury: (D + XᵀBBᵀX)⁻¹ = D⁻¹ − D⁻¹XᵀB(I + BᵀXD⁻¹XᵀB)⁻¹BᵀXD⁻¹.
        # Its rounding errors grow with the square of scales / shift.
        shift = shift.maximum(self.scales * torch.finfo(shift.dtype).eps ** 0.3)
        scaled = self._rows / shift
        kernel, root = scaled @ self._rows.mT, self._weights.sqrt()
        outer = root[:, :, None] * root[:, None, :]
        if self._totals is not None:
            kernel = kernel - kernel @ self._shares[:, :, None]
            kernel = kernel - self._shares[:, None, :] @ kernel
        inner = invert_psd(_shifted(kernel * outer, root.new_ones(()))).mul_(outer)
        if self._totals is not None:
            inner = inner - inner.sum(2, keepdim=True) * self._shares[:, None, :]
            inner = inner - self._shares[:, :, None] * inner.sum(1, keepdim=True)
        down, across, up = map(_multiplier, (scaled.mT, inner, scaled))
        return lambda weight: weight / shift - up(across(down(weight)))


class CoupledCurvature(Curvature):
    """One matrix over the flattened weight, for outputs that share curvature as classes do."""

    def __init__(self, grams: Tensor, coupled: Tensor, bias: bool) -> None:
        n_outputs, size, _ = grams.shape
        full = -coupled.view(n_outputs, size, n_outputs, size)
        full.diagonal(dim1=0, dim2=2).add_(grams.permute(1, 2, 0))
        first = int(bias)
        self._matrix = full[:, first:, :, first:].flatten(2).flatten(0, 1)
        self._bias_inverse = None
        if bias:
            # Raising all classes alike changes nothing, so the bias block is singular.
            block = _shifted(full[:, 0, :, 0], 1e3 * _rounding_noise(grams[:, 0, 0]))
            self._bias_inverse = pseudo_invert_psd(block)
            cross = full[:, 0, :, 1:].flatten(1)
            self._means = self._bias_inverse @ cross
            self._matrix = self._matrix.addmm(cross.T, self._means, alpha=-1)
        squares = grams.diagonal(dim1=1, dim2=2)[:, first:]
        diagonal = self._matrix.diagonal().view_as(squares)
        self.scales = feature_scales(diagonal.mean(0), squares.mean(0))
        self._noise = _rounding_noise(squares)

    def times(self, weight: Tensor) -> Tensor:
        return (weight.flatten() @ self._matrix).view(weight.shape)

    def resolvent(self, shift: Tensor) -> Operator:
        inverse = invert_psd(_shifted(self._matrix, shift.maximum(self._noise).flatten()))
        return lambda weight: (weight.flatten() @ inverse).view(weight.shape)

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        if self._bias_inverse is None:
            return gradient
        return gradient - (bias_gradient @ self._means).view(gradient.shape)

    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        if self._bias_inverse is None:
            return torch.zeros_like(bias_gradient)
        return -(self._bias_inverse @ bias_gradient + self._means @ weight_step.flatten())


class DiagonalCurvature(PerOutputCurvature):
    """A stand-in that needs no matrix: one number for each weight and for each bias."""

    def __init__(self, diagonal: Tensor, bias_diagonal: Tensor) -> None:
        self._diagonal, self._totals = diagonal, bias_diagonal
        self._means = diagonal.new_zeros(1, 1)
        self.scales, self.excess = diagonal.mean(0), (diagonal, bias_diagonal)

    def times(self, weight: Tensor) -> Tensor:
        return weight * self._diagonal

    def resolvent(self, shift: Tensor) -> Operator:
        shifted = self._diagonal + shift
        return lambda weight: weight / shifted


class StackedCurvature(Curvature):
    """One Hessian for the outputs that a mask selects, and another for the rest."""

    def __init__(self, mask: Tensor, selected: Curvature, rest: Curvature) -> None:
        self._pieces, self._rows = (selected, rest), (mask.nonzero()[:, 0], (~mask).nonzero()[:, 0])
        self._order = torch.cat(self._rows).argsort()
        self.scales = rest.scales.lerp(selected.scales, len(self._rows[0]) / len(mask))

    def times(self, weight: Tensor) -> Tensor:
        return self._join([piece.times for piece in self._pieces], weight)

    def resolvent(self, shift: Tensor) -> Operator:
        return partial(self._join, [piece.resolvent(shift) for piece in self._pieces])

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        return self._join([piece.reduce for piece in self._pieces], gradient, bias_gradient)

    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        return self._join([piece.bias_step for piece in self._pieces], weight_step, bias_gradient)

    def _join(self, functions: list[Callable[..., Tensor]], *tensors: Tensor) -> Tensor:
        pairs = zip(functions, self._rows, strict=True)
        return torch.cat([f(*(t[rows] for t in tensors)) for f, rows in pairs])[self._order]


def feature_scales(squares: Tensor, uncentered: Tensor | None = None) -> Tensor:
    """Sums of squares, made positive where a feature is constant."""
    if uncentered is not None:
        squares = torch.where(squares > 1e2 * _rounding_noise(uncentered), squares, uncentered)
    if not len(squares):
        return squares
    typical = squares.mean()
    return torch.where(squares > 0, squares, torch.where(typical > 0, typical, 1))


def _rounding_noise(squares: Tensor) -> Tensor:
    """How far below 0 rounding may push the eigenvalues of a Gram matrix with this diagonal."""
    return squares * (torch.finfo(squares.dtype).eps ** 0.8)


def _apply(weight: Tensor, blocks: Tensor) -> Tensor:
    return _multiplier(blocks)(weight)


def _multiplier(blocks: Tensor) -> Operator:
    """Multiplies each row of a weight by its own block, or by the one block."""
    if blocks.shape[0] > 1:
        return lambda weight: (weight[:, None] @ blocks)[:, 0]
    block = blocks[0]
    return lambda weight: weight.mm(block)


def _shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    matrix = matrix.clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(shift)
    return matrix
