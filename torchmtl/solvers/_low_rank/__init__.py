"""The method for a limit on the rank."""

from torchmtl.solvers._low_rank._reduced_rank import ReducedRank
from torchmtl.solvers._low_rank._smooth import SmoothObjective, split_ridge

__all__ = ["ReducedRank", "SmoothObjective", "split_ridge"]
