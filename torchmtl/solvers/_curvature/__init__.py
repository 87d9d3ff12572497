"""The loss's Hessian: its forms, and the choice among them."""

from torchmtl.solvers._curvature._choice import (
    Plan,
    diagonal_bound,
    fixed_curvature,
    least_squares_outputs,
    local_curvature,
    plan_curvature,
    step_cost,
)
from torchmtl.solvers._curvature._classes import ClassAxes, Classes
from torchmtl.solvers._curvature._forms import Curvature, GramCurvature, feature_scales
from torchmtl.solvers._curvature._moments import Moments, measure
from torchmtl.solvers._curvature._offset import OffsetCurvature
from torchmtl.solvers._curvature._pooled import pooled_curvature
from torchmtl.solvers._curvature._products import ProductCurvature, ProductRows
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
    "Plan",
    "ProductCurvature",
    "ProductRows",
    "Secants",
    "SharedBasis",
    "SharedCurvature",
    "diagonal_bound",
    "feature_scales",
    "fixed_curvature",
    "least_squares_outputs",
    "local_curvature",
    "measure",
    "plan_curvature",
    "pooled_curvature",
    "spread_scales",
    "step_cost",
]
