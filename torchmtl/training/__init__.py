"""Exact solves inside training: one for a model as it is, or a schedule of them."""

# ruff: noqa: F401
from torchmtl.training._refit import refit
from torchmtl.training._schedule import RefitSchedule

# isort: split
# For the other packages, and not public.
from torchmtl.training._batch import (
    Batch,
    as_rows,
    call,
    for_task,
    join_batches,
    label_columns,
    read_batch,
    take_rows,
    weighed,
)
from torchmtl.training._each_row import WeightedBatch, each_row_once, length_of
from torchmtl.training._options import check_count
from torchmtl.training._reader import find_head
from torchmtl.training._undisturbed import running_statistics

__all__ = ["RefitSchedule", "refit"]
