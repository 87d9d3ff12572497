"""A head cut to a limit, by its scores on some rows and each task's say in them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._sharding import gather
from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import Limit
from torchmtl.solvers import DataTerm
from torchmtl.training._batch import Batch
from torchmtl.training._cuts import best_columns, best_directions
from torchmtl.training._options import Options

# A task counts in a cut by the share of its loss that the head explains, and at least by this.
LEAST_SAY = 0.05
ROWS_AT_ONCE = 4096


class Cut(NamedTuple):
    """A head on a few of the columns, or on a few directions `(r, in_features)`.

    Attributes:
        unexplained: The share of the rows' loss at W = 0 that the head left before the cut.
    """

    weight: Tensor
    bias: Tensor
    covariance: Tensor
    unexplained: float
    columns: Tensor | None = None
    directions: Tensor | None = None

    def features(self, x: Tensor) -> Tensor:
        if self.directions is None:
            return x[:, self.columns.to(x.device)]  # type: ignore[union-attr]
        wide = torch.promote_types(x.dtype, torch.float32)
        directions = self.directions.to(x.device, wide)
        return torch.cat([part.to(wide) @ directions.T for part in x.split(ROWS_AT_ONCE)])

    def widened(self, weight: Tensor, in_features: int) -> Tensor:
        if self.directions is not None:
            return weight @ self.directions
        assert self.columns is not None
        return weight.new_zeros(len(weight), in_features).index_copy(1, self.columns, weight)


def cut_head(head: MultiTaskLinear, rows: Batch, options: Options, limit: Limit) -> Cut:
    weight = on_host(gather(head.weight))
    bias = weight.new_zeros(len(weight)) if head.bias is None else on_host(gather(head.bias))
    live = torch.ones(head.in_features, dtype=torch.bool)
    if limit.of == "features":
        allowed = None if head.held is None else head.held.support
        live = weight.any(0) if allowed is None else weight.any(0) | allowed.cpu()
        live = live if int(live.sum()) >= limit.size else torch.ones_like(live)
    columns = live.nonzero()[:, 0]
    x, weight = rows.x if live.all() else rows.x[:, columns.to(rows.x.device)], weight[:, columns]

    term = options.term(head, rows, x, standardize=False)
    mean, covariance = _moments(x, _labelled(term, x), term.ranks, centred=head.bias is not None)
    if head.bias is not None:  # What all classes of a task share changes no probability.
        sizes = each_output(term, torch.tensor(term.widths))
        weight = weight - (sizes > 1)[:, None] * _task_sums(term, weight) / sizes[:, None]
    like, scores_at_mean = term.zeros(), bias + weight @ mean
    left = term.task_losses(weight.to(like), bias.to(like))
    gain = (term.task_losses(like, term.null_fit.bias) - left).clamp_min(0)
    say = _say(term, weight, covariance, (gain / (gain + left.abs())).nan_to_num(0))
    explained = (gain.sum() / term.null_fit.scale).nan_to_num(0).clamp_max(1)
    unexplained = 1 - float(term.ranks.first(explained))
    if limit.of == "features":
        kept, weight = best_columns(weight, covariance, say, limit.size)
        kept = _as_on_first_rank(kept, term)
        bias = scores_at_mean - weight @ mean[kept]
        return Cut(weight, bias, covariance[kept][:, kept], unexplained, columns=columns[kept])
    directions, weight = best_directions(weight, covariance, say, min(limit.size, *weight.shape))
    bias = scores_at_mean - weight @ (directions @ mean)
    covariance = directions @ covariance @ directions.T
    return Cut(weight, bias, covariance, unexplained, directions=directions)


def _moments(x: Tensor, weights: Tensor, ranks: Ranks, centred: bool) -> tuple[Tensor, Tensor]:
    """The features' weighted mean and covariance over all ranks; without a bias, about 0."""
    weights = weights / ranks.sum(weights.sum())
    parts = list(zip(x.split(ROWS_AT_ONCE), weights.split(ROWS_AT_ONCE), strict=True))
    mean = weights.new_zeros(x.shape[1])
    if centred:
        mean = ranks.sum(sum((own @ part.to(own) for part, own in parts), mean))
    covariance = weights.new_zeros(len(mean), len(mean))
    for part, own in parts:
        scaled = (part.to(own) - mean) * own.sqrt()[:, None]
        covariance.addmm_(scaled.T, scaled)
    return on_host(mean), on_host(ranks.sum(covariance))


def _labelled(term: DataTerm, x: Tensor) -> Tensor:
    """Each row's weight, which is 0 for a row without a label, such as a padding token's."""
    dataset = term.dataset
    weights = (~dataset.counted_targets().isnan()).reshape(len(x), -1).to(dataset.dtype)
    if dataset.sample_weight is not None:
        weights = weights * dataset.sample_weight.reshape(len(x), -1).to(weights)
    return weights.amax(1).to(x.device)


def _say(term: DataTerm, weight: Tensor, covariance: Tensor, explained: Tensor) -> Tensor:
    """How much each output counts in a cut, from the share of its loss that each task has shed.

    A task is measured by the variance of its own scores. By the loss, a regression would lose its
    features to a classifier, whose scores grow for as long as it trains.
    """
    explained = explained.clamp_min(LEAST_SAY)
    emphasis = term.task_weights.maximum(term.task_weights.amax() * 1e-6)
    variance = _task_sums(term, (weight @ covariance * weight).sum(1))
    return each_output(term, explained * emphasis) / torch.where(variance > 0, variance, 1)


def _as_on_first_rank(values: Tensor, term: DataTerm) -> Tensor:
    return term.ranks.first(values.to(term.task_weights.device)).cpu()


def each_output(term: DataTerm, of_each_task: Tensor) -> Tensor:
    return on_host(of_each_task).repeat_interleave(torch.tensor(term.widths))


def _task_sums(term: DataTerm, of_each_output: Tensor) -> Tensor:
    """For each output, the sum over the outputs of its task."""
    task = torch.arange(len(term.widths)).repeat_interleave(torch.tensor(term.widths))
    return torch.zeros_like(of_each_output).index_add(0, task, of_each_output)[task]


def on_host(tensor: Tensor) -> Tensor:
    """A cut is small, and needs float64 and factorisations, which not every device has."""
    return tensor.detach().cpu().double()
