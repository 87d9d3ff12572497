"""Norms, and those among them that add up the sizes of blocks of the weight."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmtl._frames import by_position
from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import per_strength, read_numbers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Term, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._nesting import Nesting, Nests

MAX_NEWTON_STEPS = 100


class Norm(Term):
    """A norm, apart from its free space. Its conjugate is 0 on the dual ball."""

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())


class BlockNorm(Weighted, Separable, Norm, HasFreeSpace, Nests):
    """`Σ_b strength_b·size(block b)`. The blocks are the columns, unless a subclass has others."""

    _precedence = 4

    def __init__(self, strength: float | Sequence[float] | Tensor) -> None:
        self._set_strength(read_numbers(by_position(self, strength), "strength"))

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
        """For each feature, the entry of its block."""
        return per_block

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


def silencing_step(norm: Regularizer, g: Tensor, newton: Callable[[Tensor], Tensor]) -> Tensor:
    """The dual norm: the least step at which the prox of `g` is 0, from above, exact to rounding.

    The length of that prox is convex in the step, so Newton's method climbs to its root. `newton`
    gives its step from the prox: the squared length over the norm, for all or for each column.
    """
    x = g.detach()
    x = x - unresisted(ask.free_space(norm, x), ask.free_cone(norm, x), x)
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


def unresisted(free: FreeSpace, cone: FreeSpace | None, g: Tensor) -> Tensor:
    """The part of a pull that no multiple of a regularizer with these free directions resists."""
    if cone is None or not cone.blocks:
        return free.project(g)
    along = free.project(g)
    return along + cone.project(g - along).clamp_min(0)


def cone_conjugate(cone: FreeSpace, g: Tensor) -> Tensor:
    """Infinity if `g` pulls upward along these directions by more than rounding, and else 0."""
    rounding = 1e3 * torch.finfo(g.dtype).eps * g.abs().amax(0)
    return torch.where((cone.project(g) > rounding).any(), torch.inf, g.new_zeros(()))
