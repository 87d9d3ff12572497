"""A loss as the solvers see it: the methods that still hold for it, and defaults for the rest."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from torchmtl._opting import able, is_builtin, outdated_bases, owner_of
from torchmtl.losses._abilities import (
    BoundedCurvature,
    CouplesScores,
    FitsConstant,
    FoldsWeights,
    LeastAtInfinity,
    OfResidualNorm,
    PoolsLabels,
)
from torchmtl.losses._base import Bound, Loss
from torchmtl.losses._binary import BinaryLoss
from torchmtl.losses._logistic import Logistic
from torchmtl.losses._tasks import n_task_weights, width

# The scores at which the derivative's limits are looked for. A formula may overflow at the first.
FAR_SCORES = 1e15, 700.0, 80.0


class SolverLoss(Loss):
    """Each method is the given loss's, unless that was written for a `value` since replaced.

    What the loss does not declare is read off its derivative, so that a user's class takes the
    same path as a built-in one.

    Attributes:
        given: The loss itself.
        bounded, constant, folds, pools, couples, unbounded: It as an object with that ability, or
            None.
        linear_in_label: Whether the derivative is affine in a label, hard or soft.
    """

    def __init__(self, given: Loss, like: Tensor) -> None:
        self.given, self._like = given, like.new_empty(0)
        outdated = outdated_bases(type(given), "value")
        self.bounded = able(given, BoundedCurvature, outdated)
        self.constant = able(given, FitsConstant, outdated)
        self.folds = able(given, FoldsWeights, outdated)
        self.pools = able(given, PoolsLabels, outdated)
        self.couples = able(given, CouplesScores, outdated)
        self.unbounded = able(given, LeastAtInfinity)  # It only gives warnings.
        self.of_residual_norm = able(given, OfResidualNorm, outdated) is not None
        self.pooled = self.pools is not None
        replaced = outdated_bases(type(given), "value", "derivative")
        self.linear_in_label = isinstance(given, Logistic) and Logistic not in replaced
        self.builtin = is_builtin(type(given))
        names = ["smooth", "multiclass", "value", "pool", "fits", "encode"]
        names += ["n_classes"] * given.multiclass
        # A conjugate of several scores holds only within the domain that `clip_slopes` keeps.
        optional = ["curvature", "prox", "slope_bounds", "derivative", "conjugate"]
        for name in optional[: -1 if given.multiclass and not self.couples else None]:
            if (owner := owner_of(given, name)) is not Loss and owner not in outdated:
                names.append(name)
        vars(self).update({name: getattr(given, name) for name in names})

        if self.pools is None and owner_of(given, "pool") is not Loss:
            _refuse(given, "pools its labels", PoolsLabels)
        if self.folds is None and n_task_weights(given):
            _refuse(given, "has a weight for each task", FoldsWeights)

    def __repr__(self) -> str:
        return repr(self.given)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.given.value(z, y)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        z = z if self.multiclass else z.expand(torch.broadcast_shapes(z.shape, y.shape))
        return torch.func.grad(lambda scores: self.value(scores, y).sum())(z)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        if not self.multiclass:
            return super().curvature(z, y)
        p = z.softmax(-1)
        return 2 * p * (1 - p)  # A diagonal bound on the softmax's Hessian stands in.

    def slope_bounds(self, y: Tensor) -> tuple[Bound, Bound]:
        """The derivative far out. The loss is convex, so its conjugate is finite in between."""
        if self.builtin or self.multiclass:
            return None, None
        lower, upper = (self._limit(y, side) for side in (-1, 1))
        return lower, upper

    @property
    def max_curvature(self) -> float | None:
        return None if self.bounded is None else self.bounded.max_curvature

    @cached_property
    def classifies(self) -> bool:
        """Whether it is a loss of classes: for the label 1, a bounded slope that falls to 0."""
        if (known := isinstance(self.given, BinaryLoss | CouplesScores)) or self.builtin:
            return known
        lower, upper = self.slope_bounds(self._label(1))
        return lower is not None and _vanishes(upper)

    @cached_property
    def least_at_infinity(self) -> bool:
        """Whether the label 0 or 1 leaves it without a minimum, as classes and counts do."""
        if self.unbounded is not None or self.builtin or self.multiclass:
            return self.unbounded is not None
        lower, upper = self.slope_bounds(self._label(0))
        falls = _vanishes(self.slope_bounds(self._label(1))[1])
        return falls or _vanishes(lower) != _vanishes(upper)

    @cached_property
    def has_conjugate(self) -> bool:
        return self.builtin or self.conjugate(*self._zero_and_one(self._like.dtype)) is not None

    def computes_in(self, dtype: torch.dtype) -> bool:
        """Whether scores of this dtype keep it. A user's constants may be wider."""
        if self.builtin:
            return True
        (z, y), methods = self._zero_and_one(dtype), (self.value, self.derivative, self.curvature)
        try:
            return all(method(z, y).dtype == dtype for method in methods)
        except RuntimeError:
            return False

    def _zero_and_one(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The score 0 and the label 1, on which to try a method."""
        z = self._like.new_zeros(1, 1, *[width(self)] * self.multiclass, dtype=dtype)
        return z, self._label(1, dtype)

    def _label(self, value: float, dtype: torch.dtype | None = None) -> Tensor:
        return self.encode(self._like.new_full((1, 1), value, dtype=dtype))

    def _limit(self, y: Tensor, side: int) -> Tensor | None:
        dtype = y.dtype if y.is_floating_point() else self._like.dtype
        one = self._label(1, dtype)
        for far in FAR_SCORES:
            z = self._like.new_tensor([[side * far, side * far / 2, 0]], dtype=dtype)
            last, before, central = self.derivative(z, one).flatten()[:3].tolist()
            if abs(last - before) <= 1e-12 * (abs(before) + abs(central)) < torch.inf:
                each = [self.derivative(z.new_full(y.shape, side * at), y) for at in FAR_SCORES]
                return reduce(lambda found, nearer: found.where(found.isfinite(), nearer), each)
        return None


def _vanishes(bound: Bound) -> bool:
    return bound is not None and bool(torch.as_tensor(bound, device="cpu").abs().max() < 1e-15)


def _refuse(loss: Loss, what: str, ability: type) -> None:
    raise TypeError(
        f"{loss!r} {what}, and has a value of its own. Name losses.{ability.__name__} among the "
        "bases of its class, and define those methods for that value."
    )
