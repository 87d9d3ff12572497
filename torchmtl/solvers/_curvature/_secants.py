"""What the last steps have shown of the true Hessian, as BFGS updates of a diagonal one.

In compact form (Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use
in limited memory methods") they have low rank, so Woodbury's identity inverts any shift of them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype

Transform = Callable[[Tensor], Tensor]


class Secants:
    """The last few steps, each with the change of the gradient along it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._pairs: list[tuple[Tensor, Tensor]] = []

    def add(self, step: Tensor, change: Tensor, product: float) -> None:
        """`product` is their inner product, which must be positive."""
        unit = product**-0.5
        self._pairs = [*self._pairs, (step * unit, change * unit)][-self._capacity :]

    def clear(self) -> None:
        self._pairs = []

    def transform(self, steps: Transform, gradients: Transform) -> None:
        """Change the coordinates."""
        self._pairs = [(steps(step), gradients(change)) for step, change in self._pairs]

    def lipschitz(self, diagonal: Tensor, share: float) -> Tensor:
        """A share of the factor by which the last step found the diagonal too small."""
        if not self._pairs:
            return diagonal.new_ones(())
        _, change = self._pairs[-1]
        return share * (change.square() / diagonal).sum()

    def resolvent(self, diagonal: Tensor, shift: Transform, inverse: Transform) -> Transform:
        """The inverse of the updated diagonal plus a shift, from that without the updates."""
        if not self._pairs:
            return inverse
        count = len(self._pairs)
        known = torch.stack([pair[side] for side in (0, 1) for pair in self._pairs])
        steps, changes = known[:count], known[count:].flatten(1)
        products, shifted = steps.flatten(1) @ changes.T, shift(steps).flatten(1)
        steps.mul_(diagonal)
        solved = inverse(known).flatten(1)

        # The compact form's middle matrix, less Uᵀ·inverse·U for U = [diagonal·steps, changes].
        across = solved @ changes.T
        corner = products.tril(-1) - across[:count]
        upper = torch.cat([solved[:count] @ shifted.T, corner], 1)
        lower = torch.cat([corner.T, -products.diag().diag() - across[count:]], 1)
        middle = torch.cat([upper, lower]).to(precise_dtype(known.device))
        # Steps that depend on each other make it singular, and then the diagonal is left alone.
        mixing = torch.linalg.inv_ex(middle).inverse.to(known.dtype)
        mixing = torch.where(mixing.isfinite().all(), mixing, 0)

        def solve(right: Tensor) -> Tensor:
            shares = mixing @ (solved @ right.flatten())
            return inverse(right).add_((shares @ solved).view_as(right))

        return solve
