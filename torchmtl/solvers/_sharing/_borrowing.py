"""Each task's prior from the weights of the other tasks."""

import copy

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._sharing._model import MOST_STEPS, SETTLED, Model, Shared
from torchmtl.solvers._sharing._posterior import Columns, of_outputs

# At most this many outputs lend their weights, so that the cost stays linear in the tasks. Their
# scores on all rows take at most that many numbers.
MOST_LENDERS, MOST_SCORES = 512, 2**26


def choose_lenders(model: Model) -> Tensor:
    """The outputs that have learnt most from their labels."""
    dof, n_rows = model.posterior.dof[:, 0], model.sample.design.matrix.shape[0]
    count = min(MOST_LENDERS, max(MOST_SCORES // n_rows, 16), int((dof > 0).sum()))
    return dof.topk(count).indices


def borrow(alone: Model, lent: Tensor, scores: Tensor, lends: Tensor) -> Model:
    """The model with the weights `lent` as further features. `lends[t, u]` says who may use which.

    `scores` are theirs on all rows of X. Task t takes a multiple of its lenders' mean, near one
    that all tasks share, and a little of each lender's deviation from that mean.
    """
    model, rows = copy.copy(alone), alone.sample.rows
    lends, scores = lends.to(scores.dtype), scores.contiguous()
    shares = divide_or_zero(lends, lends.sum(1, keepdim=True))

    def deviations_of(outputs: slice) -> Tensor:
        own = scores[of_outputs(rows, outputs)]
        return (own - own @ shares[outputs, :, None]).mul_(lends[outputs, None])

    def shared(multiple: Tensor, variances: Tensor) -> Shared:
        def mix(duals: Tensor) -> tuple[Tensor, Tensor]:
            common = (multiple + variances[0] * mean.project(duals)) * shares
            each = variances[1] * deviations.project(duals)
            return common + each - each.sum(1, keepdim=True) * shares, common

        groups = [(mean, variances[0]), (deviations, variances[1])]
        return Shared(groups, multiple * means[..., 0], lent, mix)

    all_scores = Columns(lambda outputs: scores[of_outputs(rows, outputs)], len(lent), rows.numel())
    means = all_scores.times(shares[..., None], model.h.shape)
    mean, deviations = (
        Columns(means.__getitem__, 1),
        Columns(deviations_of, len(lent), means.numel()),
    )
    # At the start, the mean and the deviations each have half the variance of a task's own score.
    model.own = model.own / 2
    sizes = torch.stack([means.square().mean(), scores.var(1, correction=0).mean() * len(lent)])
    variances = model.own.mean() * model.row_size() / sizes.masked_fill(sizes == 0, 1)
    multiple, moved = variances.new_zeros(()), torch.inf
    for step in range(MOST_STEPS):
        selecting, model.shared = model.selects and step % 4 == 1, shared(multiple, variances)
        found = model.condition("information" * selecting)
        if moved < SETTLED or step == MOST_STEPS - 1:
            break
        model.update(selecting)
        norms, dof = found.norms[:, 2:].sum(0), found.dof[:, 2:].sum(0)
        if len(lends) > 1:  # One task alone cannot tell the common multiple from its own.
            multiples = variances[0] * mean.project(found.duals)[:, 0]
            shift = divide_or_zero(multiples.sum(), dof[0])
            multiple = multiple + shift
            norms[0] = (multiples - shift * found.dof[:, 2]).square().sum() / variances[0]
        ratios = torch.where(dof > 0, norms / dof, 1).clamp(0.1, 10)
        moves = ratios.log().abs() * (dof / len(lends)).clamp_max(1)
        variances, moved = variances * ratios, model.moved + float(moves.sum()) if step else moved
    return model
