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

__all__ = [
    "Curvature",
    "GramCurvature",
    "Plan",
    "diagonal_bound",
    "feature_scales",
    "fixed_curvature",
    "local_curvature",
    "plan_curvature",
    "step_cost",
]
