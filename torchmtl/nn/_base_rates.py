"""The scores of a head that knows only how often each label occurs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.data import is_dict
from torchmtl.nn._fit import read_for_head


def base_scores(tasks: int | Mapping[Any, int], y: Any, **given: Any) -> Tensor:
    """The best constant score of each output. `given` are options of `read_for_head`."""
    first = next(iter(y.values()), ()) if is_dict(y) else y
    device = first.device if isinstance(first, Tensor) else torch.device("cpu")
    no_features = torch.zeros(len(first), 1, device=device)
    options: dict[str, Any] = {"task": None, "sample_weight": None, "process_group": None, **given}
    with solving(device):
        term = read_for_head(1, tasks, no_features, y, reduction="task_mean", bias=True, **options)
        scores, classifies = term.null_fit.bias, term.null_fit.classifies
        n_rows = float(term.ranks.sum(scores.new_tensor(len(first))))

    # A class that never occurs has its best score at infinity, from where no training would bring
    # it back. It is scored as if it had occurred half a time.
    endless, rare = -0.9 * math.log(torch.finfo(scores.dtype).eps), math.log(2 * max(n_rows, 1))
    softmax = [each.amax() * (len(each) > 1) + 0 * each for each in scores.split(list(term.widths))]
    leads = scores - (top := torch.cat(softmax))
    return torch.where(classifies & (leads.abs() > endless), top + rare * leads.sign(), scores)
