"""The ridge, alone and on top of another term."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torchmtl._frames import by_position
from torchmtl.prox import Amount, EntryProx
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasFreeSpace
from torchmtl.regularizers._arguments import (
    cast,
    is_learnt,
    is_zero,
    per_strength,
    read_array,
    read_number,
)
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import Norm
from torchmtl.regularizers._wrapper import Wrapper


class Quadratic(Weighted, Separable, HasBounds):
    """The same quadratic form on every column. It has no kink, and a finite conjugate."""

    _precedence = 0

    def __init__(self, strength: float | Tensor) -> None:
        self._set_strength(read_number(strength, "strength"))

    def finite_conjugate(self) -> bool:
        return True


class Ridge(Quadratic, HasFreeSpace):
    """`½·Σ s·(W − center)²`: it shrinks every weight, and ties no tasks together.

    Args:
        strength: One number, one for each feature, or a matrix that broadcasts to the weight, such
            as `(n_tasks, 1)`. 0 leaves a weight unpenalised, and infinity holds it at 0.
        center: What the weight is shrunk to, in any of those shapes. None is 0.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.Ridge(2.0)(torch.tensor([[3.0, 4.0]]))
        tensor(25.)
        >>> mtl.Ridge([0.0, 1.0], center=2.0).prox(torch.tensor([[3.0, 4.0]]), 1.0)
        tensor([[3., 3.]])
    """

    center: Amount | None
    # Whether some strength is infinite. It is known from the start, so no training step looks.
    _excludes: bool

    def __init__(self, strength: Any, center: Any = None) -> None:
        strength = _read_entries(by_position(self, strength), "strength")
        center = None if center is None else _read_entries(by_position(self, center), "center")
        infinite = _on_host(strength).isinf()
        excludes = bool(infinite.any())
        if excludes and center is not None and (infinite * _on_host(center)).any():
            raise ValueError("An infinite strength holds a weight at 0, so center must be 0 there.")
        self._set_strength(strength)
        self._set(center=center, _excludes=excludes)

    def arguments(self) -> dict[str, Any]:
        return {"strength": self.strength} | (
            {} if self.center is None else {"center": self.center}
        )

    def check_shape(self, w: Tensor) -> None:
        for name, value in (("strength", self.strength), ("center", self.center)):
            shape = tuple(getattr(value, "shape", ()))
            if any(
                own not in (1, size) for own, size in zip(shape[::-1], w.shape[::-1], strict=False)
            ):
                raise ValueError(
                    f"{name} has shape {shape}, but the weight has {len(w)} rows and {w.shape[1]} "
                    "features; give a single number, one for each feature, or a matrix like it."
                )

    def for_solving(self, w: Tensor) -> Self:
        settled: dict[str, Any] = {"strength": self.strength, "center": self.center}
        for name, value in settled.items():
            if isinstance(value, Tensor):
                if is_learnt(value):
                    _read_entries(value, name)  # It may have changed since it was checked.
                settled[name] = value.detach().to(w) if value.ndim else value.item()
        return self._replace(**settled)

    def _offset(self, w: Tensor) -> Tensor:
        return w if self.center is None else w - cast(self.center, w)

    def _shifted(self, g: Tensor, step: Amount = 1.0) -> Tensor:
        """g plus `step` times the negative gradient at W = 0."""
        if self.center is None:
            return g
        return g + step * self._finite_strength(g) * cast(self.center, g)

    def _finite_strength(self, w: Tensor) -> Amount:
        return self._spread(w).nan_to_num(posinf=0) if self._excludes else self._strength(w)

    def _spread(self, w: Tensor) -> Tensor:
        """The strength of each entry."""
        return torch.zeros_like(w) + self._strength(w)

    def _value(self, w: Tensor) -> Tensor:
        squares = self._offset(w).square()
        if not (self._excludes or (isinstance(self.strength, Tensor) and self.strength.ndim)):
            return squares.sum() * (self._strength(w) / 2)
        value = (squares * self._finite_strength(w)).sum() / 2
        if self._excludes:
            return value.masked_fill((w != self.make_feasible(w)).any(), torch.inf)
        return value

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self.make_feasible(self._shifted(w, step) / (1 + step * self._finite_strength(w)))

    def make_feasible(self, w: Tensor) -> Tensor:
        return w.masked_fill(self._spread(w).isinf(), 0) if self._excludes else w

    def entry_prox(self) -> EntryProx:
        return lambda linear, metric: self._shifted(linear) / (metric + self.strength)

    def conjugate(self, g: Tensor) -> Tensor:
        x = self._read(g)
        value = per_strength(x.square(), 2 * self.strength)
        return (
            (value if self.center is None else value + x * cast(self.center, x)).sum().to(g.dtype)
        )

    def strong_convexity(self) -> float:
        strength = self.strength
        return float(strength.detach().amin()) if isinstance(strength, Tensor) else strength

    def free_space(self, w: Tensor) -> FreeSpace:
        if not getattr(self.strength, "ndim", 0) or not (free := self._spread(w) == 0).any():
            return FreeSpace()
        # The features that are free for the same tasks form one block.
        patterns, which = free.unique(dim=1, return_inverse=True)
        eye = torch.eye(len(w), dtype=w.dtype, device=w.device)
        spaces = (FreeSpace.of(which == at, eye[:, tasks]) for at, tasks in enumerate(patterns.T))
        return FreeSpace(tuple(block for space in spaces for block in space.blocks))

    def on_features(self, features: Tensor) -> Regularizer | None:
        if self.center is not None:
            return None  # The columns that are left out would still cost something.
        if not isinstance(self.strength, Tensor) or self.strength.shape[-1:] in ((), (1,)):
            return self
        return self._replace(strength=self.strength.to(features.device)[..., features])

    def plus(self, other: Regularizer) -> Regularizer | None:
        if type(self) is not Ridge or type(other) is not Ridge:
            return super().plus(other) if type(other) is type(self) else None
        numbers = (self.strength, other.strength, self.center, other.center)
        # Two centres add a constant, and a sum of learnt strengths would not follow them.
        if self.center is not None or other.center is not None or any(map(is_learnt, numbers)):
            return None
        try:
            return Ridge(self.strength + other.strength)
        except RuntimeError:  # Their shapes differ, which `check_shape` will report.
            return None

    def joins(self, term: Regularizer) -> bool:
        """Whether `Ridged(term, self)` has the prox and the conjugate of the sum."""
        strength = _on_host(self.strength)
        if self._excludes or strength.ndim != 1:
            return not (self._excludes or strength.ndim)
        # The term's prox must take any step for each feature, which groups of features do not.
        steps = torch.arange(1.0, len(strength) + 1, device="cpu")
        try:
            if not torch.equal(ask.feature_steps(term, steps), steps):
                return False
        except (RuntimeError, IndexError):  # The shapes differ, which `check_shape` will report.
            return False
        if strength.all():
            return True
        # The conjugate is finite only if the term leaves the ridge's free features alone too.
        own = _on_host(getattr(term, "strength", 1.0))
        return (
            isinstance(term, Norm) and own.shape == strength.shape and not own[strength == 0].any()
        )


def _on_host(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()


def _read_entries(value: Any, name: str) -> Amount:
    """One number, or numbers for the features or the entries. A tensor that learns is kept."""
    array = read_array(value, name, infinite=name == "strength", signed=name == "center")
    if array.ndim > 2 or array.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}; give a number, a list or a matrix."
        )
    if is_learnt(value):
        return value.reshape(()) if value.ndim and value.numel() == 1 else value
    return array if array.numel() > 1 else array.item()


class Ridged(Wrapper, Separable):
    """Any term plus a ridge, which only rescales the point and the step of the term's prox."""

    _fields = ("term", "ridge")
    ridge: Ridge

    def __init__(self, term: Regularizer, ridge: Ridge) -> None:
        self._set(term=term, ridge=ridge, convex=term.convex)

    def __call__(self, w: Tensor) -> Tensor:
        # A constraint must see the weight's own dtype to allow for its rounding.
        return self._value(w)

    def _value(self, w: Tensor) -> Tensor:
        return self.term(w) + self.ridge(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        damping = 1 + step * cast(self.ridge.strength, w)
        return self.term.prox(self.ridge._shifted(w, step) / damping, step / damping)

    def check_shape(self, w: Tensor) -> None:
        super().check_shape(w)
        ask.check(self.ridge, w)

    def entry_prox(self) -> EntryProx | None:
        if (bare := ask.entry_prox(self.term)) is None:
            return None
        return lambda linear, metric: bare(
            self.ridge._shifted(linear), metric + self.ridge.strength
        )

    def column_norms(self) -> tuple[Amount, Amount] | None:
        bare = ask.column_norms(self.term) if self.ridge.center is None else None
        return None if bare is None else (bare[0], bare[1] + self.ridge.strength)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if self._bare:
            return self.term.conjugate(g)
        if isinstance(self.term, Norm) and self.ridge.center is None:
            return self.ridge.conjugate(self.term.prox(g, 1.0))
        if not self.convex:
            return None
        step = per_strength(g.new_ones(()), self.ridge.strength)
        best = self.term.prox(self.ridge._shifted(g) * step, step)
        value = self(best)
        # If rounding has put the maximiser outside a constraint, nothing is known.
        return torch.where(value.isinf(), torch.inf, (g * best).sum() - value)

    def dual_norm(self, g: Tensor) -> Tensor | None:
        # With a centre, no multiple of the sum holds the weight at 0.
        return self.term.dual_norm(g) if self.ridge.center is None else None

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return super().feature_scores(self.ridge._shifted(g))

    def on_features(self, features: Tensor) -> Regularizer | None:
        term, ridge = ask.restrict(self.term, features), ask.restrict(self.ridge, features)
        return Ridged(term, ridge) if term is not None and isinstance(ridge, Ridge) else None

    def finite_conjugate(self) -> bool:
        return not self._bare or ask.finite_conjugate(self.term)

    def strong_convexity(self) -> float:
        return ask.strong_convexity(self.term) + self.ridge.strong_convexity() if self.convex else 0

    def free_space(self, w: Tensor) -> FreeSpace:
        return super().free_space(w) if self._bare else self.ridge.free_space(w)

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        cone = super().free_cone(w)
        return cone if self._bare or cone is None else FreeSpace()

    def kink(self) -> Regularizer:
        return ask.kink(self.term)

    @property
    def _bare(self) -> bool:
        """Whether the ridge is 0, as a learnt one may have become."""
        return is_zero(self.ridge.strength)

    def _around(self, term: Regularizer) -> Regularizer:
        return Ridged(term, self.ridge) if ask.terms(term) else self.ridge
