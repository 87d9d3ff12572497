"""Penalties and constraints on a weight `(n_tasks, n_features)`, as immutable values."""

from torchmtl._storable import Storable
from torchmtl.regularizers._abilities import (
    Composes,
    HasBounds,
    HasDomain,
    HasFreeSpace,
    Limit,
    Prepares,
    SelectsFeatures,
    StepsPerFeature,
)
from torchmtl.regularizers._balls import L1InfBall, L21Ball, TraceBall
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._capped_l1 import CappedL1
from torchmtl.regularizers._clustered_tasks import ClusteredTasks
from torchmtl.regularizers._decomposed import Decomposed
from torchmtl.regularizers._folded import MCP, SCAD
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._fused import Fused
from torchmtl.regularizers._group_lasso import GroupLasso
from torchmtl.regularizers._l1 import L1
from torchmtl.regularizers._l1inf import L1Inf
from torchmtl.regularizers._l21 import L21
from torchmtl.regularizers._learned_sharing import LearnedSharing
from torchmtl.regularizers._max_features import MaxFeatures
from torchmtl.regularizers._max_rank import MaxRank
from torchmtl.regularizers._non_negative import NonNegative
from torchmtl.regularizers._ridge import Ridge
from torchmtl.regularizers._shared_subspace import SharedSubspace, SubspaceDecomposition
from torchmtl.regularizers._sum import Sum
from torchmtl.regularizers._task_graph import TaskGraph
from torchmtl.regularizers._task_groups import TaskGroups
from torchmtl.regularizers._task_variance import TaskVariance
from torchmtl.regularizers._trace import Trace

# isort: split
# For the other packages, and not public.
# ruff: noqa: F401
from torchmtl.prox import largest
from torchmtl.regularizers import _ask
from torchmtl.regularizers._balls import Ball
from torchmtl.regularizers._constraint import Constraint
from torchmtl.regularizers._free_space import FreeBlock
from torchmtl.regularizers._learned_sharing import BesideTasks
from torchmtl.regularizers._limited import (
    InSubspace,
    feature_budget,
    join_limit,
    summands,
    without_budget,
)
from torchmtl.regularizers._max_features import Support
from torchmtl.regularizers._splitting import last_result, sweep

ask = _ask

__all__ = [
    "L1",
    "L21",
    "MCP",
    "SCAD",
    "CappedL1",
    "ClusteredTasks",
    "Composes",
    "Decomposed",
    "FreeSpace",
    "Fused",
    "GroupLasso",
    "HasBounds",
    "HasDomain",
    "HasFreeSpace",
    "L1Inf",
    "L1InfBall",
    "L21Ball",
    "LearnedSharing",
    "Limit",
    "MaxFeatures",
    "MaxRank",
    "NonNegative",
    "Prepares",
    "Regularizer",
    "Ridge",
    "SelectsFeatures",
    "SharedSubspace",
    "StepsPerFeature",
    "Storable",
    "SubspaceDecomposition",
    "Sum",
    "TaskGraph",
    "TaskGroups",
    "TaskVariance",
    "Trace",
    "TraceBall",
]
