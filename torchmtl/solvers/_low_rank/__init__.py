"""The method for a limit on the rank."""

from torchmtl.solvers._low_rank._reduced_rank import ReducedRank
from torchmtl.solvers._low_rank._ridge import split_ridge
from torchmtl.solvers._low_rank._smooth import Smooth
from torchmtl.solvers._low_rank._sparse import solve_inner

__all__ = ["ReducedRank", "Smooth", "solve_inner", "split_ridge"]
