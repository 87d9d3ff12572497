"""The search under a budget of features, for solves and for the training schedule alike."""

from torchmtl.solvers._subset._cut import Cut, cut_features
from torchmtl.solvers._subset._method import SubsetSearch

__all__ = ["Cut", "SubsetSearch", "cut_features"]
