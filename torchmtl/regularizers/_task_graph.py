"""The differences between tasks that a graph links."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl._frames import by_position
from torchmtl.prox import Amount, check_tasks, laplacian_eigh, shrink_along, without_autocast
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import is_learnt, per_strength, read_array
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._ridge import Quadratic
from torchmtl.regularizers._task_variance import TaskVariance

# A similarity that was computed in float32 is symmetric only this far.
ASYMMETRY = 1e-5


class TaskGraph(Quadratic, HasFreeSpace):
    """`(s/2)·Σ_{t<u} A_tu·‖w_t − w_u‖²`: tasks that a graph links stay near each other.

    The mean of each connected set of tasks is not penalised.

    Args:
        strength: One number.
        adjacency: `(n_tasks, n_tasks)`, symmetric and not negative. Its diagonal has no effect.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> chain = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
        >>> mtl.TaskGraph(2.0, chain)(torch.tensor([[0.0], [1.0], [3.0]])).round()
        tensor(5.)
    """

    _fields = ("strength", "adjacency")
    adjacency: Tensor
    # The Laplacian's positive eigenvalues, their eigenvectors, and a basis of its null space.
    _eigenvalues: Tensor
    _eigenvectors: Tensor
    _components: Tensor

    def __init__(
        self, strength: float | Tensor, adjacency: Sequence[Sequence[float]] | Tensor
    ) -> None:
        super().__init__(strength)
        links = _read_adjacency(by_position(self, adjacency))
        components = _component_basis(links)
        values, vectors = laplacian_eigh(links)
        # The graph says how many eigenvalues are 0. A tolerance could only guess.
        n_free = components.shape[1]
        values = values[n_free:].clamp_min(values[-1] * torch.finfo(values.dtype).eps)
        self._set(adjacency=links, _components=components)
        self._set(_eigenvalues=values, _eigenvectors=vectors[:, n_free:])

    def _value(self, w: Tensor) -> Tensor:
        total = (self._squared_coordinates(w) * placed(self._eigenvalues, w)).sum()
        return total * (self._strength(w) / 2)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        values, vectors = placed(self._eigenvalues, w), placed(self._eigenvectors, w)
        return shrink_along(w, step * self._strength(w), values, vectors)

    def conjugate(self, g: Tensor) -> Tensor:
        x = self._read(g)
        total = (self._squared_coordinates(x) / self._eigenvalues.to(x)).sum()
        return per_strength(total, 2 * self.strength).to(g.dtype)

    def _squared_coordinates(self, w: Tensor) -> Tensor:
        with without_autocast(w):
            return (placed(self._eigenvectors, w).mT @ w).square().sum(1)

    @property
    def _vanishes(self) -> bool:
        return super()._vanishes or len(self._eigenvalues) == 0

    def check_shape(self, w: Tensor) -> None:
        check_tasks(self.adjacency, w)

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace.on_every_feature(w, self._components.to(w))

    def plus(self, other: Regularizer) -> Regularizer | None:
        if (
            not isinstance(other, Quadratic)
            or is_learnt(self.strength)
            or is_learnt(other.strength)
        ):
            return None
        own = self.strength * self.adjacency
        if type(other) is TaskVariance:  # The complete graph, with links of 1/n_tasks.
            return TaskGraph(1.0, own + other.strength / len(own))
        if type(other) is TaskGraph and other.adjacency.shape == own.shape:
            return TaskGraph(1.0, own + other.strength * other.adjacency)
        return None


def _read_adjacency(adjacency: Sequence[Sequence[float]] | Tensor) -> Tensor:
    links = read_array(adjacency, "adjacency")
    if links.ndim != 2 or links.shape[0] != links.shape[1]:
        raise ValueError(f"adjacency has shape {tuple(links.shape)}; give (n_tasks, n_tasks).")
    uneven = (links - links.mT).abs() > ASYMMETRY * links.amax()
    if uneven.any():
        t, u = uneven.nonzero()[0].tolist()
        raise ValueError(
            f"adjacency is {links[t, u]} at [{t}, {u}] but {links[u, t]} at [{u}, {t}]; make it "
            "symmetric, as with A + A.T."
        )
    return (links + links.mT) / 2


def _component_basis(links: Tensor) -> Tensor:
    """For each connected set of tasks, its indicator at unit length."""
    labels, linked = torch.arange(len(links), device=links.device), links > 0
    while True:
        lowest = torch.where(linked, labels, labels[:, None]).amin(1).minimum(labels)
        if torch.equal(lowest, labels):
            members = (labels[:, None] == labels.unique()).to(links.dtype)
            return members / members.sum(0).sqrt()
        labels = lowest[lowest]
