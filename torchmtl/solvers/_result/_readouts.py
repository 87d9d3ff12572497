"""The rank and the factors of a solved weight."""

from typing import NamedTuple

from torch import Tensor

from torchmtl._numerics import divide_or_zero, precise_dtype, svd, svdvals
from torchmtl._rank import count_above_rounding
from torchmtl.regularizers import Regularizer, ask


class Factors(NamedTuple):
    """A matrix as `loadings @ directions`, strongest factor first.

    `loadings` is `(n_outputs, rank)`. `directions` is `(rank, n_features)` with orthonormal rows,
    so that `X @ directions.T` holds the factors of some rows.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> fit = mtl.solve(torch.eye(3), torch.ones(3, 2), mtl.Trace(0.1), bias=False)
        >>> fit.factors().loadings.shape, fit.factors().directions.shape
        (torch.Size([2, 1]), torch.Size([1, 3]))
    """

    loadings: Tensor
    directions: Tensor


def factorize(
    matrix: Tensor,
    regularizer: Regularizer | None,
    shares: Tensor | None,
    scale: Tensor | None = None,
) -> Factors:
    """The factors of a part under its regularizer, given its terms' subgradients if it has several.

    Only the last term's structure is exact in such a part. Another term's prox, from the point
    that its subgradient leads to, returns nearly the same matrix with that term's exact rank.
    The rank is that of the matrix as the regularizer saw it, with its columns times `scale`.
    """
    precise = matrix.to(precise_dtype(matrix.device))
    left, values, right = svd(precise)
    if scale is not None:
        precise = precise * scale
    rank = count_above_rounding(values if scale is None else svdvals(precise), matrix)
    if regularizer is not None and shares is not None and len(shares) > 1:
        for term, share in zip(ask.terms(regularizer), shares.to(precise), strict=True):
            step = divide_or_zero(precise.norm(), share.norm())
            if step > 0:
                exact = ask.for_solving(term, precise).prox(precise + step * share, step)
                rank = min(rank, count_above_rounding(svdvals(exact), matrix))
    loadings = left[:, :rank] * values[:rank]
    return Factors(loadings.to(matrix.dtype), right[:rank].to(matrix.dtype))
