"""Norms, and those among them that add up the sizes of blocks of the weight."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl._frames import by_position
from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount, widen
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import cast, is_zero, per_strength, read_numbers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Term, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._nesting import Nesting, Nests

MAX_NEWTON_STEPS = 100


class Norm(Term):
    """A norm, apart from its null space. Its conjugate is 0 on the dual ball."""

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())


class GroupNorm(Weighted, Separable, Norm, HasFreeSpace, Nests):
    """A norm with a strength for each group of entries. An infinite one holds its group at 0."""

    # Known from the start, so that a training step never has to look into a tensor.
    _excludes: bool = False

    @abstractmethod
    def _excluded(self, w: Tensor) -> Tensor:
        """A mask of the entries of `w` that are held at 0."""

    def _set_strength(self, strength: Amount) -> None:
        super()._set_strength(strength)
        self._set(_excludes=isinstance(strength, Tensor) and bool(strength.isinf().any()))

    def _strength(self, like: Tensor) -> Any:
        # A huge strength has the same prox, and its products with 0 are not NaN.
        strength: Any = cast(self.strength, like)
        return (
            strength.clamp_max(torch.finfo(like.dtype).max ** 0.45) if self._excludes else strength
        )

    def __call__(self, w: Tensor) -> Tensor:
        value = super().__call__(w)
        return (
            value.masked_fill((w * self._excluded(w)).any(), torch.inf) if self._excludes else value
        )

    def make_feasible(self, w: Tensor) -> Tensor:
        return w * ~self._excluded(w) if self._excludes else w

    def times(self, factor: Amount) -> Regularizer:
        if not self._excludes:
            return super().times(factor)
        return self._replace(
            strength=scaled_strengths(self.strength, factor),
            _excludes=not is_zero(factor),
            _all_zero=is_zero(factor),
        )

    def plus(self, other: Regularizer) -> Regularizer | None:
        if isinstance(both := super().plus(other), GroupNorm) and isinstance(other, GroupNorm):
            both._set(_excludes=self._excludes or other._excludes)
        return both


def scaled_strengths(strength: Amount, factor: Amount) -> Amount:
    """The product. Infinity stays, unless the factor is the plain number 0."""
    if not isinstance(strength, Tensor):
        return strength * factor
    strength = placed(strength, factor) if isinstance(factor, Tensor) else strength
    product = strength.masked_fill(infinite := strength.isinf(), 0) * factor
    return product if is_zero(factor) else product.masked_fill(infinite, torch.inf)


class BlockNorm(GroupNorm):
    """`Σ_b strength_b·size(block b)`. The blocks are the columns, unless a subclass has others."""

    _precedence = 4

    def __init__(self, strength: float | Sequence[float] | Tensor) -> None:
        self._set_strength(read_numbers(by_position(self, strength), "strength", infinite=True))

    @abstractmethod
    def _sizes(self, w: Tensor) -> Tensor:
        """The norm of each block."""

    @abstractmethod
    def _dual_sizes(self, g: Tensor) -> Tensor:
        """The dual norm of each block."""

    def nesting(self) -> Nesting | None:
        return None

    def _count_blocks(self, w: Tensor) -> tuple[int, str]:
        """The number of blocks, and their name."""
        return w.shape[1], "features"

    def _spread(self, per_block: Tensor) -> Tensor:
        """The entry of each weight's block, in a shape that broadcasts to the weight."""
        return per_block

    def _excluded(self, w: Tensor) -> Tensor:
        assert isinstance(self.strength, Tensor)
        return self._spread(placed(self.strength, widen(w)).isinf())

    def _costs(self, w: Tensor) -> Tensor:
        return self._sizes(w) * self._strength(w)

    def _value(self, w: Tensor) -> Tensor:
        return self._costs(w).sum()

    def column_values(self, w: Tensor) -> Tensor | None:
        return self._costs(w) if self._count_blocks(w)[1] == "features" else None

    def dual_norm(self, g: Tensor) -> Tensor:
        return per_strength(self._dual_sizes(self._read(g)), self.strength).amax().to(g.dtype)

    def check_shape(self, w: Tensor) -> None:
        if isinstance(self.strength, Tensor) and self.strength.ndim:
            count, blocks = self._count_blocks(w)
            if len(self.strength) != count:
                raise ValueError(
                    f"strength has {len(self.strength)} values, but the weight has {count} "
                    f"{blocks}; give one for each, or a single number."
                )

    def _unpenalised(self, w: Tensor) -> Tensor:
        """A mask of the blocks whose strength is 0."""
        return w.new_zeros(self._count_blocks(w)[0]) == self._strength(w)

    def free_space(self, w: Tensor) -> FreeSpace:
        if not isinstance(self.strength, Tensor):
            return FreeSpace()
        return FreeSpace.of(self._spread(self._unpenalised(w)))

    def feature_scores(self, g: Tensor) -> Tensor | None:
        scores = self._dual_sizes(g) / self._strength(g)
        if isinstance(self.strength, Tensor) or self._vanishes:
            scores = torch.where(self._unpenalised(g), torch.inf, scores)
        return self._spread(scores)

    def on_features(self, features: Tensor) -> Regularizer:
        if isinstance(self.strength, Tensor) and self.strength.ndim:
            return self._replace(strength=self.strength.to(features.device)[features])
        return self


def dual_norm_by_prox(norm: Regularizer, g: Tensor, newton: Callable[[Tensor], Tensor]) -> Tensor:
    """The dual norm: the least step at which the prox of `g` is 0, from above, exact to rounding.

    The length of that prox is convex in the step, so Newton's method climbs to its root. `newton`
    gives its step from the prox: the squared length over the norm, for all or for each column.
    """
    x = g.detach()
    x = x - unpenalised_part(ask.free_space(norm, x), ask.free_cone(norm, x), x)
    # At unit size, the square of what is left near the root cannot underflow.
    size = x.abs().amax()
    x = divide_or_zero(x, size)
    step, rise = x.new_zeros(()), newton(ask.make_feasible(norm, x)).amax()
    for _ in range(MAX_NEWTON_STEPS):
        step = (step + rise) * (1 + 4 * torch.finfo(x.dtype).eps)
        rise = newton(norm.prox(x, step)).amax()
        if not rise > 0:
            return step * size
    return (step + rise) * torch.inf


def unpenalised_part(free: FreeSpace, cone: FreeSpace | None, g: Tensor) -> Tensor:
    """The part of a negative gradient along the directions in which the penalty is constant."""
    if cone is None or not cone.blocks:
        return free.project(g)
    along = free.project(g)
    return along + cone.project(g - along).clamp_min(0)


def cone_conjugate(cone: FreeSpace, g: Tensor) -> Tensor:
    """Infinity if `g` is positive along these directions by more than rounding, and else 0."""
    rounding = 1e3 * torch.finfo(g.dtype).eps * g.abs().amax(0)
    return torch.where((cone.project(g) > rounding).any(), torch.inf, g.new_zeros(()))
