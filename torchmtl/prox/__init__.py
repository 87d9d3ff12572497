"""Proximal operators as plain functions of a weight `(n_tasks, n_features)`.

`name(w, t)` is `argmin_v ½‖v − w‖² + t·R(v)` for the penalty R at strength 1, so `t` is the step
times the strength. A constraint's function takes its size in place of `t`, and projects. A penalty
that is not proportional to one strength takes the step as `t`, and then its own arguments.

Each returns a new tensor with the dtype and device of `w`, computes half precision in float32, and
is differentiable in `w` and in a tensor `t`. A negative number is refused. The values in a tensor
are not checked, since that would wait for the device.
"""

from torchmtl.prox._folded import mcp, scad
from torchmtl.prox._fused import fused
from torchmtl.prox._l1 import capped_l1, l1
from torchmtl.prox._l1inf import l1inf, l1inf_ball
from torchmtl.prox._l21 import group_lasso, l21, l21_ball, max_features
from torchmtl.prox._quadratic import ridge, task_graph, task_variance
from torchmtl.prox._subspace import shared_subspace
from torchmtl.prox._trace import max_rank, trace, trace_ball

# isort: split
# For the other packages, and not public.
# ruff: noqa: F401
from torchmtl.prox._by_entry import EntryProx, l1_by_entry, l1inf_by_entry, l21_by_entry
from torchmtl.prox._folded import Spline, check_gamma
from torchmtl.prox._inputs import Amount, amount, whole_number, widen, without_autocast
from torchmtl.prox._l1inf import project_l1inf
from torchmtl.prox._l21 import (
    group_squares,
    project_l21,
    root,
    shrink_groups,
    shrinkage_factor,
    summed_axis,
)
from torchmtl.prox._quadratic import check_tasks, laplacian_eigh, shrink_along
from torchmtl.prox._spectral import precise, singular_values, spectral_norm
from torchmtl.prox._subspace import coefficients, memberships
from torchmtl.prox._threshold import largest

__all__ = [
    "capped_l1",
    "fused",
    "group_lasso",
    "l1",
    "l1inf",
    "l1inf_ball",
    "l21",
    "l21_ball",
    "max_features",
    "max_rank",
    "mcp",
    "ridge",
    "scad",
    "shared_subspace",
    "task_graph",
    "task_variance",
    "trace",
    "trace_ball",
]
