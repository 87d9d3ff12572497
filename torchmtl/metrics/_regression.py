"""Squared errors, relative to the size of each task's targets."""

from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, precise_dtype
from torchmtl.metrics._base import TaskMetric


class _RelativeError(TaskMetric):
    """Keeps each task's count, mean, squares about the mean, and squared error."""

    higher_is_better = False
    moments: Tensor

    def __init__(self, tasks: int | Iterable[Hashable], **options: Any) -> None:
        super().__init__(tasks, **options)
        zeros = torch.zeros(4, len(self.tasks), device=self.device)
        self.add_state("moments", zeros, dist_reduce_fx=_merge)

    def sync(self, *args: Any, **kwargs: Any) -> None:
        # The state widens with the first batch, which some rank may not have had.
        self.moments = self.moments.to(precise_dtype(self.moments.device))
        super().sync(*args, **kwargs)

    def _add(self, preds: Tensor, target: Tensor, task: Tensor, weights: Tensor) -> None:
        def total(values: Tensor) -> Tensor:
            return values.new_zeros(len(self.tasks)).index_add_(0, task, weights * values)

        count = total(torch.ones_like(target))
        mean = divide_or_zero(total(target), count)
        # A second pass removes the first one's rounding, so a constant task has no spread.
        mean += divide_or_zero(total(target - mean[task]), count)
        spread, error = total((target - mean[task]).square()), total((preds - target).square())
        batch = torch.stack([count, mean, spread, error])
        self.moments = _merge(torch.stack([self.moments.to(batch), batch]))

    def compute(self) -> Tensor:
        """The value over all batches so far."""
        count, _, _, error = self.moments
        scales = self._scales().expand_as(count)
        defined = ~scales.isnan()
        return (error / scales)[defined].sum() / count[defined].sum()

    def _per_task(self) -> Tensor:
        count, _, _, error = self.moments
        return error / count / self._scales()

    def _scales(self) -> Tensor:
        """What each task's mean squared error is divided by; NaN for a task that is left out."""
        raise NotImplementedError


class NMSE(_RelativeError):
    """The normalised mean squared error, Σ_t SSE_t / var(y_t) divided by the number of labels.

    Predicting each task's own mean scores 1. A task whose labels are all equal is left out; with
    no other task the value is NaN.

    Args:
        tasks: The number of tasks, or their names.
        pooled: Whether to divide the mean squared error by the variance of all labels instead.
        **options: `ignore_index`, `dim`, and those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import NMSE
        >>> target = torch.tensor([[0.0, 10.0], [2.0, 14.0], [torch.nan, torch.nan]])
        >>> float(NMSE(2)(torch.tensor([[1.0, 10.0], [1.0, 14.0], [5.0, 5.0]]), target))
        0.5
    """

    def __init__(
        self, tasks: int | Iterable[Hashable], *, pooled: bool = False, **options: Any
    ) -> None:
        super().__init__(tasks, **options)
        self.pooled = pooled

    def _scales(self) -> Tensor:
        count, mean, spread, _ = _merge(self.moments.T[..., None]) if self.pooled else self.moments
        rounding = count * (8 * torch.finfo(mean.dtype).eps * mean).square()
        return (spread / count).where(spread > rounding, torch.nan)


class AMSE(_RelativeError):
    """The averaged mean squared error, Σ_t SSE_t / mean(y_t²) divided by the number of labels.

    Predicting 0 scores 1. A task whose labels are all 0 is left out.

    Args:
        tasks: The number of tasks, or their names.
        **options: `ignore_index`, `dim`, and those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import AMSE
        >>> float(AMSE(2)(torch.tensor([1.0, 4.0]), torch.tensor([2.0, 4.0]), task=[0, 1]))
        0.125
    """

    def _scales(self) -> Tensor:
        count, mean, spread, _ = self.moments
        squares = spread / count + mean.square()
        return squares.where(squares > 0, torch.nan)


def _merge(moments: Tensor) -> Tensor:
    """The moments of a union from its parts', `(parts, 4, n_tasks)`. No large squares cancel."""
    counts, means, spreads, errors = moments.unbind(1)
    count = counts.sum(0)
    mean = (divide_or_zero(counts, count) * means).sum(0)
    spread = (spreads + counts * (means - mean).square()).sum(0)
    return torch.stack([count, mean, spread, errors.sum(0)])
