"""The scores of a head that knows only how often each label occurs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.data import is_dict
from torchmtl.losses import Loss, width
from torchmtl.nn._fit import read_for_head
from torchmtl.nn._task_losses import check_known, one_for_each, resolve_losses


def base_scores(tasks: int | Mapping[Any, int], dim: int, y: Any, **given: Any) -> Tensor:
    """The best constant score of each output. `given` are options of `read_for_head`."""
    options: dict[str, Any] = {"task": None, "sample_weight": None, "process_group": None, **given}
    losses = resolve_losses(options["loss"])
    if options["task"] is None and isinstance(tasks, int) and isinstance(losses, Loss):
        y = _as_rows(y, tasks, losses, dim)
    elif options["task"] is None and is_dict(y) and not isinstance(tasks, int):
        check_known(y, "y", list(tasks))
        each = dict(zip(tasks, one_for_each(losses, list(tasks)), strict=True))
        y = {name: _as_rows(own, tasks[name], each[name], dim) for name, own in y.items()}
    labels = list(y.values()) if is_dict(y) else [y]
    first = next(iter(labels), ())
    device = first.device if isinstance(first, Tensor) else "cpu"
    zeros = [torch.zeros(len(own), 1, device=device) for own in labels or [()]]
    # Token tasks and sentence tasks have different numbers of rows.
    no_features = zeros[0] if len(set(map(len, zeros))) == 1 else dict(zip(y, zeros, strict=True))
    options |= {"reduction": "task_mean", "bias": True, "task_weight": None}
    with solving(torch.device(options.get("device") or device)):
        term = read_for_head(1, tasks, no_features, y, **options)
        scores, classifies = term.null_fit.bias, term.null_fit.classifies
        n_rows = float(term.ranks.sum(scores.new_tensor(max(map(len, zeros)))))

    # A class that never occurs has its best score at infinity, from where no training would bring
    # it back. It is scored as if it had occurred half a time.
    endless, rare = -0.9 * math.log(torch.finfo(scores.dtype).eps), math.log(2 * max(n_rows, 1))
    softmax = [each.amax() * (len(each) > 1) + 0 * each for each in scores.split(list(term.widths))]
    leads = scores - (top := torch.cat(softmax))
    return torch.where(classifies & (leads.abs() > endless), top + rare * leads.sign(), scores)


def _as_rows(y: Any, n_outputs: int, loss: Loss, dim: int) -> Any:
    """The labels of tokens or pixels, with one batch dimension."""
    if not isinstance(y, Tensor) or y.ndim < 2:
        return y
    one_softmax = loss.multiclass and width(loss) in (1, n_outputs)
    are_probabilities = y.is_floating_point() and y.shape[dim] == n_outputs
    if n_outputs == 1 or (one_softmax and not are_probabilities):
        return y.flatten()
    return y.movedim(dim, -1).flatten(0, -2)
