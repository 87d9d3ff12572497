"""The head, its loss, and the step from a sparse head to a smaller network."""

from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._loss import MultiTaskLoss
from torchmtl.nn._narrow import narrow
from torchmtl.nn._onnx import export_onnx
from torchmtl.nn._pooled import Pooled, Pooling as Pooling

# isort: split
# For the other packages, and not public.
from torchmtl.nn._fit import (
    flatten_rows as flatten_rows,
    join_by_name as join_by_name,
    read_for_head as read_for_head,
)
from torchmtl.nn._shapes import (
    read_groups as read_groups,
    read_rows as read_rows,
)
from torchmtl.nn._task_losses import (
    Losses as Losses,
    one_for_each as one_for_each,
    resolve_losses as resolve_losses,
)

__all__ = ["MultiTaskLinear", "MultiTaskLoss", "Pooled", "export_onnx", "narrow"]
