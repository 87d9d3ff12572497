"""What a solve minimises: the data term and the penalty, and a point at which to judge them."""

# ruff: noqa: F401
from torchmtl.solvers._objective._block import LossBlock
from torchmtl.solvers._objective._data_term import DataTerm
from torchmtl.solvers._objective._iterate import Iterate
from torchmtl.solvers._objective._null_fit import DEFAULT_TOL, derivative_units
from torchmtl.solvers._objective._penalty import Penalty, Unpenalized, stack
from torchmtl.solvers._objective._reading import (
    check_names,
    read_data,
    read_term,
    term_of,
)
from torchmtl.solvers._objective._row_blocks import LossAndGradient, RowBlock, RowBlocks
from torchmtl.solvers._objective._stored import Stored, as_stored
from torchmtl.solvers._objective._weighted_loss import WeightedLoss
