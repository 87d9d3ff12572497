"""The loss's Hessian: its forms, and the choice among them."""

from torchmtl.solvers._curvature._choice import (
    Plan,
    diagonal_bound,
    fixed_curvature,
    local_curvature,
    plan_curvature,
    step_cost,
)
from torchmtl.solvers._curvature._forms import Curvature, GramCurvature, feature_scales
from torchmtl.solvers._curvature._offset import OffsetCurvature
from torchmtl.solvers._curvature._pooled import pooled_curvature
from torchmtl.solvers._curvature._products import ProductCurvature, SparseRows

__all__ = [
    "Curvature",
    "GramCurvature",
    "OffsetCurvature",
    "Plan",
    "ProductCurvature",
    "SparseRows",
    "diagonal_bound",
    "feature_scales",
    "fixed_curvature",
    "local_curvature",
    "plan_curvature",
    "pooled_curvature",
    "step_cost",
]
