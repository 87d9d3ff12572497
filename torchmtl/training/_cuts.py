"""The head within a limit whose scores on some rows stay closest to the trained head's.

A cut minimises Σ_t c_t·(w_t − w'_t)ᵀ Σ (w_t − w'_t), where Σ is the covariance of the features and
c is each output's importance. The features that stay thus take over from those that go.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._sharding import gather, working_dtype
from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import MaxFeatures, ask
from torchmtl.solvers import DataTerm, cut_features
from torchmtl.training._batch import Batch
from torchmtl.training._options import Options

# A task counts in a cut by the share of its loss that the head explains, and at least by this.
LEAST_IMPORTANCE = 0.05
# A cut reads at most this many rows on each rank.
MOST_ROWS = 2**14


class CutHead(NamedTuple):
    """A head on some of the columns, or on orthonormal directions among those.

    Attributes:
        support: The entries that may be used, `(1, in_features)` if the outputs share them.
        spread: The standard deviations of the columns that stay.
        unexplained: The share of the rows' loss at W = 0 that the head left before the cut.
    """

    weight: Tensor
    bias: Tensor
    support: Tensor
    directions: Tensor | None
    spread: Tensor
    unexplained: float


def cut_head(
    head: MultiTaskLinear,
    rows: Batch,
    options: Options,
    budget: MaxFeatures | None,
    rank: int | None,
) -> CutHead:
    check_dense(rows.x, "The head")
    weight = on_host(gather(head.weight))
    bias = weight.new_zeros(len(weight)) if head.bias is None else on_host(gather(head.bias))
    term = options.term(head, rows, standardize=False)
    if head.bias is not None:  # What all classes of a task share changes no probability.
        sizes = each_output(term, torch.tensor(term.widths))[:, None]
        weight = weight - (sizes > 1) * _task_sums(term, weight) / sizes

    # Each task's loss at the head, and how far that lies below its loss at W = 0.
    like = term.zeros()
    left = term.task_losses(weight.to(like), bias.to(like))
    gain = (term.task_losses(like, term.null_fit.bias) - left).clamp_min(0)
    explained = (gain.sum() / term.null_fit.scale).nan_to_num(0).clamp_max(1)

    # The centred rows, scaled so that their Gram matrix over all ranks is Σ.
    stride = math.ceil(len(rows.x) / MOST_ROWS) or 1
    x = rows.x[::stride].to(working_dtype(rows.x))
    row_weights = stride * _row_weights(term)[::stride].to(x)
    row_weights, total = row_weights / term.ranks.sum(row_weights.sum()), term.ranks.sum
    mean = total(row_weights @ x) * (head.bias is not None)
    centred = (x - mean) * row_weights.sqrt()[:, None]

    # A task is measured by the variance of its own scores. By the loss, a regression would lose
    # its features to a classifier, whose scores grow for as long as it trains.
    variance = _task_sums(term, on_host(total((centred @ weight.to(x).T).square().sum(0))))
    emphasis = term.task_weights.maximum(term.task_weights.amax() * 1e-6)
    emphasis = emphasis * (gain / (gain + left.abs())).nan_to_num(0).clamp_min(LEAST_IMPORTANCE)
    importance = each_output(term, emphasis) / torch.where(variance > 0, variance, 1)

    new, support, directions = weight, torch.ones_like(weight[:1], dtype=torch.bool), None
    if budget is not None and any(limit.size < head.in_features for limit in ask.limits(budget)):
        held = None if head.held is None else head.held.support
        live = weight.any(0) | (held is not None and torch.atleast_2d(held).any(0).cpu())
        how = {"row_weights": row_weights, "importance": importance.to(x), "ranks": term.ranks}
        found = cut_columns(weight.to(x), x, budget, live, centred=head.bias is not None, **how)
        support, new = found[0].cpu(), on_host(found[1])
    if rank is not None:
        new, directions = _cut_rank(new, support[0], rank, importance, centred, term.ranks)
    spread = _spread(on_host(total(centred.square().sum(0)))[support.any(0)])
    bias = bias + (weight - new) @ on_host(mean)
    return CutHead(new, bias, support, directions, spread, 1 - float(term.ranks.first(explained)))


def check_dense(x: Tensor, receiver: str) -> None:
    if x.layout != torch.strided:
        raise TypeError(
            f"{receiver} got sparse inputs, but the schedule's cuts need dense ones. Call "
            "to_dense() on each batch. refit and head.fit take sparse features."
        )


def cut_columns(
    weight: Tensor, x: Tensor, budget: MaxFeatures, live: Tensor, **how: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """`cut_features` among the `live` columns: the support, the weight and the columns' mean."""
    live = live.to(x.device) | budget.kept_mask(x)
    if int(live.sum()) < (budget.k or 0) + len(budget.keep):
        live = torch.ones_like(live)
    columns = live.nonzero()[:, 0]
    x = x if live.all() else x[:, columns]
    cut = cut_features(weight[:, columns], x, budget.on_features(columns), **how)
    support, weight, mean = (
        own.new_zeros(*own.shape[:-1], len(live)).index_copy(-1, columns, own) for own in cut
    )
    return support, weight, mean


def _cut_rank(
    weight: Tensor, columns: Tensor, rank: int, importance: Tensor, centred: Tensor, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """Reduced-rank regression on the columns: the weight, and a basis of its rows."""

    def principal_axes(directions: Tensor) -> Tensor:
        projected = centred @ directions.to(centred).T
        return torch.linalg.eigh(on_host(ranks.sum(projected.T @ projected))).eigenvectors

    root, rank = importance.sqrt()[:, None], min(rank, len(weight), int(columns.sum()))
    scaled = root * weight
    leading = principal_axes(scaled)[:, -rank:]
    basis = weight.new_zeros(rank, len(columns))
    basis[:, columns] = torch.linalg.qr(scaled[:, columns].T @ leading).Q.T
    # Uncorrelated directions spare the next solve most of its iterations.
    return (leading / root) @ (leading.T @ scaled), principal_axes(basis).T @ basis


def _task_sums(term: DataTerm, of_each_output: Tensor) -> Tensor:
    """For each output, the sum over the outputs of its task."""
    task = each_output(term, torch.arange(len(term.widths))).long()
    return torch.zeros_like(of_each_output).index_add(0, task, of_each_output)[task]


def _row_weights(term: DataTerm) -> Tensor:
    """A row's largest share of a task's labels, so that sentences count as much as their tokens."""
    dataset = term.dataset
    weights = (~dataset.counted_targets().isnan()).reshape(len(dataset.y), -1).to(dataset.dtype)
    if dataset.sample_weight is not None:
        weights = weights * dataset.sample_weight.reshape(len(weights), -1).to(weights)
    counts = term.label_counts.where(term.label_counts > 0, 1)
    if dataset.task_index is not None:
        counts = counts[dataset.task_index, None]
    return (weights / counts).amax(1)


def _spread(variance: Tensor) -> Tensor:
    """Standard deviations, drawn towards their median so that a dead feature is not blown up."""
    blended = variance.lerp(variance.nanquantile(0.5).maximum(variance.mean() * 1e-3), 0.1)
    return torch.where(blended > 0, blended, 1).sqrt()


def each_output(term: DataTerm, of_each_task: Tensor) -> Tensor:
    return on_host(of_each_task).repeat_interleave(torch.tensor(term.widths))


def on_host(tensor: Tensor) -> Tensor:
    """A head is small, and a cut needs float64 and factorisations, which not every device has."""
    return tensor.detach().cpu().double()
