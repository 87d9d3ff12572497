"""Operators that scale whole columns, rows or groups by their Euclidean norms."""

from typing import Literal

import torch
from torch import Tensor

from torchmtl.prox._inputs import Amount, amount, whole_number, widen
from torchmtl.prox._threshold import largest, threshold, within

# From this many entries on, torch shares an operation among the CPU's threads.
THREADED_FROM = 32768


def l21(w: Tensor, t: float | Tensor, over: Literal["features", "tasks"] = "features") -> Tensor:
    """The prox of `t·Σ_j ‖W[:, j]‖₂`: shorten each column by `t`.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each feature (for each task, over tasks).
        over: `"tasks"` shortens the rows instead.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.l21(torch.tensor([[3.0, 0.3], [4.0, 0.4]]), 2.5)
        tensor([[1.5000, 0.0000],
                [2.0000, 0.0000]])
    """
    x, axis = widen(w), summed_axis(over)
    kept = shrinkage_factor(x.square().sum(axis), amount(t, x, x.shape[1 - axis]))
    return (x * (kept[:, None] if axis else kept)).to(w.dtype)


def group_lasso(w: Tensor, t: float | Tensor, groups: Tensor) -> Tensor:
    """The prox of `t·Σ_g ‖W[:, groups == g]‖_F`: shorten each group of columns by `t`.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each group.
        groups: `(n_features,)` integers that number the groups from 0.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.group_lasso(torch.tensor([[3.0, 4.0, 1.0]]), 2.5, torch.tensor([0, 0, 1]))
        tensor([[1.5000, 2.0000, 0.0000]])
    """
    x = widen(w)
    groups = torch.as_tensor(groups, device=x.device)
    if groups.shape != x.shape[1:] or groups.is_floating_point():
        raise ValueError(
            f"groups has shape {tuple(groups.shape)} and dtype {groups.dtype}; give an integer for "
            f"each of the {x.shape[1]} features."
        )
    n_groups = len(t) if isinstance(t, Tensor) and t.numel() > 1 else x.shape[1]
    if (
        groups.is_cpu
        and not torch.compiler.is_compiling()
        and not 0 <= groups.min() <= groups.max() < n_groups
    ):
        raise ValueError(
            f"groups runs from {int(groups.min())} to {int(groups.max())}; number them from 0 to "
            f"{n_groups - 1}."
        )
    return shrink_groups(x, amount(t, x, n_groups), groups.long(), n_groups).to(w.dtype)


def l21_ball(w: Tensor, radius: float | Tensor) -> Tensor:
    """The projection on `Σ_j ‖W[:, j]‖₂ ≤ radius`.

    Args:
        w: `(n_tasks, n_features)`.
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.l21_ball(torch.tensor([[4.0, 3.0, 1.0]]), 3.0)
        tensor([[2., 1., 0.]])
    """
    x = widen(w)
    return project_l21(x, amount(radius, x, name="radius")).to(w.dtype)


def max_features(w: Tensor, k: int) -> Tensor:
    """The projection on the weights with at most `k` non-zero columns: keep the `k` longest.

    Args:
        w: `(n_tasks, n_features)`.
        k: The number of features to keep.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.max_features(torch.tensor([[1.0, -3.0, 2.0]]), 2)
        tensor([[ 0., -3.,  2.]])
    """
    x = widen(w)
    return (x * largest(x.detach().square().sum(0), whole_number(k, "k", 0))).to(w.dtype)


def project_l21(w: Tensor, radius: Amount, steps: Tensor | None = None) -> Tensor:
    """`l21_ball` in the metric that divides each column's squared distance by its step."""
    squares = w.square().sum(0)
    norms = floored_root(squares)
    if steps is None:
        cut = threshold(norms, radius).clamp_min(0)
    else:
        cut = steps * threshold(norms / steps, radius, steps).clamp_min(0)
    return w * (within((norms - cut).clamp_min(0), radius) / norms)


def shrink_groups(w: Tensor, t: Amount, groups: Tensor, n_groups: int) -> Tensor:
    """`group_lasso` on arguments that are known to fit."""
    return w * shrinkage_factor(group_squares(w, groups, n_groups), t)[groups]


def group_squares(w: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    """The sum of the squares in each group of columns, added in the same order on every rank."""
    totals, squares = w.new_zeros(n_groups), w.square().sum(0)
    # Threads race in index_add on CUDA, and in a long index_put on the CPU.
    if w.is_cpu and len(groups) >= THREADED_FROM:
        return totals.index_add(0, groups, squares)
    return totals.index_put((groups,), squares, accumulate=True)


def root(squares: Tensor) -> Tensor:
    """Norms from their squares, with the subgradient 0 at 0."""
    if not squares.requires_grad:
        return squares.sqrt()
    return floored_root(squares) * (squares != 0)


def summed_axis(over: str) -> int:
    """The axis along which each norm of an ℓ2,1 norm runs."""
    if over not in ("features", "tasks"):
        raise ValueError(f"over is {over!r}; give 'features' or 'tasks'.")
    return int(over == "tasks")


def shrinkage_factor(squares: Tensor, t: Amount) -> Tensor:
    """`max(1 − t/‖x‖, 0)`, from ‖x‖²."""
    norms = floored_root(squares)
    return (norms - t).clamp_min(0) / norms


def floored_root(squares: Tensor) -> Tensor:
    """The floor spares a zero group both 0/0 and the root's infinite slope."""
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()
