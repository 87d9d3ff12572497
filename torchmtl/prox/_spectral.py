"""Functions of a matrix that act on its singular values. None forms the larger Gram matrix."""

from collections.abc import Callable
from math import inf, isfinite, nan
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmtl._numerics import eigh_psd, precise_dtype, svd, svdvals
from torchmtl.prox._inputs import Amount, tracked, without_autocast

# The relative error that a Gram matrix may put on the smallest singular value that matters.
GRAM_ERROR = 1e-10


class Shrunk(NamedTuple):
    """What an operator makes of descending singular values.

    Attributes:
        values: The new singular values.
        slopes: Each one's derivative in its own old value, with what all share held fixed.
        cutoff: The size below which a value becomes 0, so that its accuracy does not matter.
    """

    values: Tensor
    slopes: Tensor
    cutoff: Amount = 0.0


def precise(w: Tensor) -> Tensor:
    """The matrix in the widest dtype of its device."""
    return w.to(precise_dtype(w.device))


def singular_values(w: Tensor) -> Tensor:
    """Descending, in the precise dtype, and NaN unless `w` is finite. The gradient is finite."""
    wide = _wide(precise(w))
    # The second term is 0 or NaN, and spares an accelerator the read-back of a test.
    return svdvals(wide.nan_to_num(0, 0, 0).mT) + 0 * wide.detach().sum()


def spectral_norm(w: Tensor) -> Tensor:
    """The largest singular value, which the Gram matrix gives fully, and faster for a wide one."""
    if tracked(w):
        return singular_values(w)[0].to(w.dtype)
    wide = _wide(precise(w))
    with without_autocast(wide):
        gram = wide @ wide.mT
    if not 0 < float(gram.trace()) < inf:
        return singular_values(w)[0].to(w.dtype)
    return eigh_psd(gram)[0][-1].sqrt().to(w.dtype)


def shrink_spectrum(w: Tensor, shrink: Callable[[Tensor], Shrunk], *amounts: Amount) -> Tensor:
    """`U·diag(shrink(σ))·Vᵀ` for `w = U·diag(σ)·Vᵀ`. `amounts` are what `shrink` depends on."""
    wide = _wide(precise(w))
    if not isfinite(wide.detach().sum()):
        return w * nan
    with without_autocast(wide):
        if tracked(w, *amounts):
            result = _by_svd(wide, shrink)
        else:
            result = _by_left_vectors(wide, shrink, max(GRAM_ERROR, torch.finfo(w.dtype).eps))
    return (result if len(wide) == len(w) else result.mT).to(w.dtype).contiguous()


def _wide(w: Tensor) -> Tensor:
    return w if w.shape[0] <= w.shape[1] else w.mT


def _by_left_vectors(wide: Tensor, shrink: Callable[[Tensor], Shrunk], error: float) -> Tensor:
    """The result is `U·diag(new/old)·Uᵀ·w`, so the long singular vectors are never needed."""
    gram = wide @ wide.mT
    squares, left = eigh_psd(gram)
    values, left = squares.flip(0).sqrt(), left.flip(1)
    shrunk = shrink(values)
    # Squaring leaves a singular value σ with a relative error of about eps·(σ_max/σ)².
    resolved = float(values[0]) * (torch.finfo(wide.dtype).eps / error) ** 0.5
    if not max(float(values[-1]), float(shrunk.cutoff)) >= resolved:
        left, values, _ = svd(torch.linalg.qr(wide.mT, mode="r").R.mT)
        shrunk = shrink(values)
    if torch.equal(shrunk.values, values) and shrunk.slopes.all():
        return wide.clone()
    left = left * (gram.diagonal() != 0)[:, None]  # A zero row stays exactly zero.
    return (left * _quotient(shrunk.values, values, shrunk.slopes, 0.0)) @ left.mT @ wide


def _by_svd(wide: Tensor, shrink: Callable[[Tensor], Shrunk]) -> Tensor:
    left, values, right = svd(wide)
    new, slopes, _ = shrink(values)
    fixed = (part.detach() for part in (left, values, right, slopes))
    return _Rebuild.apply(wide, new, *fixed)


class _Rebuild(torch.autograd.Function):
    """`U·diag(new)·Vᵀ`, with the derivative that comes from the turning of U and V.

    Autograd's own formula divides by the gaps between singular values. Here each gap divides the
    gap between the new values, and that quotient tends to the slope as the two meet.
    """

    @staticmethod
    def forward(
        wide: Tensor, new: Tensor, left: Tensor, old: Tensor, right: Tensor, slopes: Tensor
    ) -> Tensor:
        return (left * new) @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        new, left, old, right, slopes = ctx.saved_tensors
        tie = old[0] * torch.finfo(old.dtype).eps ** 0.75
        pair_slopes = (slopes[:, None] + slopes) / 2
        differences = _quotient(new[:, None] - new, old[:, None] - old, pair_slopes, tie)
        sums = _quotient(new[:, None] + new, old[:, None] + old, pair_slopes, tie)
        with without_autocast(gradient):
            rows = left.mT @ gradient
            core = rows @ right.mT
            turned = (differences * (core + core.mT) + sums * (core - core.mT)) / 2
            outside = _quotient(new, old, slopes, tie)[:, None] * (rows - core @ right)
            to_matrix = left @ (turned.fill_diagonal_(0) @ right + outside)
        return to_matrix, core.diagonal(), None, None, None, None


def _quotient(rise: Tensor, run: Tensor, limit: Tensor, tie: Amount) -> Tensor:
    return torch.where(run.abs() > tie, rise / run, limit)
