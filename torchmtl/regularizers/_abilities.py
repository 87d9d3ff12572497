"""What a regularizer may offer beyond its value and its prox. A class opts in by its bases.

The solvers and the optimizer never call these methods themselves: `_ask.py` does, and answers for
a class that lacks the ability.
"""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Mapping
from typing import Literal, NamedTuple

from torch import Tensor

from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace

Structure = Literal["low_rank", "ties", "groups"]


class SelectsFeatures(metaclass=ABCMeta):
    """It can be solved on some of the features, so a wide problem gets a working set.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L21(2.0).feature_scores(torch.tensor([[3.0, 0.6], [4.0, 0.8]]))
        tensor([2.5000, 0.5000])
    """

    @abstractmethod
    def on_features(self, features: Tensor) -> Regularizer | None:
        """R for `w[:, features]` (sorted indices), the other columns being 0. None if unknown."""

    def feature_scores(self, g: Tensor) -> Tensor | None:
        """For each feature, at most 1 if its column may stay 0 at the negative gradient g.

        An unpenalised feature scores infinity. None leaves the choice to another term of a sum.
        """
        return None


class HasFreeSpace(metaclass=ABCMeta):
    """It is constant along some directions, which its conjugate and dual norm may then ignore.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[1.0], [3.0]])
        >>> mtl.TaskVariance(1.0).free_space(w).project(w)
        tensor([[2.0000],
                [2.0000]])
    """

    @abstractmethod
    def free_space(self, w: Tensor) -> FreeSpace:
        """Those directions, for weights like `w`."""


class StepsPerFeature:
    """Its prox takes one step for each feature, so features on unlike scales slow nothing down.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.GroupLasso(1.0, [0, 0, 1]).feature_steps(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 1., 3.])
    """

    def feature_steps(self, steps: Tensor) -> Tensor:
        """Lower the desired steps to what `prox` takes: `(n_features,)` or 0-d."""
        return steps


class HasBounds:
    """It knows simpler functions that lie below or above it.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.Ridge(0.5).strong_convexity(), mtl.CappedL1(0.5, cap=2.0).kink()
        (0.5, L1(0.5))
    """

    def strong_convexity(self) -> float:
        """The largest μ for which R − (μ/2)‖W‖² is known to be convex."""
        return 0.0

    def finite_conjugate(self) -> bool:
        """Whether `conjugate` also holds where `dual_norm` exceeds 1, as it does with a ridge."""
        return False

    def majorize(self, w: Tensor) -> Regularizer | None:
        """A convex regularizer that, up to a constant, lies above R and touches it at `w`."""
        return None

    def kink(self) -> Regularizer | None:
        """The norm that R equals to first order at 0, if that is not R itself."""
        return None


class Limit(NamedTuple):
    """A limit on the number of features or on the rank, of the weight or of one of its parts.

    Examples:
        >>> import torchmtl as mtl
        >>> (mtl.MaxFeatures(8) + mtl.Ridge(0.1)).limits()
        (Limit(of='features', size=8, part=None),)
    """

    of: Literal["features", "per_output", "rank"]
    size: int
    part: str | None = None


class HasDomain(metaclass=ABCMeta):
    """It knows the set on which it is finite.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L21Ball(2.0).make_feasible(torch.tensor([[3.0, 1.0]]))
        tensor([[1.5000, 0.5000]])
    """

    @abstractmethod
    def make_feasible(self, w: Tensor) -> Tensor:
        """Bring `w` into that set, if possible with its zeros and its rank."""

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        """If R demands W ≥ 0, the null space that it would have without that demand."""
        return None

    def limits(self) -> tuple[Limit, ...]:
        """Its limits on features and rank, which a path or a schedule may vary."""
        return ()

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer | None:
        """R with another size for that limit, or without it. None if R has no such limit."""
        return None


class Prepares:
    """It depends on the weight's shape, or holds tensors.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L1([0.1, 0.2]).for_solving(torch.zeros(3, 2)).strength
        tensor([0.1000, 0.2000])
    """

    def check_shape(self, w: Tensor) -> None:
        """Raise a ValueError if the regularizer does not fit a weight of this shape."""

    def for_solving(self, w: Tensor) -> Regularizer | None:
        """R with its tensors detached, on w's device and in its dtype. None if nothing changes."""
        return None


class Composes:
    """It consists of other regularizers, or joins with them. None leaves a question open.

    Examples:
        >>> import torchmtl as mtl
        >>> (mtl.L1(0.5) + mtl.Trace(1.0) + mtl.L1(0.25)).closed_terms()
        (Trace(1), L1(0.75))
    """

    def named_parts(self) -> Mapping[str, Regularizer]:
        """The regularizer of each named part of the weight; empty for an undivided weight."""
        return {}

    def closed_terms(self) -> tuple[Regularizer, ...] | None:
        """The fewest regularizers with closed-form proxes that sum to R; none if R is 0."""
        return None

    def precedence(self) -> int:
        """In a sum, the term with the highest value comes last, and so its zeros are exact."""
        return 1

    def structure(self) -> frozenset[Structure]:
        """What its prox makes exact: a low rank, ties of neighbouring tasks, or groups of zeros.

        In a sum, those groups stay 0 even where the term does not come last.
        """
        return frozenset()

    def plus(self, other: Regularizer) -> Regularizer | None:
        """The sum as one regularizer with a closed-form prox."""
        return None

    def times(self, factor: float | Tensor) -> Regularizer | None:
        """The multiple as a regularizer of this kind, for a factor that has been checked."""
        return None

    def at_strength(self, factor: float) -> Regularizer | None:
        """R at this multiple of its strength, where that is not a multiple of R. Paths use it."""
        return None
