"""A regularizer that is built around one other, and can do what that one can."""

from abc import abstractmethod

from torch import Tensor

from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import (
    HasBounds,
    HasDomain,
    HasFreeSpace,
    Limit,
    SelectsFeatures,
    StepsPerFeature,
    Structure,
)
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._free_space import FreeSpace


class Wrapper(Value, SelectsFeatures, HasDomain, StepsPerFeature, HasFreeSpace, HasBounds):
    """It passes every question on to `term`. A subclass answers those that it changes."""

    term: Regularizer

    @abstractmethod
    def _around(self, term: Regularizer) -> Regularizer:
        """The same, around another term."""

    def _around_known(self, term: Regularizer | None) -> Regularizer | None:
        return None if term is None else self._around(term)

    def precedence(self) -> int:
        return ask.precedence(self.term)

    def structure(self) -> frozenset[Structure]:
        return ask.structure(self.term)

    def check_shape(self, w: Tensor) -> None:
        ask.check(self.term, w)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return ask.feature_scores(self.term, g)

    def on_features(self, features: Tensor) -> Regularizer | None:
        return self._around_known(ask.restrict(self.term, features))

    def feature_steps(self, steps: Tensor) -> Tensor:
        return ask.feature_steps(self.term, steps)

    def free_space(self, w: Tensor) -> FreeSpace:
        return ask.free_space(self.term, w)

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        return ask.free_cone(self.term, w)

    def finite_conjugate(self) -> bool:
        return ask.finite_conjugate(self.term)

    def majorize(self, w: Tensor) -> Regularizer | None:
        return self._around_known(ask.majorize(self.term, w))

    def kink(self) -> Regularizer:
        return self._around(ask.kink(self.term))

    def make_feasible(self, w: Tensor) -> Tensor:
        return ask.make_feasible(self.term, w)

    def limits(self) -> tuple[Limit, ...]:
        return ask.limits(self.term)

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        return self._around(ask.with_limit(self.term, limit, size))
