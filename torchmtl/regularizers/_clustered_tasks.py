"""Tasks in clusters that nobody has named."""

import torch
from torch import Tensor

from torchmtl._numerics import svd
from torchmtl.prox import precise, whole_number
from torchmtl.regularizers._shared_subspace import SubspacePenalty

# k-means starts from this many tasks in turn, and keeps its best result.
STARTS = 16
LLOYD_STEPS = 100


class ClusteredTasks(SubspacePenalty):
    """The tasks fall into clusters, and pay for the distance from their own cluster's centre.

    It is the convex relaxation of `α·(the k-means cost of the rows of W) + β·‖W‖_F²`, from Zhou,
    Chen and Ye, "Clustered multi-task learning via alternating structure optimization":
    `αη(1+η)·min_M tr(Wᵀ(ηI + M)⁻¹W)` with `η = β/α`, over `0 ⪯ M ⪯ I` and `tr M ≤ k`. It has the
    value of `SharedSubspace(alpha, beta, rank=k)`, and reads the solution from the tasks' side.

    Args:
        alpha: The strength on the spread within the clusters.
        beta: The strength on the whole weight. It must be positive.
        n_clusters: k.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[1.0, 0.0], [0.0, 2.0], [1.1, 0.1], [0.1, 1.9]])
        >>> mtl.ClusteredTasks(1.0, 0.1, n_clusters=2).clusters(w)
        tensor([0, 1, 0, 1])
    """

    _fields = ("alpha", "beta", "n_clusters")
    n_clusters: int

    def __init__(self, alpha: float | Tensor, beta: float | Tensor, n_clusters: int) -> None:
        self._set(n_clusters=whole_number(n_clusters, "n_clusters", 1))
        super().__init__(alpha, beta, self.n_clusters, relaxed=True)

    def similarity(self, weight: Tensor) -> Tensor:
        """M, `(n_tasks, n_tasks)`. Within an exact cluster of m tasks it is 1/m, and else 0."""
        left, values, _ = svd(precise(self._read(weight).detach()))
        return ((left * self._memberships(values)) @ left.mT).to(weight.dtype)

    def clusters(self, weight: Tensor) -> Tensor:
        """Each task's cluster, numbered as they first appear: k-means on the weight's rows."""
        left, values, _ = svd(precise(self._read(weight).detach()))
        labels = _k_means(left * values, min(self.n_clusters, len(weight)))
        first = (labels[:, None] == labels).int().argmax(1)
        return first.unique(return_inverse=True)[1]


def _k_means(points: Tensor, k: int) -> Tensor:
    """Lloyd's method, from centres of which each lies furthest from those before it."""
    centres = points[:: -(-len(points) // STARTS), None]
    for _ in range(k - 1):
        furthest = torch.cdist(points[None], centres).amin(2).argmax(1)
        centres = torch.cat([centres, points[furthest, None]], 1)
    for _ in range(LLOYD_STEPS):
        distances, labels = torch.cdist(points[None], centres).min(2)
        members = torch.nn.functional.one_hot(labels, k).to(points).mT
        counts = members.sum(2, keepdim=True)
        before, centres = centres, torch.where(counts > 0, members @ points / counts, centres)
        if torch.equal(before, centres):
            break
    return labels[distances.square().sum(1).argmin()]
