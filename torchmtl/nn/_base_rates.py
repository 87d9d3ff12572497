"""The scores of a head that knows only how often each label occurs."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.data import is_dict
from torchmtl.losses import Loss, one_for_each, resolve_losses, width
from torchmtl.nn._fit import read_for_head
from torchmtl.nn._tasks import Tasks, check_known


def base_scores(tasks: Tasks, dim: int, y: Any, **options: Any) -> Tensor:
    """The best constant score of each output. `options` are those of `read_for_head`."""
    losses, shares_rows = resolve_losses(options["loss"]), options.get("task") is None
    if shares_rows and isinstance(tasks, int) and isinstance(losses, Loss):
        y = _flat_labels(y, tasks, losses, dim)
    elif shares_rows and is_dict(y) and not isinstance(tasks, int):
        check_known(y, "y", list(tasks))
        each = dict(zip(tasks, one_for_each(losses, list(tasks)), strict=True))
        y = {name: _flat_labels(own, tasks[name], each[name], dim) for name, own in y.items()}
    labels = (list(y.values()) or [()]) if is_dict(y) else [y]
    device = labels[0].device if isinstance(labels[0], Tensor) else "cpu"
    zeros = [torch.zeros(len(own), 1, device=device) for own in labels]
    # Token tasks and sentence tasks have different numbers of rows.
    no_features = zeros[0] if len(set(map(len, zeros))) == 1 else dict(zip(y, zeros, strict=True))
    options |= {"reduction": "task_mean", "bias": True, "task_weight": None}
    with solving(torch.device(options.get("device") or device)):
        term = read_for_head(1, tasks, no_features, y, **options)
        scores, classifies = term.null_fit.bias, term.null_fit.classifies
        n_rows = float(term.ranks.sum(scores.new_tensor(max(map(len, zeros)))))

    # A class that never occurs has its best score at infinity, from where no training would bring
    # it back. It is scored as if it had occurred half a time. A softmax counts from its top score.
    infinite, half = -0.9 * math.log(torch.finfo(scores.dtype).eps), math.log(2 * max(n_rows, 1))
    by_task = scores.split(list(term.widths))
    origin = torch.cat([z.amax().expand_as(z) if len(z) > 1 else 0 * z for z in by_task])
    odds = scores - origin
    return torch.where(classifies & (odds.abs() > infinite), origin + half * odds.sign(), scores)


def _flat_labels(y: Any, n_outputs: int, loss: Loss, dim: int) -> Any:
    """The labels of tokens or pixels, with one batch dimension."""
    if not isinstance(y, Tensor) or y.ndim < 2:
        return y
    one_softmax = loss.multiclass and width(loss) in (1, n_outputs)
    are_probabilities = y.is_floating_point() and y.shape[dim] == n_outputs
    if n_outputs == 1 or (one_softmax and not are_probabilities):
        return y.flatten()
    return y.movedim(dim, -1).flatten(0, -2)
