"""Operators of quadratic penalties, which are linear in the weight."""

import torch
from torch import Tensor

from torchmtl._numerics import eigh_psd, precise_dtype
from torchmtl.prox._inputs import Amount, amount, widen, without_autocast


def ridge(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `(t/2)·‖W‖_F²`: divide by `1 + t`.

    Args:
        w: `(n_tasks, n_features)`.
        t: One number, or one for each feature.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.ridge(torch.tensor([[2.0, 4.0]]), 1.0)
        tensor([[1., 2.]])
    """
    x = widen(w)
    return (x / (1 + amount(t, x, x.shape[1]))).to(w.dtype)


def task_variance(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `(t/2)·Σ_t ‖w_t − w̄‖²`: move each task towards the mean of all.

    Args:
        w: `(n_tasks, n_features)`.
        t: One number, or one for each feature.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.task_variance(torch.tensor([[0.0], [4.0]]), 1.0)
        tensor([[1.],
                [3.]])
    """
    x = widen(w)
    return x.mean(0).lerp(x, 1 / (1 + amount(t, x, x.shape[1]))).to(w.dtype)


def task_graph(w: Tensor, t: float | Tensor, adjacency: Tensor) -> Tensor:
    """The prox of `(t/2)·Σ_{t<u} A_tu·‖w_t − w_u‖²`: move each task towards its neighbours.

    Each call factorises the graph's Laplacian. `TaskGraph` does so once.

    Args:
        w: `(n_tasks, n_features)`.
        t: One number, or one for each feature.
        adjacency: `(n_tasks, n_tasks)`, symmetric and not negative. It takes no gradient.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> linked = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> mtl.prox.task_graph(torch.tensor([[0.0], [4.0]]), 0.5, linked)
        tensor([[1.0000],
                [3.0000]])
    """
    x = widen(w)
    adjacency = torch.as_tensor(adjacency, dtype=precise_dtype(x.device), device=x.device)
    check_tasks(adjacency, x)
    values, vectors = laplacian_eigh(adjacency.detach())
    return shrink_along(x, amount(t, x, x.shape[1]), values.to(x), vectors.to(x)).to(w.dtype)


def check_tasks(adjacency: Tensor, w: Tensor) -> None:
    """Raise unless the graph has a node for each row of the weight."""
    if adjacency.shape != (len(w), len(w)):
        raise ValueError(
            f"adjacency has shape {tuple(adjacency.shape)}, but the weight has {len(w)} rows; "
            "give a row and a column for each."
        )


def laplacian_eigh(adjacency: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and the eigenvectors of the graph's Laplacian."""
    links = adjacency - adjacency.diagonal().diag()
    return eigh_psd(links.sum(1).diag() - links)


def shrink_along(w: Tensor, t: Amount, values: Tensor, vectors: Tensor) -> Tensor:
    """Divide the part of `w` along each orthonormal column of `vectors` by `1 + t·value`."""
    damping = t * values[:, None]
    with without_autocast(w):
        return w - vectors @ (damping / (1 + damping) * (vectors.mT @ w))
