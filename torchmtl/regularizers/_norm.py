"""Norms, those among them that add up the sizes of blocks of the weight, and how they nest."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from enum import Flag, auto
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._frames import by_position
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import per_strength, read_numbers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Term, Weighted
from torchmtl.regularizers._free_space import FreeSpace


class Pattern(Flag):
    """Something about a weight that a prox may keep. Zeros and ties may always be added."""

    SIGNS = auto()
    # Which of two entries of a column is the larger.
    ORDER = auto()
    # The direction of each column.
    COLUMNS = auto()
    # More than any prox keeps, so that the term can only come last.
    ALL = auto()
    NOTHING = 0
    # What a prox keeps that only scales the columns.
    UP_TO_SCALE = SIGNS | ORDER | COLUMNS


class Nesting(NamedTuple):
    """A term's place in a sum whose prox is that of each term in turn.

    That holds where no later prox takes a subgradient away from an earlier term (Yu, "On
    decomposing the proximal map").

    Attributes:
        position: Terms on finer blocks come first, and the sum holds one term of each position.
        needs: What its subgradient depends on.
        keeps: What its prox leaves alone.
    """

    position: int
    needs: Pattern
    keeps: Pattern


class Nests(metaclass=ABCMeta):
    """A convex, positively homogeneous term that may have a place in such a sum."""

    def nesting(self) -> Nesting | None:
        return None

    @abstractmethod
    def column_values(self, w: Tensor) -> Tensor | None:
        """What each column costs, if the term is a sum over the columns."""


class Norm(Term):
    """A norm, apart from its null space. Its conjugate is 0 on the dual ball."""

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())


class BlockNorm(Weighted, Separable, Norm, HasFreeSpace, Nests):
    """`Σ_b strength_b·size(block b)`. The blocks are the columns, unless a subclass has others."""

    _precedence = 4
    _blocks = "features"

    def __init__(self, strength: float | Sequence[float] | Tensor) -> None:
        self._set_strength(read_numbers(by_position(self, strength), "strength", infinite=True))

    @abstractmethod
    def _sizes(self, w: Tensor) -> Tensor:
        """The norm of each block."""

    def _dual_sizes(self, g: Tensor) -> Tensor:
        """The dual norm of each block. The Euclidean norm is its own dual."""
        return self._sizes(g)

    def _count_blocks(self, w: Tensor) -> int:
        return w.shape[1]

    def _value(self, w: Tensor) -> Tensor:
        return (self._sizes(w) * self._strength(w)).sum()

    def column_values(self, w: Tensor) -> Tensor | None:
        return self._sizes(w) * self._strength(w) if self._blocks == "features" else None

    def dual_norm(self, g: Tensor) -> Tensor:
        return per_strength(self._dual_sizes(self._read(g)), self.strength).amax().to(g.dtype)

    def check_shape(self, w: Tensor) -> None:
        shape, count = getattr(self.strength, "shape", ()), self._count_blocks(w)
        if shape and shape[0] != count:
            raise ValueError(
                f"strength has {shape[0]} values, but the weight has {count} {self._blocks}; give "
                "one for each, or a single number."
            )

    def _unpenalised(self, w: Tensor) -> Tensor:
        """A mask of the blocks whose strength is 0."""
        return w.new_zeros(self._count_blocks(w)) == self._strength(w)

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
