"""The method for a limit on the rank."""

from torchmtl.solvers._low_rank._reduced_rank import ReducedRank

__all__ = ["ReducedRank"]
