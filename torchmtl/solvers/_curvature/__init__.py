"""The loss's Hessian: its forms, and how each is built."""

from torchmtl.solvers._curvature._build import (
    fixed_curvature,
    least_squares_outputs,
    local_curvature,
    mean_curvature,
)
from torchmtl.solvers._curvature._forms import Curvature, GramCurvature, feature_scales
from torchmtl.solvers._curvature._offset import OffsetCurvature
from torchmtl.solvers._curvature._products import ProductCurvature

__all__ = [
    "Curvature",
    "GramCurvature",
    "OffsetCurvature",
    "ProductCurvature",
    "feature_scales",
    "fixed_curvature",
    "least_squares_outputs",
    "local_curvature",
    "mean_curvature",
]
