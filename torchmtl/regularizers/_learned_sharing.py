"""The regularizer that a solve estimates from the labels."""

from typing import NoReturn

from torch import Tensor

from torchmtl.regularizers._builtin import Value


class LearnedSharing(Value):
    """A solve estimates how much the tasks share, and fits them under that prior.

    It finds a common weight, a few shared directions, a few shared features, or no sharing, by
    empirical Bayes. There is no strength to tune. `fit.prior` is the `Ridge` that it settled on,
    and `fit.sharing` says what was shared. A head trains under the prior of its last solve.

    It takes the smooth losses. It is no fixed function of the weight, so it has no value, prox,
    multiple or path, and is no term of a sum.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> generator = torch.Generator().manual_seed(0)
        >>> X, noise = torch.randn(2, 300, 10, generator=generator)
        >>> task = torch.arange(300) // 6  # 50 tasks with 6 labels each, and one true weight
        >>> fit = mtl.solve(X, X.sum(1) + noise[:, 0], mtl.LearnedSharing(), task=task)
        >>> fit.sharing.shares["common"] > 0.9
        True
    """

    convex = False
    _fields = ()

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(
            "LearnedSharing() is estimated from the labels by one solve. So it has no value, prox, "
            "gradient or strength to vary, and cannot be combined with other regularizers. Give it "
            "alone to solve, or to a MultiTaskLinear; elsewhere use the prior of a fit, fit.prior."
        )

    __call__ = prox = closed_terms = times = at_strength = dual_norm = _refuse


class BesideTasks(LearnedSharing):
    """The same for new tasks, which borrow from the `weight` that other tasks have learnt.

    With a `basis` of orthonormal rows, the new weights lie in its span.
    """

    weight: Tensor
    basis: Tensor | None

    def __init__(self, weight: Tensor, basis: Tensor | None) -> None:
        self._set(weight=weight, basis=basis)
