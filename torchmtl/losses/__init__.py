"""The losses. Wherever a loss is asked for, its name does too."""

from torchmtl.losses._base import Loss
from torchmtl.losses._calibrated import Calibrated
from torchmtl.losses._cross_entropy import CrossEntropy
from torchmtl.losses._hinge import Hinge
from torchmtl.losses._huber import Huber
from torchmtl.losses._logistic import Logistic
from torchmtl.losses._poisson import Poisson
from torchmtl.losses._squared import Squared

# isort: split
# For the other packages, and not public.
from torchmtl.losses._binary import BinaryLoss as BinaryLoss
from torchmtl.losses._labels import Labels as Labels
from torchmtl.losses._names import LOSSES as LOSSES, resolve_loss as resolve_loss
from torchmtl.losses._reduction import (
    check_reduction as check_reduction,
    task_factors as task_factors,
)

__all__ = ["Calibrated", "CrossEntropy", "Hinge", "Huber", "Logistic", "Loss", "Poisson", "Squared"]
