"""The outputs' side of a softmax's curvature.

It is flat in one direction: the same change to the weights of all its classes. A model that charged
for that would hold back the penalty, which alone decides there.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmtl._numerics import eigh_psd, precise_dtype

# The share of the classes' confusion that is taken to be even, since a sample misses some.
EVEN = 0.1


class Classes:
    """Means over the outputs of each task that has several, along the last axis but one."""

    def __init__(self, widths: Sequence[int], like: Tensor) -> None:
        self._members: Tensor | None = None
        self._widest = max(widths)
        if self._widest > 1:
            width = torch.tensor(widths, device=like.device)
            task = torch.repeat_interleave(width, output_size=sum(widths))
            members = (task == (width > 1).nonzero()).to(like.dtype)
            self._members, self._shares = members, members / members.sum(1, keepdim=True)

    def turn(self, values: Tensor) -> Tensor:
        """From outputs to the axes along which the model is diagonal. Here they are the same."""
        return values

    def back(self, values: Tensor) -> Tensor:
        return values

    def means(self, values: Tensor) -> Tensor:
        """For each output its task's mean, or 0. It broadcasts to `values`."""
        if self._members is None:
            return values.new_zeros(())
        return self._spread(self._shares @ values)

    def centered(self, values: Tensor) -> Tensor:
        return values if self._members is None else values - self.means(values)

    def resolvable(self, diagonal: Tensor, shift: Tensor) -> Tensor:
        """The diagonal, raised where it alone holds the mean and would magnify rounding errors."""
        if self._members is None:
            return diagonal
        return diagonal.maximum(shift * torch.finfo(shift.dtype).eps ** 0.5)

    def resolvent(self, diagonal: Tensor, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of `diagonal + shift·centered`, by Sherman and Morrison's formula."""
        inverse = (diagonal + shift).reciprocal_()
        if self._members is None:
            return inverse.mul
        gain = shift / (self._shares @ (diagonal * inverse))

        def solve(right: Tensor) -> Tensor:
            plain = right * inverse
            return plain.addcmul_(self._spread(gain * (self._shares @ plain)), inverse)

        return solve

    def _spread(self, per_task: Tensor) -> Tensor:
        assert self._members is not None
        is_one_task = self._members.shape == (1, self._widest)
        return per_task if is_one_task else self._members.T @ per_task


class ClassAxes:
    """The axes of one softmax whose confusion Σ_i p_i·p_iᵀ is known, with the methods of `Classes`.

    Its curvature over the classes is the Laplacian of that matrix: stiff between classes that are
    confused with each other, and soft between groups of them. The first axis is the flat one.

    Attributes:
        totals: The curvature along each axis. The flat one gets an average.
    """

    def __init__(self, confusion: Tensor, totals: Tensor) -> None:
        """The confusion is scaled so that each class has about its own of `totals`."""
        dtype, totals = totals.dtype, totals.to(precise_dtype(totals.device))
        links = confusion.to(totals, copy=True).fill_diagonal_(0)
        gain = (totals / links.sum(1).maximum(EVEN * totals)).sqrt()
        links = (links * gain * gain[:, None]).lerp(totals * totals[:, None] / totals.sum(), EVEN)
        values, vectors = eigh_psd(links.sum(1).diag() - links)
        self._vectors = vectors.to(dtype)
        self._bends = (torch.arange(len(values), device=values.device) > 0).to(dtype)[:, None]
        values = torch.cat([totals.mean()[None], values[1:].maximum(EVEN * totals.amin() / 2)])
        self.totals = values.to(dtype)

    def turn(self, values: Tensor) -> Tensor:
        return self._vectors.T @ values

    def back(self, values: Tensor) -> Tensor:
        return self._vectors @ values

    def centered(self, values: Tensor) -> Tensor:
        return values * self._bends

    def resolvable(self, diagonal: Tensor, shift: Tensor) -> Tensor:
        flat = shift * torch.finfo(shift.dtype).eps ** 0.5
        return diagonal.maximum(flat * (1 - self._bends))

    def resolvent(self, diagonal: Tensor, shift: Tensor) -> Callable[[Tensor], Tensor]:
        return diagonal.addcmul(shift, self._bends).reciprocal_().mul
