"""The ridge, alone and on top of another term."""

from typing import Any

import torch
from torch import Tensor

from torchmtl._frames import by_position
from torchmtl.prox import Amount, EntryProx
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasFreeSpace
from torchmtl.regularizers._arguments import as_scalar, cast, per_strength, read_numbers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Weighted
from torchmtl.regularizers._combination import Joined
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import BlockNorm, Norm


class Quadratic(Weighted, Separable, HasBounds):
    """The same quadratic form on every column. It is smooth, and has a finite conjugate."""

    _precedence = 0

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

    def __init__(self, strength: Any, center: Any = None) -> None:
        strength = read_numbers(by_position(self, strength), "strength", axes=2, infinite=True)
        if center is not None:
            center = read_numbers(by_position(self, center), "center", axes=2, signed=True)
        self._set_strength(as_scalar(strength))
        self._set(center=None if center is None else as_scalar(center))
        infinite = _on_host(strength).isinf()
        if self._excludes and center is not None and (infinite * _on_host(center)).any():
            raise ValueError("An infinite strength holds a weight at 0, so center must be 0 there.")

    def arguments(self) -> dict[str, Any]:
        given = {"strength": self.strength, "center": self.center}
        return {name: value for name, value in given.items() if value is not None}

    def check_shape(self, w: Tensor) -> None:
        for name, value in (("strength", self.strength), ("center", self.center)):
            shape = tuple(getattr(value, "shape", ()))
            sizes = zip(shape[::-1], w.shape[::-1], strict=False)
            if any(own not in (1, size) for own, size in sizes):
                raise ValueError(
                    f"{name} has shape {shape}, but the weight has {len(w)} rows and {w.shape[1]} "
                    "features; give a single number, one for each feature, or a matrix like it."
                )

    def _shifted(self, g: Tensor, step: Amount = 1.0) -> Tensor:
        """g plus `step` times the negative gradient at W = 0."""
        return g if self.center is None else g + step * self._strength(g) * cast(self.center, g)

    def _value(self, w: Tensor) -> Tensor:
        squares = (w if self.center is None else w - cast(self.center, w)).square()
        if isinstance(self.strength, Tensor):
            return (squares * self._strength(w)).sum() / 2
        return squares.sum() * (self.strength / 2)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        shrunk = self._shifted(w, step) / (1 + step * self._strength(w))
        return shrunk * ~self._excluded(w) if self._excludes else shrunk

    def _ridge_form(self) -> tuple[Amount, Amount | None] | None:
        return None if self._excludes else (self.strength, self.center)

    def entry_prox(self) -> EntryProx:
        return lambda linear, metric: self._shifted(linear) / (metric + self.strength)

    def conjugate(self, g: Tensor) -> Tensor:
        x = self._read(g)
        value = per_strength(x.square(), 2 * self.strength)
        if self.center is not None:
            value = value + x * cast(self.center, x)
        return value.sum().to(g.dtype)

    def strong_convexity(self) -> float:
        strength = self.strength
        return float(strength.detach().amin()) if isinstance(strength, Tensor) else strength

    def free_space(self, w: Tensor) -> FreeSpace:
        if not getattr(self.strength, "ndim", 0):
            return FreeSpace()
        if not (free := torch.zeros_like(w) == self._strength(w)).any():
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
        # Two centres would add a constant.
        plain = isinstance(other, Ridge) and self.center is None and other.center is None
        return super().plus(other) if plain else None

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
        if not (isinstance(term, BlockNorm) and term._blocks == "features"):
            return False
        own = _on_host(term.strength)
        return own.shape == strength.shape and not own[strength == 0].any()


def _on_host(value: Amount) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()


class Ridged(Joined):
    """Any term plus a ridge, which only rescales the point and the step of the term's prox."""

    _fields = ("term", "ridge")
    _terms: tuple[Ridge, Regularizer]

    def __init__(self, term: Regularizer, ridge: Ridge) -> None:
        self._set_terms(ridge, term)

    @property
    def ridge(self) -> Ridge:
        return self._terms[0]

    def for_solving(self, w: Tensor) -> Regularizer:
        # A learnt strength may have become 0.
        ridge, term = (ask.for_solving(each, w) for each in self._terms)
        return self._with_terms([ridge, term]) if ask.terms(ridge) else term

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        damping = 1 + step * cast(self.ridge.strength, w)
        return self.term.prox(self.ridge._shifted(w, step) / damping, step / damping)

    def _for_term(self, g: Tensor) -> Tensor:
        return self.ridge._shifted(g)

    def entry_prox(self) -> EntryProx | None:
        if (bare := ask.entry_prox(self.term)) is None:
            return None
        return lambda linear, metric: bare(self._for_term(linear), metric + self.ridge.strength)

    def column_norms(self) -> tuple[Amount, Amount] | None:
        bare = ask.column_norms(self.term) if self.ridge.center is None else None
        return None if bare is None else (bare[0], bare[1] + self.ridge.strength)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if isinstance(self.term, Norm) and self.ridge.center is None:
            return self.ridge.conjugate(self.term.prox(g, 1.0))
        if not self.convex:
            return None
        step = per_strength(g.new_ones(()), self.ridge.strength)
        best = self.term.prox(self._for_term(g) * step, step)
        value = self(best)
        # If rounding has put the maximiser outside a constraint, nothing is known.
        return torch.where(value.isinf(), torch.inf, (g * best).sum() - value)

    def dual_norm(self, g: Tensor) -> Tensor | None:
        # With a centre, no multiple of the sum holds the weight at 0.
        return self.term.dual_norm(g) if self.ridge.center is None else None

    def kink(self) -> Regularizer:
        return ask.kink(self.term)
