"""The differences between tasks in an order."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import per_strength
from torchmtl.regularizers._builtin import Separable, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import Nesting, Nests, Norm, Pattern


class Fused(Weighted, Separable, Norm, HasFreeSpace, Nests):
    """`s·Σ_t ‖w_{t+1} − w_t‖₁`: over tasks in an order, each weight changes only now and then.

    The order is that of the weight's rows, and the mean of the tasks is not penalised. With `L1`
    and `L21` it is the fused sparse group lasso, whose prox has a closed form too.

    Args:
        strength: One number.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.Fused(2.0).prox(torch.tensor([[0.0], [1.0], [8.0]]), 1.0).flatten()
        tensor([1.5000, 1.5000, 6.0000])
    """

    _precedence = 2
    _structure = frozenset({"ties"})

    def _value(self, w: Tensor) -> Tensor:
        # A single task has no difference, but its NaN must show.
        return self.column_values(w).sum() + (w[0] * 0).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.fused(w, step * self._strength(w))

    def dual_norm(self, g: Tensor) -> Tensor:
        x = self._read(g)
        return per_strength((x - x.mean(0)).cumsum(0).abs().amax(), self.strength).to(g.dtype)

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace.of_task_mean(w)

    def nesting(self) -> Nesting:
        return Nesting(0, needs=Pattern.ORDER, keeps=Pattern.NOTHING)

    def column_values(self, w: Tensor) -> Tensor:
        return w.diff(dim=0).abs().sum(0) * self._strength(w)
