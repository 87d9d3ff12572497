"""The search under a budget of features, for solves and for the training schedule alike.

`_model` gives the exact change in a quadratic function from adding, dropping or swapping a feature.
`_search` chooses the moves. `_refitting` checks them on a solve's own objective, for `_method`.
`_cut` searches on a quadratic function alone.
"""

from torchmtl.solvers._subset._cut import Cut, cut_features
from torchmtl.solvers._subset._method import SubsetSearch

__all__ = ["Cut", "SubsetSearch", "cut_features"]
