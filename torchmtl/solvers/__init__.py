"""Exact solves: `solve`, its result, and the methods with their options."""

from torchmtl.solvers._auto import Auto
from torchmtl.solvers._low_rank import ReducedRank
from torchmtl.solvers._method import Method
from torchmtl.solvers._papers import (
    ADMM,
    FISTA,
    ISTA,
    Alternating,
    DualFISTA,
    DualSpaRSA,
    FoBa,
    SmoothedFISTA,
    SmoothedSpaRSA,
    SpaRSA,
    Subgradient,
)
from torchmtl.solvers._result import Record, Sharing, Solution
from torchmtl.solvers._solve import solve
from torchmtl.solvers._subset import SubsetSearch

# isort: split
# For the other packages, and not public.
from torchmtl.solvers._driver import (
    check_limits as check_limits,
    run as run,
)
from torchmtl.solvers._names import resolve_method as resolve_method
from torchmtl.solvers._objective import (
    DEFAULT_TOL as DEFAULT_TOL,
    DataTerm as DataTerm,
    Penalty as Penalty,
    read_data as read_data,
    read_term as read_term,
    term_of as term_of,
)
from torchmtl.solvers._plan import (
    ridge_decomposition as ridge_decomposition,
    searches_once as searches_once,
)
from torchmtl.solvers._problem import Problem as Problem
from torchmtl.solvers._reporter import solve_counter as solve_counter
from torchmtl.solvers._result import LinearModel as LinearModel, predict as predict
from torchmtl.solvers._start import starting_point as starting_point
from torchmtl.solvers._subset import Cut as Cut, cut_features as cut_features

__all__ = [
    "ADMM",
    "FISTA",
    "ISTA",
    "Alternating",
    "Auto",
    "DualFISTA",
    "DualSpaRSA",
    "FoBa",
    "Method",
    "Record",
    "ReducedRank",
    "Sharing",
    "SmoothedFISTA",
    "SmoothedSpaRSA",
    "Solution",
    "SpaRSA",
    "Subgradient",
    "SubsetSearch",
    "solve",
]
