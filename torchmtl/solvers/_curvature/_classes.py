"""The one direction in which a softmax is flat: the same change to the weights of all its classes.

A model that charged for it would hold back the penalty, which alone decides there.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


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
