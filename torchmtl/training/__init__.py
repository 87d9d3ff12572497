"""Exact solves inside training: one for a model as it is, or a schedule of them."""

from torchmtl.training._refit import refit
from torchmtl.training._schedule import RefitSchedule

# isort: split
# For the other packages, and not public.
from torchmtl.training._batch import (
    Batch as Batch,
    Keywords as Keywords,
    as_rows as as_rows,
    call as call,
    join_batches as join_batches,
    read_batch as read_batch,
    weighed as weighed,
)
from torchmtl.training._each_row import (
    WeightedBatch as WeightedBatch,
    each_row_once as each_row_once,
)
from torchmtl.training._reader import find_head as find_head
from torchmtl.training._undisturbed import evaluating as evaluating

__all__ = ["RefitSchedule", "refit"]
