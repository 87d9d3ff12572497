"""A solve under a limit on the features or the rank: a cut, then a convex problem on what is left.

The cut goes by the head that training has made, which has seen more rows than any sample holds.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl._sharding import gather
from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import Limit, Regularizer, Ridge, Sum, ask
from torchmtl.solvers import DataTerm, Solution, run
from torchmtl.training._batch import Batch
from torchmtl.training._cuts import best_columns, best_directions, spread
from torchmtl.training._options import Options

# Features that training has made often separate the training rows, so a limit alone gets a ridge.
# In the last solve it is a prior under which a score has this variance.
SCORE_VARIANCE = 10.0
# Before that, the prior's variance is this multiple of the weights' mean square. Weights far above
# the scale that training has reached would turn the backbone's next small steps into large ones.
GROWTH = 3.0
# A task counts in a cut by the share of its loss that the head explains, and at least by this.
LEAST_SAY = 0.05
ROWS_AT_ONCE = 4096


class Cut(NamedTuple):
    """A head on a few of the columns, or on a few directions `(r, in_features)`."""

    weight: Tensor
    bias: Tensor
    covariance: Tensor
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


def limit_to_cut(regularizer: Regularizer | None) -> Limit | None:
    """The limit that a cut can meet, if the other terms keep their meaning on what is left."""
    for limit in ask.limits(regularizer) if regularizer is not None else ():
        assert regularizer is not None
        rest = ask.with_limit(regularizer, limit, None)
        if ask.parts(regularizer) or limit.size == 0:
            return None
        if limit.of == "rank" and all(type(term) is Ridge for term in ask.terms(rest)):
            return limit
        if limit.of == "features" and _on_columns(rest, torch.arange(1)) is not None:
            return limit
    return None


def solve_within(
    head: MultiTaskLinear,
    rows: Batch,
    options: Options,
    regularizer: Regularizer,
    limit: Limit,
    *,
    last: bool,
    trust: float,
    method: dict[str, Any],
) -> tuple[Solution, Tensor | None]:
    """The solution under a regularizer that has this limit, and the features that it may use.

    The result lies the share `trust` of the way from the cut head to the one solved on the rows.
    """
    with solving(rows.x.device):
        cut = _cut(head, rows, options, limit)
        features, scale = cut.features(rows.x), torch.ones_like(cut.weight[0])
        rest: Any = ask.with_limit(regularizer, limit, None)
        alone = not ask.terms(rest)
        if cut.columns is not None:
            rest = _on_columns(rest, cut.columns)
        if alone and last:
            scale = spread(cut.covariance)
            wide = torch.promote_types(features.dtype, torch.float32)
            features = features / scale.to(features.device, wide)
        term = options.term(head, rows, features, **({"standardize": False} if alone else {}))
        if alone:
            prior = SCORE_VARIANCE / len(scale) if last else _present_scale(cut.weight)
            rest = Ridge(_weight_of_a_label(term) / prior)
        start = as_start(term, cut.weight * scale, cut.bias)
        found = run(term, rest, init=start, must_step=True, **method)

        weight, bias = _on_host(found.weight) / scale, _on_host(found.bias)
        if not last:  # A task that the sample missed keeps what it has learnt.
            share = (trust if alone else 1.0) * _each_output(term, term.task_weights > 0)
            weight, bias = cut.weight.lerp(weight, share[:, None]), cut.bias.lerp(bias, share)
        weight = cut.widened(weight, head.in_features).to(found.weight)
        solution = replace(
            found,
            weight=term.ranks.first(weight),
            bias=term.ranks.first(bias.to(found.bias)),
            objective=found.objective - (float(rest(found.weight)) if alone else 0),
            gap=None,  # It would speak for the chosen features alone.
            regularizer=regularizer,
            feature_scale=None,
            _shares=None,
        )
        if cut.columns is None:
            return solution, None
        return solution, cut.widened(torch.ones_like(cut.weight[:1]), head.in_features)[0] > 0


def as_start(
    term: DataTerm, weight: Tensor, bias: Tensor | None, parts: Mapping[str, Tensor] | None = None
) -> Solution:
    """A head's values as `init`. A bare weight would start without its bias and its parts."""
    like = term.zeros()
    return Solution(
        weight=gather(weight.detach()).to(like),
        bias=like[:, 0] if bias is None else gather(bias.detach()).to(like),
        parts={name: gather(part.detach()).to(like) for name, part in (parts or {}).items()},
        objective=math.nan,
        gap=None,
        converged=False,
        n_iter=0,
        method="training",
        history=(),
        regularizer=None,
        task_names=None,
        feature_names=None,
        widths=term.widths,
    )


def _cut(head: MultiTaskLinear, rows: Batch, options: Options, limit: Limit) -> Cut:
    weight = _on_host(gather(head.weight))
    bias = weight.new_zeros(len(weight)) if head.bias is None else _on_host(gather(head.bias))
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
        sizes = _each_output(term, torch.tensor(term.widths))
        weight = weight - (sizes > 1)[:, None] * _task_sums(term, weight) / sizes[:, None]
    say, scores_at_mean = _say(term, weight, bias, covariance), bias + weight @ mean
    if limit.of == "features":
        kept, weight = best_columns(weight, covariance, say, limit.size)
        kept = _as_on_first_rank(kept, term)
        bias = scores_at_mean - weight @ mean[kept]
        return Cut(weight, bias, covariance[kept][:, kept], columns=columns[kept])
    directions, weight = best_directions(weight, covariance, say, min(limit.size, *weight.shape))
    bias = scores_at_mean - weight @ (directions @ mean)
    return Cut(weight, bias, directions @ covariance @ directions.T, directions=directions)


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
    return _on_host(mean), _on_host(ranks.sum(covariance))


def _labelled(term: DataTerm, x: Tensor) -> Tensor:
    """Each row's weight, which is 0 for a row without a label, such as a padding token's."""
    dataset = term.dataset
    weights = (~dataset.counted_targets().isnan()).reshape(len(x), -1).to(dataset.dtype)
    if dataset.sample_weight is not None:
        weights = weights * dataset.sample_weight.reshape(len(x), -1).to(weights)
    return weights.amax(1).to(x.device)


def _say(term: DataTerm, weight: Tensor, bias: Tensor, covariance: Tensor) -> Tensor:
    """How much each output counts in a cut.

    A task is measured by the variance of its own scores. By the loss, a regression would lose its
    features to a classifier, whose scores grow for as long as it trains.
    """
    like = term.zeros()
    left = term.task_losses(weight.to(like), bias.to(like))
    gain = (term.task_losses(like, term.null_fit.bias) - left).clamp_min(0)
    explained = (gain / (gain + left.abs())).nan_to_num(0).clamp_min(LEAST_SAY)
    emphasis = term.task_weights.maximum(term.task_weights.amax() * 1e-6)
    variance = _task_sums(term, (weight @ covariance * weight).sum(1))
    return _each_output(term, explained * emphasis) / torch.where(variance > 0, variance, 1)


def _present_scale(weight: Tensor) -> float:
    """The prior variance of a weight. `nn.Linear` starts with 1/(3·features)."""
    return GROWTH * max(float(weight.square().mean()), 1 / (3 * weight.shape[1]))


def _weight_of_a_label(term: DataTerm) -> float:
    return float(term.task_weights.sum() / term.label_counts.sum())


def _on_columns(regularizer: Regularizer, columns: Tensor) -> Regularizer | None:
    terms = [ask.restrict(term, columns) for term in ask.terms(regularizer)]
    found = [term for term in terms if term is not None]
    return Sum(found) if len(found) == len(terms) else None


def _as_on_first_rank(values: Tensor, term: DataTerm) -> Tensor:
    return term.ranks.first(values.to(term.task_weights.device)).cpu()


def _each_output(term: DataTerm, of_each_task: Tensor) -> Tensor:
    return _on_host(of_each_task).repeat_interleave(torch.tensor(term.widths))


def _task_sums(term: DataTerm, of_each_output: Tensor) -> Tensor:
    """For each output, the sum over the outputs of its task."""
    task = torch.arange(len(term.widths)).repeat_interleave(torch.tensor(term.widths))
    return torch.zeros_like(of_each_output).index_add(0, task, of_each_output)[task]


def _on_host(tensor: Tensor) -> Tensor:
    """A cut is small, and needs float64 and factorisations, which not every device has."""
    return tensor.detach().cpu().double()
