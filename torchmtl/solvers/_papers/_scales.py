"""Sizes of a problem at W = 0, from which the methods take their first steps."""

from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._objective import DataTerm


def typical_curvature(term: DataTerm) -> float:
    """The curvature of the parabola that has the loss's height and derivatives at W = 0."""
    height, derivatives = term.null_fit.scale, float(term.null_derivative_squares())
    is_known = height > term.null_fit.rounding and derivatives > 0
    return derivatives / (2 * height) if is_known else 1.0


def feature_means(term: DataTerm) -> Tensor:
    """Each output's mean of the centred features, over its own labels; zeros without a bias."""
    design = term.design
    if design.center is None:
        return term.zeros()
    sums, totals = design.adjoint(term.loss.weights.expand(len(design.outputs), design.length))
    return divide_or_zero(sums, totals[:, None])
