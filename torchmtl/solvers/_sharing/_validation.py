"""The marginal likelihood proposes a prior, and labels that were left out of the fit check it.

That likelihood scores the prediction of each label from those before it, so it overrates what helps
with the first few. Under Laplace's approximation it also shrinks separable classes too much.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._objective import DEFAULT_TOL, DataTerm
from torchmtl.solvers._result import Solution
from torchmtl.solvers._sharing._model import HierarchicalModel
from torchmtl.solvers._sharing._sample import shuffled

Run = Callable[..., Solution]

# The tasks' own variances move by this factor, for as long as a move gains that many nats.
FACTOR, LEAST_GAIN, MOST_MOVES = 3.0, 1.0, 8
NEWTON_STEPS = 2
N_FOLDS, FOLD_TOL = 3, 1e-3


class Trial(NamedTuple):
    """A model whose own variances are `multiple` times the proposed ones, and its held-out loss."""

    loss: float
    model: HierarchicalModel
    multiple: float
    fits: tuple[Solution, ...] = ()


class Validation(ABC):
    """Judges models by their loss on held-out labels, in nats at the error that `alone` expects."""

    def __init__(self, alone: HierarchicalModel) -> None:
        self._sample = sample = alone.sample
        left = 1 - alone.posterior.dof.sum(1) / sample.counts.clamp_min(1)
        error = (alone.noise / left.clamp_min(1e-6)).masked_fill(sample.classifies, torch.nan)
        # A task that is fitted all but exactly must not outvote the rest.
        self._error = error.maximum(error.nanmedian()).nan_to_num(1)

    def tuned(self, model: HierarchicalModel, near: Trial | None = None) -> Trial:
        """The best multiple of the model's own variances, from that of `near` onwards."""

        def attempt(start: Trial, factor: float) -> Trial:
            moved = copy.copy(start.model)
            moved.own = moved.own * factor
            return self._judge(start._replace(model=moved, multiple=start.multiple * factor))

        multiple, fits = (1.0, ()) if near is None else (near.multiple, near.fits)
        best = attempt(Trial(0, model, 1, fits), multiple)
        above = attempt(best, FACTOR)
        below: Trial | None = None
        for _ in range(MOST_MOVES):
            if above.loss < best.loss - LEAST_GAIN:
                below, best, above = best, above, attempt(above, FACTOR)
            elif (below := below or attempt(best, 1 / FACTOR)).loss < best.loss - LEAST_GAIN:
                above, best = best, below
                below = None
            elif self._sample.complete and best.multiple == 1:
                break  # The marginal likelihood of all labels has found the finer optimum.
            else:
                # The parabola through the three losses may promise more between them.
                slope = (above.loss - below.loss) / 2
                curvature = above.loss + below.loss - 2 * best.loss
                if curvature > 0 and slope**2 / (2 * curvature) > LEAST_GAIN:
                    between = attempt(best, FACTOR ** min(max(-slope / curvature, -1), 1))
                    return between if between.loss < best.loss else best
                break
        return best

    @abstractmethod
    def _judge(self, trial: Trial) -> Trial:
        """The trial with its loss."""

    @abstractmethod
    def lend(self, alone: Trial, lenders: Tensor) -> tuple[Tensor, Tensor]:
        """These outputs' weights, and their scores on all rows of X, each without its own label."""


class LeaveOneOut(Validation):
    """In closed form, for a sample that holds all labels."""

    def _judge(self, trial: Trial) -> Trial:
        model = trial.model
        following = None if model.shared is None else model.shared.following
        # A quadratic loss needs no Newton step, but the lent scores must follow the variances.
        for _ in range(int(following is not None) if self._sample.quadratic else NEWTON_STEPS):
            found = model.condition()
            model.linearize(model.fitted())
            if following is not None:
                model.shared = following(found)
        influence = model.condition("influence").influence[..., 1]
        return trial._replace(loss=self._sample.loss(model.fitted() - influence, self._error))

    def lend(self, alone: Trial, lenders: Tensor) -> tuple[Tensor, Tensor]:
        model = alone.model
        weight, rows = model.weight()[lenders], self._sample.rows.expand_as(model.h)[lenders]
        influence = model.posterior.influence[lenders, :, 0]
        return weight, self._sample.scores_of(weight).scatter_add_(0, rows.T, -influence.T)


class Folds(Validation):
    """By solves on folds of the rows, where the labels are too many for the sample."""

    def __init__(self, alone: HierarchicalModel, term: DataTerm, run: Run) -> None:
        super().__init__(alone)
        self._term, self._run, given = term, run, term.dataset.sample_weight
        self._tol = max(FOLD_TOL * float(self._error.amin()), DEFAULT_TOL[term.dataset.dtype])
        # The rows are dealt out in the order of the first task's labels, which spreads its classes.
        y, order = term.dataset.targets, shuffled(len(term.dataset.y), term.dataset.device)
        self._fold = order[y.reshape(len(y), -1)[order, 0].argsort(stable=True)].argsort() % N_FOLDS
        kept = [(self._fold != fold).to(term.dataset.dtype) for fold in range(N_FOLDS)]
        self._terms = [term.reweighted(k if given is None else (given.t() * k).t()) for k in kept]
        self._lent: list[Tensor | None] = [None] * N_FOLDS

    def _judge(self, trial: Trial) -> Trial:
        model, sample, fits, loss = trial.model, self._sample, [], 0.0
        for at, (term, lent) in enumerate(zip(self._terms, self._lent, strict=True)):
            start = trial.fits[at] if trial.fits else None
            prior = model.ridge(term, model.center(lent))
            fit = self._run(
                term, prior, tol=self._tol, init=start, progress=False, data_warnings=False
            )
            whole, seen = (
                own.task_losses(fit.weight, fit.bias)[sample.task] / sample.label_weight(own)
                for own in (self._term, term)
            )
            fits.append(fit)
            loss += float((whole - seen) @ sample.in_nats(self._error))
        return trial._replace(loss=loss, fits=tuple(fits))

    def lend(self, alone: Trial, lenders: Tensor) -> tuple[Tensor, Tensor]:
        sample, unit = self._sample, self._sample.unit[lenders, None]
        weights = [
            sample.design.unscaled(fit.weight[lenders].to(unit)) / unit for fit in alone.fits
        ]
        scores, self._lent = sample.scores_of(weights[0]), list(weights)
        for fold in range(1, N_FOLDS):
            scores = torch.where(
                self._fold[:, None] == fold, sample.scores_of(weights[fold]), scores
            )
        return torch.stack(weights).mean(0), scores
