"""The loss's Hessian: its forms, and how each is built."""

from torchmtl.solvers._curvature._build import (
    diagonal_bound,
    fixed_curvature,
    least_squares_outputs,
    local_curvature,
    mean_curvature,
)
from torchmtl.solvers._curvature._classes import ClassAxes, Classes
from torchmtl.solvers._curvature._forms import Curvature, GramCurvature, feature_scales
from torchmtl.solvers._curvature._moments import Moments, measure
from torchmtl.solvers._curvature._offset import OffsetCurvature
from torchmtl.solvers._curvature._pooled import pooled_curvature
from torchmtl.solvers._curvature._products import ProductCurvature
from torchmtl.solvers._curvature._secants import Secants
from torchmtl.solvers._curvature._shared import (
    SharedBasis,
    SharedCurvature,
    spread_scales,
)

__all__ = [
    "ClassAxes",
    "Classes",
    "Curvature",
    "GramCurvature",
    "Moments",
    "OffsetCurvature",
    "ProductCurvature",
    "Secants",
    "SharedBasis",
    "SharedCurvature",
    "diagonal_bound",
    "feature_scales",
    "fixed_curvature",
    "least_squares_outputs",
    "local_curvature",
    "mean_curvature",
    "measure",
    "pooled_curvature",
    "spread_scales",
]
