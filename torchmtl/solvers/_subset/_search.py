"""The search for a good support within a budget. Sizes here count the kept features too."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from torchmtl.regularizers import largest
from torchmtl.solvers._subset._model import Fit, Minimum, SubsetQuadratic, swap

# A swap among m features costs about m² for each candidate, so a round has this over m² at most.
SWAP_WORK = 2**22
# The first excursion adds at least this many features, and each next one this many times fewer.
FEWEST_EXTRA, SHORTER = 8, 4
# The single swaps that a refit tests in each of the last rounds. Another round follows if one
# adds this share to what the features gain over W = 0.
PROBES, LEAST_GAIN = 8, 1e-3


class Search:
    """The search on a quadratic function, which is its own model. A subclass refits any other.

    Attributes:
        origin: The fit at W = 0, on the kept features.
        least: The smallest fall that is worth another round.
        floor: An objective at which no feature is added, as where the classes are separated.
    """

    exact, floor = True, -math.inf

    def __init__(self, model: SubsetQuadratic) -> None:
        self._model, self.origin, self.least = model, model.around, model.least

    def model(self, fit: Fit, size: int, pool: Tensor | None = None) -> SubsetQuadratic:
        """A model around a fit, for supports of this size. It may leave out all but the pool."""
        return self._model

    def refit(self, found: Minimum, loose: bool = False) -> Fit:
        """The best point on a model's support. A `loose` one only serves for the next model."""
        return found.fit()

    def resized(self, fit: Fit, size: int, loose: bool = False) -> Fit:
        """Forward selection, or backward elimination and swaps. An inexact model is renewed."""
        while (count := int(fit.support.sum())) != size:
            step = size if self.exact else min(max(size, 2 * count // 3), 2 * count + 1)
            model = self.model(fit, step, fit.support[0] if step < count else None)
            support = fit.support[:, model.columns]
            if step < count:
                support = support.index_fill(1, model.backward(support, count - step), False)
                support = self._proposals(model, support, step, None)[0]
            elif fit.objective > self.floor and len(added := model.forward(support, step - count)):
                support = support.index_fill(1, added, True)
            else:
                break
            fit = self.refit(Minimum(model, support), loose or step != size)
        return fit

    def one_by_one(self, fit: Fit, size: int) -> Iterator[Fit]:
        """The fits of each size from the next to this one, which may be larger or smaller."""
        count, support = int(fit.support.sum()), fit.support
        if not self.exact:
            step = 1 if size > count else -1
            for each in range(count + step, size + step, step):
                before, fit = fit, self.resized(fit, each)
                if fit is before:
                    return
                yield fit
        elif size > count and len(added := self._model.forward(support, size - count)):
            yield from self._nested(support, added)[count:]
        elif size < count:
            dropped = self._model.backward(support, count - size)
            nested = self._nested(support.index_fill(1, dropped, False), dropped.flip(0))
            yield from reversed(nested[size - 1 : -1])

    def _nested(self, support: Tensor, added: Tensor) -> list[Fit]:
        """One factorisation in the order of arrival gives the fits of all sizes from 1."""
        order = support * (len(added) + 1)
        order[0, added] = torch.arange(len(added), 0, -1, device=added.device)
        return Minimum(self._model, order).nested_fits()

    def swapped(self, fit: Fit, size: int, pool: Tensor | None = None) -> Fit:
        """Swap or add features of the pool for as long as that lowers the objective."""
        while True:
            model = self.model(fit, size, pool)
            proposals = self._proposals(model, fit.support[:, model.columns], size, pool)[:-1]
            trials = (self.refit(Minimum(model, proposal)) for proposal in proposals)
            before, fit = fit, next((t for t in trials if t.objective < fit.objective), fit)
            if self.exact or not fit.objective < before.objective - self.least:
                return fit

    def shared(self, fit: Fit, size: int) -> Iterator[Fit]:
        """The best shared support after each round.

        An excursion adds many features and drops as many (plus-l, take-away-r selection), which can
        undo what no swap can. An inexact model favours the features that it was fitted on, so its
        excursions go further, and single swaps with refits follow.
        """
        fit, extra = self.resized(fit, size), max(size if self.exact else 2 * size, FEWEST_EXTRA)
        if self.exact:
            fit = self.swapped(fit, size)
        yield fit
        while extra > 1 and int(fit.support.sum()) == size < fit.support.shape[1]:
            larger = self.resized(fit, min(size + extra, fit.support.shape[1]), loose=True)
            yield (fit := min(fit, self.resized(larger, size), key=objective))
            extra = (int(larger.support.sum()) - size) // SHORTER
        while not self.exact and 0 < size == int(fit.support.sum()) and fit.objective > self.floor:
            before, fit = fit.objective, self._probed(fit, size)
            yield fit
            if before - fit.objective <= max(
                LEAST_GAIN * (self.origin.objective - before), self.least
            ):
                return

    def _probed(self, fit: Fit, size: int) -> Fit:
        """The best fit after one of the likeliest swaps. A model underrates most of them."""
        model = self.model(fit, size)
        gains = model.swap_gains(fit.support[:, model.columns], size, None)[1]
        likely = model.agreed(largest(gains[0].amax(0), max(size, PROBES)))
        model = self.model(fit, size, fit.support[0] | model.widened(likely))
        support, trials = fit.support[:, model.columns], [fit]
        index, gains = model.swap_gains(support, size, None)
        count = min(PROBES, int(gains.isfinite().sum()))
        for at in model.agreed(gains.flatten().topk(count).indices)[:, None, None]:
            trials.append(self.refit(Minimum(model, swap(support, index, at))))
        return min(trials, key=objective)

    def per_output(self, fit: Fit, size: int, total: int | None) -> Iterator[Fit]:
        """Give each output its own features, and then drop columns until `total` are left."""
        for step in range(int(fit.support.sum(1).amin()) + 1, size):
            fit = self._filled(fit, step, None)
        fit = self._within(self.swapped(fit, size), size, total)
        yield fit
        extra = 0 if total is None else total // 2
        while extra and int((used := fit.support.any(0)).sum()) == total:
            model = self.model(fit, size)
            gains = model.swap_gains(fit.support[:, model.columns], size, ~used)[1]
            pool = used.clone()
            pool[model.columns] |= model.agreed(largest(gains.amax(1).relu().sum(0), extra))
            trial = self._within(self._filled(fit, size, pool), size, total)
            fit, extra = min(fit, trial, key=objective), extra // SHORTER
            yield fit

    def _within(self, fit: Fit, size: int, total: int | None) -> Fit:
        """A column costs what its outputs lose when each takes the best other column in use."""
        if total is None or int(fit.support.any(0).sum()) <= total:
            return fit
        while (count := int((used := fit.support.any(0)).sum())) > total:
            model = self.model(fit, size, used)
            support, allowed = fit.support[:, model.columns], used[model.columns]
            index, gains = model.swap_gains(support, size, used)
            losses = -gains.amax(2).clamp_min(-(torch.finfo(gains.dtype).max ** 0.5))
            costs = torch.zeros_like(support, dtype=gains.dtype).scatter_(1, index, losses)
            costs = (costs * support).sum(0).masked_fill_(model.kept, torch.inf)
            staying = count - min((count - total + 2) // 3, count // 8 + 1)
            allowed = model.agreed(largest(costs.masked_fill_(~allowed, -torch.inf), staying))
            support = self._proposals(model, support & allowed, size, model.widened(allowed))[0]
            fit = self.refit(Minimum(model, support), loose=staying > total)
        return self.swapped(fit, size, used)

    def _filled(self, fit: Fit, size: int, pool: Tensor | None) -> Fit:
        """One round of additions or swaps, unchecked."""
        model = self.model(fit, size, pool)
        support = self._proposals(model, fit.support[:, model.columns], size, pool)[0]
        return self.refit(Minimum(model, support), loose=True)

    def _proposals(
        self, model: SubsetQuadratic, support: Tensor, size: int, pool: Tensor | None
    ) -> list[Tensor]:
        """Supports that the model prefers, with ever fewer changes. The last is the given one."""
        moves = model.swaps(support, size, pool)
        if len(support) > 1 and not self.exact:  # Each output swaps once: all, or the best few.
            moved, gains = next(moves, (support, support[:, :1] * 0))
            counts = _halving(int(gains.count_nonzero()))
            return [moved.where(largest(gains.T, n).T, support) for n in counts]
        most = min(4 * size, SWAP_WORK // max(size, 1) ** 2)
        met = [support, *(moved for moved, _ in islice(moves, most))]
        return [met[count] for count in _halving(len(met) - 1)]


def objective(fit: Fit) -> float:
    return fit.objective


def _halving(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length() + 1)]
