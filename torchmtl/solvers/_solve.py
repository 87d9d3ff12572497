"""The public entry to the solvers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmtl.data import IgnoreIndex, check_flag
from torchmtl.losses import LossChoice
from torchmtl.regularizers import Regularizer
from torchmtl.solvers._driver import run
from torchmtl.solvers._implicit import run_differentiably
from torchmtl.solvers._method import Method
from torchmtl.solvers._objective import read_term
from torchmtl.solvers._result import Solution


def solve(
    X: Any,
    y: Any,
    regularizer: Regularizer | None = None,
    *,
    task: Any = None,
    loss: LossChoice = "squared",
    reduction: str = "task_mean",
    sample_weight: Any = None,
    bias: bool = True,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | Tensor | None = None,
    callback: Callable[[Solution], object] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    task_weight: Any = None,
    ignore_index: IgnoreIndex = None,
    standardize: bool = False,
    differentiable: bool = False,
    device: str | torch.device | None = None,
) -> Solution:
    """Minimise Σ_t Σ_i c_it·ℓ(z_it, y_it) + R(W) over W and b, where z = XWᵀ + b.

    The bias is never penalised, and the inputs are not modified.

    Args:
        X: `(n, n_features)`: a tensor, an array or a DataFrame, dense or sparse. Or a list with
            one such design for each task.
        y: `(n, n_tasks)`, or a dict of columns by name; `(n,)` for one task or with `task`; a list
            beside a list of designs. NaN is a missing label. A cross-entropy task takes class ids,
            or rows of class probabilities.
        regularizer: R, or None for none.
        task: `(n,)` ids or names, where each row belongs to one task. The weight's rows follow
            the sorted labels.
        loss: ℓ, as a name or a `Loss`; or a list or dict with one for each task.
        reduction: Sets c: `"task_mean"` is 1 over the task's number of labels, `"mean"` is 1 over
            the number of all labels, and `"sum"` is 1.
        sample_weight: One for each row or for each label. A weight of k acts as k copies.
        bias: Whether to fit b.
        method: A name, or an object from `torchmtl.solvers` that carries options.
        tol: The solve stops when the gap is at most `tol` times the loss at W = 0, measured above
            the loss's own lower bound. The default is 1e-6 in float64 and 1e-4 in float32.
        max_iter: The most iterations; by default the method's own limit.
        init: A solution or a weight to start from.
        callback: Called at each check with the solution so far.
        progress: Whether to show a progress bar. By default a long solve shows one on a terminal.
        process_group: A `torch.distributed` group over which the rows are sharded. Every rank
            calls `solve` with its own rows and gets the same solution.
        task_weight: A factor on each task's term, under every reduction: a sequence, or a dict by
            name.
        ignore_index: A label value, such as −100, that is missing as NaN is; or a dict by task.
        standardize: Whether the penalty applies to features of unit variance. The weight comes back
            in the units of X.
        differentiable: Whether the weight and the bias carry gradients to X, y and the
            regularizer's tensors. It needs a smooth loss and a convex regularizer with a
            closed-form prox, and tightens the default `tol` to 1e-11, or 1e-6 in float32.
        device: Where to solve, if not on the device of X. A dense X in host memory that does not
            fit there is streamed through it, a block of rows at a time.

    Returns:
        The solution, on that device and in the floating dtype of X.

    Warns:
        ConvergenceWarning: If the solve ends short of the tolerance.
        DataWarning: If the data leave part of the answer undetermined.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(100, 6, generator=torch.Generator().manual_seed(0))
        >>> Y = X[:, :2] @ torch.tensor([[1.0, 2.0, -1.0], [0.5, -1.0, 1.0]])
        >>> fit = mtl.solve(X, Y, mtl.L21(0.1))
        >>> fit.support.tolist(), fit.converged
        ([True, True, False, False, False, False], True)
    """
    check_flag(differentiable, "differentiable")
    term = read_term(
        X,
        y,
        task=task,
        loss=loss,
        reduction=reduction,
        sample_weight=sample_weight,
        bias=bias,
        process_group=process_group,
        task_weight=task_weight,
        ignore_index=ignore_index,
        standardize=standardize,
        device=device,
    )
    runner: Callable[..., Solution] = run
    if differentiable:
        runner = partial(run_differentiably, X=X, y=y, sample_weight=sample_weight)
    return runner(
        term,
        regularizer,
        method=method,
        tol=tol,
        max_iter=max_iter,
        init=init,
        callback=callback,
        progress=progress,
    )
