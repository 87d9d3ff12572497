"""The head, its loss, and the step from a sparse head to a smaller network."""

from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._loss import MultiTaskLoss
from torchmtl.nn._narrow import narrow
from torchmtl.nn._onnx import export_onnx
from torchmtl.nn._pooled import Pooled

# isort: split
# For the other packages, and not public.
# ruff: noqa: F401
from torchmtl.nn._fit import flatten_rows, join_by_name, read_for_head
from torchmtl.nn._pooled import Pooling
from torchmtl.nn._same_outputs import evaluating
from torchmtl.nn._shapes import read_rows, read_shared_rows
from torchmtl.nn._tasks import Tasks, widths_of

__all__ = ["MultiTaskLinear", "MultiTaskLoss", "Pooled", "export_onnx", "narrow"]
