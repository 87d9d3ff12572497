"""The spread of the tasks around their mean."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import per_strength
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._ridge import Quadratic


class TaskVariance(Quadratic, HasFreeSpace):
    """`(s/2)·Σ_t ‖w_t − w̄‖²`: every task stays near the mean of all, which is not penalised.

    Args:
        strength: One number.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.TaskVariance(1.0)(torch.tensor([[1.0, 5.0], [3.0, 5.0]]))
        tensor(1.)
    """

    def _value(self, w: Tensor) -> Tensor:
        return _spread(w) * (self._strength(w) / 2)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.task_variance(w, step * self._strength(w))

    def conjugate(self, g: Tensor) -> Tensor:
        return per_strength(_spread(self._read(g)), 2 * self.strength).to(g.dtype)

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace.of_task_mean(w)


def _spread(w: Tensor) -> Tensor:
    return (w - w.mean(0)).square().sum()
