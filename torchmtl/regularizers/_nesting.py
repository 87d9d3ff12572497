"""When the prox of a sum is that of each term in turn.

It is where no later prox takes a subgradient away from an earlier term (Yu, "On decomposing the
proximal map"). So each term says what its subgradient depends on, and what its prox leaves alone.
"""

from abc import ABCMeta, abstractmethod
from enum import Flag, auto
from typing import NamedTuple

from torch import Tensor


class Pattern(Flag):
    """Something about a weight that a prox may keep. Zeros and ties may always be added."""

    NOTHING = 0
    SIGNS = auto()
    # Which of two entries of a column is the larger.
    ORDER = auto()
    # The direction of each column.
    COLUMNS = auto()
    # More than any prox keeps, so that the term can only come last.
    ALL = auto()


class Nesting(NamedTuple):
    """A term's place in such a chain.

    Attributes:
        level: Finer terms come first, and a chain holds one term of each level.
        needs: What its subgradient depends on.
        keeps: What its prox leaves alone.
    """

    level: int
    needs: Pattern
    keeps: Pattern


SCALES_COLUMNS = Pattern.SIGNS | Pattern.ORDER | Pattern.COLUMNS


class Nests(metaclass=ABCMeta):
    """A convex, positively homogeneous term that can be a link of such a chain."""

    @abstractmethod
    def nesting(self) -> Nesting | None:
        """Its place, or None if it has none."""

    @abstractmethod
    def column_values(self, w: Tensor) -> Tensor | None:
        """What each column costs, if the term is a sum over the columns."""


class IgnoresSigns:
    """A term that is no such link, but only sees the sizes of the entries, and grows with them.

    Its prox may follow that of `NonNegative`.
    """
