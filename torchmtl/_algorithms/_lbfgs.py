"""Limited-memory BFGS from a given initial Hessian, which `torch.optim.LBFGS` does not take."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms._line_search import backtrack
from torchmtl._algorithms._partition import Partition

Operator = Callable[[Tensor], Tensor]


class Secants:
    """The last few steps with the gradient's change along each: BFGS updates of a Hessian B₀.

    Attributes:
        pairs: Each step and change, oldest first, scaled so that their inner product is 1.
    """

    def __init__(self, capacity: int = 10) -> None:
        self.pairs: deque[tuple[Tensor, ...]] = deque(maxlen=capacity)

    def add(self, step: Tensor, change: Tensor, product: float) -> None:
        """`product` is their inner product, which must be positive."""
        self.pairs.append((step * product**-0.5, change * product**-0.5))

    def solve(self, vector: Tensor, inverse: Operator) -> Tensor:
        """B⁻¹·vector by the two-loop recursion, where `inverse` multiplies by B₀⁻¹."""
        shares = []
        for step, change in reversed(self.pairs):
            shares.append(step.dot(vector))
            vector = vector - shares[-1] * change
        vector = inverse(vector)
        for step, change in self.pairs:
            vector = vector + (shares.pop() - change.dot(vector)) * step
        return vector

    def resolvent(
        self, diagonal: Tensor, shift: Tensor, inverse: Operator, blocks: Partition
    ) -> Operator:
        """(B + shift)⁻¹, where B₀·step = diagonal·step and `inverse` multiplies by (B₀ + shift)⁻¹.

        Each block has updates of its own (Griewank and Toint, "Partitioned variable metric updates
        for large structured optimization problems"), and skips a pair that is 0 on it. The updates
        have low rank (Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and
        their use in limited memory methods"), so Woodbury's identity applies.
        """
        if not (count := len(self.pairs)):
            return inverse
        known = torch.stack([pair[side] for side in (0, 1) for pair in self.pairs])
        steps, changes = blocks.pieces(known).split(count, 1)
        products, shifted = steps @ changes.mT, blocks.pieces(known[:count] * shift)
        known[:count].mul_(diagonal)
        solved = blocks.pieces(inverse(known))

        # Uᵀ·inverse·U for U = [diagonal·steps, changes], less the compact form's middle matrix.
        across = solved @ changes.mT
        across[:, :count].sub_(products.tril_(-1))
        corner = products.baddbmm_(solved[:, :count], shifted.mT, beta=0, alpha=-1)
        left = torch.cat([corner, across[:, :count].mT], 1)
        middle = blocks.sums(torch.cat([left, across], 2))
        of_steps, of_changes = middle.diagonal(dim1=1, dim2=2).split(count, 1)
        of_steps.sub_(torch.finfo(middle.dtype).eps ** 2)  # A skipped pair has only zeros there.
        of_changes.add_(1)
        # Rounding may make it singular, and then the block's updates are left out.
        mixing = torch.linalg.inv_ex(middle).inverse.nan_to_num_(0, 0, 0) @ solved

        def solve(right: Tensor) -> Tensor:
            shares, result = blocks.sums(blocks.pieces(right[None]) @ mixing.mT), inverse(right)
            blocks.pieces(result[None]).baddbmm_(shares, solved, alpha=-1)
            return result

        return solve


class Sample(NamedTuple):
    """A function at one point, which is a vector."""

    x: Tensor
    value: float
    gradient: Tensor


def lbfgs(
    evaluate: Callable[[Tensor], Sample],
    inverse: Operator,
    here: Sample,
    read: Callable[[Tensor], float],
) -> Iterator[tuple[Sample, float]]:
    """Yield each point with the decrease that the quadratic model predicts from it.

    The points end where the line search fails.

    Args:
        evaluate: The function.
        inverse: Multiplies by the inverse of the initial Hessian.
        here: The first point.
        read: Makes a number of a scalar, the same on all ranks.
    """
    secants, scale = Secants(), 1.0

    def along(length: float) -> tuple[Sample, float]:
        sample = evaluate(here.x - length * direction)
        return sample, sample.value

    def scaled_inverse(vector: Tensor) -> Tensor:
        return scale * inverse(vector)

    while True:
        direction = secants.solve(here.gradient, scaled_inverse)
        decrease = read(here.gradient.dot(direction))
        yield here, decrease / 2
        if (found := backtrack(along, here.value, -decrease, shrink=1 / 3, trials=25)) is None:
            return
        there = found[0]
        step, change = there.x - here.x, there.gradient - here.gradient
        # A pair with negative curvature would spoil the model, and shows that steps may be longer.
        if (curvature := read(step.dot(change))) > 0:
            secants.add(step, change, curvature)
            scale = curvature / read(change.dot(inverse(change)))
        else:
            scale *= 2
        here = there
