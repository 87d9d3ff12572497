"""Total variation along the tasks, by the taut string.

The running sums of the result are the shortest line that stays within `t` of the running sums of
the column. Between two of its knots, the result is constant.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl.prox._inputs import Amount, amount, widen


def fused(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `t·Σ_t ‖w_{t+1} − w_t‖₁`: neighbouring tasks move together until they tie.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each feature.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.fused(torch.tensor([[0.0], [1.0], [8.0]]), 2.0)
        tensor([[1.5000],
                [1.5000],
                [6.0000]])
    """
    x = widen(w)
    t = amount(t, x, x.shape[1])
    # A shift changes no difference, and keeps the running sums small.
    mean = x.mean(0)
    sums = pad((x - mean).cumsum(0), (0, 0, 1, 0))
    with torch.no_grad():
        sides, left, right = _knots(sums, t)
    return (_slopes(sums + t * sides, left, right) + mean).to(w.dtype)


def _knots(sums: Tensor, t: Amount) -> tuple[Tensor, Tensor, Tensor]:
    """The side, ±1, on which the string touches its tube, and each task's knots left and right.

    Where a straight piece strays furthest from the tube, the string touches. So each round splits
    every piece there, and about log(n_tasks) rounds find all knots. Only the CPU stops then: to
    know that it may, an accelerator would have to be read.
    """
    n_tasks = len(sums) - 1
    places = torch.arange(n_tasks + 1, device=sums.device)[:, None]
    sides = torch.zeros_like(sums)
    left = torch.zeros_like(sums[1:], dtype=torch.long)
    right = left + n_tasks
    may_read = sums.is_cpu and not torch.compiler.is_compiling()
    for _ in range(n_tasks - 1):
        heights = sums + t * sides
        line = heights.gather(0, left) + (places[:-1] - left) * _slopes(heights, left, right)
        excursion = (line - sums[:-1]) * (left != places[:-1])
        size = excursion.abs()
        furthest = torch.zeros_like(size).scatter_reduce(0, left, size, "amax").gather(0, left)
        touches = (size == furthest) & (size > t)
        if may_read and not touches.any():
            break
        sides[:-1] += excursion.sign() * touches
        left = torch.where(touches, places[:-1], left).cummax(0).values
        following = pad(touches[1:], (0, 0, 0, 1))
        right = torch.where(following, places[1:], right).flip(0).cummin(0).values.flip(0)
    return sides, left, right


def _slopes(heights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return (heights.gather(0, right) - heights.gather(0, left)) / (right - left)
