"""The losses. Wherever a loss is asked for, its name does too."""

from torchmtl._storable import Storable
from torchmtl.losses._abilities import (
    BoundedCurvature,
    CouplesScores,
    FitsConstant,
    FoldsWeights,
    LeastAtInfinity,
    OfResidualNorm,
    PoolsLabels,
    Probabilistic,
)
from torchmtl.losses._base import Loss
from torchmtl.losses._calibrated import Calibrated
from torchmtl.losses._cross_entropy import CrossEntropy
from torchmtl.losses._hinge import Hinge
from torchmtl.losses._huber import Huber
from torchmtl.losses._labels import Labels
from torchmtl.losses._logistic import Logistic
from torchmtl.losses._poisson import Poisson
from torchmtl.losses._quantile import Absolute, Quantile
from torchmtl.losses._squared import Squared

# isort: split
# For the other packages, and not public.
# ruff: noqa: F401
from torchmtl.losses._binary import BinaryLoss, check_codings, mixes_codings
from torchmtl.losses._labels import softness, task_totals, weighted_sums
from torchmtl.losses._names import (
    LOSSES,
    LossChoice,
    Losses,
    one_for_each,
    resolve_loss,
    resolve_losses,
)
from torchmtl.losses._solver_loss import SolverLoss
from torchmtl.losses._tasks import (
    check_reduction,
    group_tasks,
    n_task_weights,
    read_task_weight,
    restricts_labels,
    task_factors,
    weight_of_each,
    width,
)

__all__ = [
    "Absolute",
    "BoundedCurvature",
    "Calibrated",
    "CouplesScores",
    "CrossEntropy",
    "FitsConstant",
    "FoldsWeights",
    "Hinge",
    "Huber",
    "Labels",
    "LeastAtInfinity",
    "Logistic",
    "Loss",
    "OfResidualNorm",
    "Poisson",
    "PoolsLabels",
    "Probabilistic",
    "Quantile",
    "Squared",
    "Storable",
]
