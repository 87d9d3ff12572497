"""Each task's prior from the weights of the other tasks."""

import copy

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._sharing._model import MOST_STEPS, SETTLED, Model, Shared
from torchmtl.solvers._sharing._posterior import Columns, Posterior, of_outputs

# At most this many outputs lend their weights, so that the cost stays linear in the tasks. Their
# scores on all rows take at most that many numbers.
MOST_LENDERS, MOST_SCORES = 512, 2**26


def choose_lenders(model: Model) -> Tensor:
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

    def __init__(self, model: Model, lent: Tensor, held_out: Tensor, lends: Tensor) -> None:
        self._sample, self.lent, self._lends = model.sample, lent, lends.to(lent.dtype)
        self._shares = divide_or_zero(self._lends, self._lends.sum(1, keepdim=True))
        self._scores = model.sample.scores_of(lent).contiguous(), held_out.contiguous()
        self._rest: Tensor | None = None
        self.follow(model.posterior)

    def follow(self, posterior: Posterior) -> None:
        """Make the columns anew if the tasks' own weights have come to undo more, or less."""
        sample, (scores, held_out), lends = self._sample, self._scores, self._lends
        dof = posterior.dof[:, 0]
        rest = posterior.slack / (dof * (1 - dof / sample.counts))
        rest = rest.nan_to_num(1).clamp(1e-6, 1)
        if self._rest is not None and (rest / self._rest).log().abs().mean() < SETTLED:
            return

        def scores_of(outputs: slice) -> Tensor:
            rows = of_outputs(sample.rows, outputs)
            return scores[rows].lerp(held_out[rows], rest[outputs, None, None])

        def deviations_of(outputs: slice) -> Tensor:
            return scores_of(outputs).sub_(means[outputs]).mul_(lends[outputs, None])

        shape, width = sample.weights.shape, len(self.lent)
        means = Columns(scores_of, width, shape.numel()).times(self._shares[..., None], shape)
        self.mean, self._rest = Columns(means.__getitem__, 1), rest
        self.deviations = Columns(deviations_of, width, shape.numel())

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
        return Shared(groups, multiple * mean.of(slice(None))[..., 0], self.lent, mix, following)


def borrow(alone: Model, lent: Tensor, held_out: Tensor, lends: Tensor) -> Model:
    """The model with the weights `lent` as further features. `lends[t, u]` says who may use which.

    Task t takes a multiple of its lenders' mean, near one that all tasks share, and a little of
    each lender's deviation from that mean. `held_out` has the lenders' scores on all rows of X.
    """
    model, scores = copy.copy(alone), LentScores(alone, lent, held_out, lends)
    # At the start, the mean and the deviations each have a quarter of a task's own variance.
    spread = held_out.var(1, correction=0).mean() * len(lent)
    sizes = torch.stack([scores.mean.of(slice(None)).square().mean(), spread])
    variances = model.own.mean() * model.row_size() / 4 / sizes.masked_fill(sizes == 0, 1)
    multiple, moved = variances.new_zeros(()), torch.inf
    for step in range(MOST_STEPS):
        model.shared = scores.shared(multiple, variances)
        selecting = model.selects and step % 4 == 1
        found = model.condition("information" * selecting)
        if moved < SETTLED or step == MOST_STEPS - 1:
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
        variances, moved = variances * ratios, model.moved + float(moves.sum()) if step else moved
        scores.follow(found)
    return model
