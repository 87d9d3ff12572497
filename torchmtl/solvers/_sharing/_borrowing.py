"""Each task's prior from the weights of the other tasks."""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._sharing._model import MOST_STEPS, SETTLED, Model
from torchmtl.solvers._sharing._posterior import Columns, of_outputs

# At most this many outputs lend their weights, so that the cost stays linear in the tasks. Their
# scores on all rows take at most that many numbers.
MOST_LENDERS, MOST_SCORES = 512, 2**26


def choose_lenders(model: Model) -> Tensor:
    """The outputs that have learnt most from their labels."""
    dof, n_rows = model.posterior.dof[:, 0], model.sample.design.matrix.shape[0]
    count = min(MOST_LENDERS, max(MOST_SCORES // n_rows, 16), int((dof > 0).sum()))
    return dof.topk(count).indices


def left_out_scores(model: Model, weight: Tensor, lenders: Tensor) -> Tensor:
    """The lenders' scores on all rows. Where one has a label, it is the score without that label.

    Otherwise noise that the tasks have in common on a row would pass for sharing.
    """
    rows = model.sample.rows.expand_as(model.h)[lenders]
    scores = model.sample.scores_of(weight[lenders])
    return scores.scatter_add_(0, rows.T, -model.posterior.influence[lenders].T)


def borrow(model: Model, scores: Tensor, lends: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the model with the lenders' `scores` as further features. `lends[t, u]` says who may.

    Task t takes a multiple of its lenders' mean, which is near a multiple that all tasks share, and
    a little of each lender's deviation from that mean. Returns two matrices like `lends`, whose
    products with the lenders' weights are the model's `center` and `common`.
    """
    rows, lends, scores = model.sample.rows, lends.to(scores.dtype), scores.contiguous()
    shares = divide_or_zero(lends, lends.sum(1, keepdim=True))

    def mean_of(outputs: slice) -> Tensor:
        return scores[of_outputs(rows, outputs)] @ shares[outputs, :, None]

    def deviations_of(outputs: slice) -> Tensor:
        lent = scores[of_outputs(rows, outputs)]
        return (lent - lent @ shares[outputs, :, None]).mul_(lends[outputs, None])

    means = torch.cat([mean_of(slice(at, at + 64)) for at in range(0, len(lends), 64)])
    mean = Columns(means.__getitem__, 1)
    deviations = Columns(deviations_of, scores.shape[1], model.h.numel())
    # At the start, the mean and the deviations each have half the variance of a task's own score.
    signal = model.own.mean() * model.features.of(slice(0, 8)).square().sum(2).mean() / 2
    sizes = torch.stack(
        [means.square().mean(), scores.var(1, correction=0).mean() * scores.shape[1]]
    )
    variances, multiple = signal / sizes.masked_fill(sizes == 0, 1), signal.new_zeros(())
    moved, model.own = torch.inf, model.own / 2
    for step in range(MOST_STEPS):
        groups = [(mean, variances[0]), (deviations, variances[1])]
        selecting = model.selects and step % 4 == 1
        found = model.condition(groups, multiple * means[..., 0], "information" * selecting)
        multiples = variances[0] * mean.project(found.duals)
        if moved < SETTLED or step == MOST_STEPS - 1:
            break
        model.update(selecting)
        norms, dof = found.norms[:, 2:].sum(0), found.dof[:, 2:].sum(0)
        shift = divide_or_zero(multiples.sum(), dof[0])
        if len(lends) > 1:  # One task alone cannot tell the common multiple from its own.
            multiple = multiple + shift
            norms[0] = (multiples[:, 0] - shift * found.dof[:, 2]).square().sum() / variances[0]
        ratios = torch.where(dof > 0, norms / dof, 1).clamp(0.1, 10)
        variances = variances * ratios
        moves = ratios.log().abs() * (dof / len(lends)).clamp_max(1)
        moved = model.moved + float(moves.sum()) if step > 1 else torch.inf
    common = (multiple + multiples) * shares
    each = variances[1] * deviations.project(found.duals)
    return common + each - each.sum(1, keepdim=True) * shares, common
