"""Each task's prior from the weights of the other tasks."""

import copy

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._sharing._columns import OutputBatch, OutputColumns
from torchmtl.solvers._sharing._model import MOST_STEPS, TOLERANCE, HierarchicalModel, Shared
from torchmtl.solvers._sharing._posterior import Posterior

# At most this many outputs lend their weights, so that the cost stays linear in the tasks. Their
# scores on all rows take at most that many numbers.
MOST_LENDERS, MOST_SCORES = 512, 2**26


def choose_lenders(model: HierarchicalModel) -> Tensor:
    """The outputs that have learnt most from their labels."""
    dof, n_rows = model.posterior.dof[:, 0], model.sample.design.matrix.shape[0]
    count = min(MOST_LENDERS, max(MOST_SCORES // n_rows, 16), int((dof > 0).sum()))
    return dof.topk(count).indices


class LentScores:
    """The lenders' scores on each task's rows: their mean, and each one's deviation from it.

    Noise that tasks have in common on a row must not pass for sharing, so a lender's score is moved
    towards the one without its label there. A task's own weight undoes a part of what that label
    did. Only the rest is taken out, since any more would give away the lender's noise.
    """

    def __init__(
        self, model: HierarchicalModel, lent: Tensor, held_out: Tensor, lends: Tensor
    ) -> None:
        self._sample, self.lent, self._lends = model.sample, lent, lends.to(lent.dtype)
        self._shares = divide_or_zero(self._lends, self._lends.sum(1, keepdim=True))
        self._held_out = held_out.contiguous()
        self._scores = model.sample.scores_of(lent).contiguous() if model.sample.overlaps else None
        self._make_columns(self._rest_in(model.posterior))

    def follow(self, posterior: Posterior) -> None:
        """Make the columns anew if the tasks' own weights have come to undo more, or less."""
        rest = self._rest_in(posterior)
        if self._scores is not None and not (rest / self._rest).log().abs().mean() < TOLERANCE:
            self._make_columns(rest)

    def _rest_in(self, posterior: Posterior) -> Tensor:
        dof = posterior.dof[:, 0]
        rest = posterior.slack[:, 0] / (dof * (1 - dof / self._sample.counts))
        return rest.nan_to_num(1).clamp(1e-6, 1)

    def _make_columns(self, rest: Tensor) -> None:
        sample, scores, held_out, lends = self._sample, self._scores, self._held_out, self._lends

        def scores_of(batch: OutputBatch) -> Tensor:
            rows, share = batch.take(sample.rows), rest[batch.outputs, None, None]
            return held_out[rows] if scores is None else scores[rows].lerp(held_out[rows], share)

        def deviations_of(batch: OutputBatch) -> Tensor:
            return (each.of(batch) - batch.take(means)).mul_(lends[batch.outputs, None])

        each = OutputColumns(scores_of, len(self.lent), sample.batches)
        self.means = means = each.times(self._shares[..., None])
        self.mean = OutputColumns(lambda batch: batch.take(means), 1, sample.batches)
        self.deviations, self._rest = OutputColumns(deviations_of, each.width, sample.batches), rest

    def shared(self, multiple: Tensor, variances: Tensor) -> Shared:
        """Tasks take about this multiple of the mean. `variances` are those of the two groups."""
        mean, deviations, shares = self.mean, self.deviations, self._shares

        def mix(duals: Tensor) -> Tensor:
            each = variances[1] * deviations.project(duals)
            own = multiple + variances[0] * mean.project(duals) - each.sum(1, keepdim=True)
            return each + own * shares

        def following(posterior: Posterior) -> Shared:
            self.follow(posterior)
            return self.shared(multiple, variances)

        groups = [(mean, variances[0]), (deviations, variances[1])]
        offset, follows = multiple * self.means[..., 0], None if self._scores is None else following
        return Shared("borrowed weights", groups, offset, self.lent, mix, follows)


def borrow(
    alone: HierarchicalModel, lent: Tensor, held_out: Tensor, lends: Tensor
) -> HierarchicalModel:
    """The model with the weights `lent` as further features. `lends[t, u]` says who may use which.

    Task t takes a multiple of its lenders' mean, near one that all tasks share, and a little of
    each lender's deviation from that mean. `held_out` has the lenders' scores on all rows of X.
    """
    model, scores = copy.copy(alone), LentScores(alone, lent, held_out, lends)
    # At the start, the mean and the deviations each have a quarter of a task's own variance.
    spread = held_out.var(1, correction=0).mean() * len(lent)
    sizes = torch.stack([scores.means.square().mean(), spread])
    variances = model.own.mean() * model.row_size() / 4 / sizes.masked_fill(sizes == 0, 1)
    multiple, moved = variances.new_zeros(()), torch.inf
    for step in range(MOST_STEPS):
        model.shared = scores.shared(multiple, variances)
        selecting = model.selects and step % 4 == 1
        found = model.condition("information" if selecting else None)
        if moved < TOLERANCE or step == MOST_STEPS - 1:
            break
        model.update(selecting)
        norms, dof = found.norms[:, 2:].sum(0), found.dof[:, 2:].sum(0)
        if len(lends) > 1:  # One task alone cannot tell the common multiple from its own.
            multiples = variances[0] * scores.mean.project(found.duals)[:, 0]
            shift = divide_or_zero(multiples.sum(), dof[0])
            multiple = multiple + shift
            norms[0] = (multiples - shift * found.dof[:, 2]).square().sum() / variances[0]
        ratios = torch.where(dof > 0, norms / dof, 1).clamp(0.1, 10)
        moves = ratios.log().abs() * (dof / len(lends)).clamp_max(1)
        variances = variances * ratios
        moved = model.moved + float(moves.sum()) if step else torch.inf
        scores.follow(found)
    return model
