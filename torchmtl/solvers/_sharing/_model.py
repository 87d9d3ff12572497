"""The hierarchical model of the tasks, and the updates of its variances."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import Ridge
from torchmtl.solvers._objective import DataTerm
from torchmtl.solvers._sharing._columns import OutputColumns
from torchmtl.solvers._sharing._posterior import Posterior, Wanted, condition
from torchmtl.solvers._sharing._sample import LabelSample
from torchmtl.solvers._sharing._variances import common_prior, feature_variances, pooled_variances

# An iteration ends once no variance moves by this share any more, or after so many steps.
TOLERANCE, MOST_STEPS = 0.1, 20


class Shared(NamedTuple):
    """What the tasks share: further groups of columns with their variances, and known scores.

    The prior's centre is a mixture of the rows of `lent`, whose coefficients `mix` gives from the
    posterior's duals. `following` makes all this anew for the posterior under other variances.
    """

    name: str
    groups: list[tuple[OutputColumns, Tensor]]
    offset: Tensor
    lent: Tensor
    mix: Callable[[Tensor], Tensor]
    following: Callable[[Posterior], "Shared"] | None = None


class HierarchicalModel:
    """`w_t ~ N(center_t, own_t·diag(relevance))` and `b_t ~ N(bias_t, bias_variance_t)`.

    All is in the sample's units. The variances rise along the marginal likelihood by the updates of
    MacKay, "Bayesian Interpolation". No tensor is changed in place, so a shallow copy is a copy.

    Attributes:
        scores: Where the losses are approximated by `targets` with the precisions `h`.
        selects: Whether the features differ in `relevance`.
        noise: Each output's factor on the variance of its observations.
        evidence: The log marginal likelihood at the last step.
        moved: The mean change of the log variances in the last update.
    """

    posterior: Posterior
    shared: Shared | None = None

    def __init__(self, sample: LabelSample) -> None:
        self.sample, design = sample, sample.design
        self.scores = sample.start
        self.targets, self.h = sample.observations(self.scores)
        ones = torch.ones_like(sample.unit)
        self.relevance, self.selects = ones.new_ones(design.n_features), False
        self.features = sample.features(self.relevance)
        constant = ones.new_full((1, self.h.shape[1], 1), design.center is not None)
        self._intercept = OutputColumns(
            lambda batch: batch.take(constant), 1, sample.batches, alike=True
        )
        # At the start, the features explain half of a measurement, or one unit of a logit.
        size = self.row_size()
        self.noise = torch.where(sample.classifies, ones, 0.5)
        self.own = self._first = self.noise / size.masked_fill(size == 0, 1)
        self.bias, self.bias_variance = sample.start[:, 0], 4 * ones
        self.evidence, self.moved = -torch.inf, torch.inf

    def row_size(self) -> Tensor:
        """A typical row's squared length, with each feature weighted by its relevance."""
        return self.features.of(self.sample.batches[0]).square().sum(2).mean()

    def fit(self) -> None:
        """Find the variances, and the scores at which the losses are approximated."""
        for step in range(MOST_STEPS):
            selecting = step == 2 or (self.selects and step % 2 == 0)
            self.condition("information" if selecting else None)
            fitted = self.fitted()
            self.update(selecting)
            self.linearize(fitted)
            if step > 2 and not selecting and self.moved < TOLERANCE:
                break
        self.condition("influence")

    def condition(self, wanted: Wanted = None) -> Posterior:
        """Find the posterior under the present variances."""
        groups = [(self.features, self.own), (self._intercept, self.bias_variance)]
        targets, h = self.targets - self.bias[:, None], self.h / self.noise[:, None]
        if self.shared is not None:
            groups, targets = groups + self.shared.groups, targets - self.shared.offset
        variances = torch.stack([variance.expand_as(self.own) for _, variance in groups], 1)
        self.posterior = condition([group for group, _ in groups], variances, targets, h, wanted)
        normalizer = self.sample.counts @ self.noise.log() / 2
        self.evidence = float(self.posterior.evidence.sum() - normalizer)
        return self.posterior

    def fitted(self) -> Tensor:
        """The posterior mean of the labels' scores."""
        return self.targets - divide_or_zero(self.posterior.duals * self.noise[:, None], self.h)

    def linearize(self, fitted: Tensor) -> None:
        """Take a Newton step: approximate the losses at scores nearer to these."""
        if not self.sample.quadratic:
            self.scores = self.sample.step(self.scores, fitted)
            self.targets, self.h = self.sample.observations(self.scores)

    def center(self, lent: Tensor | None = None) -> Tensor:
        """The prior's centre, or what it would be if the lenders had these weights."""
        if self.shared is None:
            return self.own.new_zeros(len(self.own), len(self.relevance))
        return self.shared.mix(self.posterior.duals) @ (self.shared.lent if lent is None else lent)

    def ridge(self, term: DataTerm, center: Tensor) -> Ridge:
        """The prior as a penalty beside `term`, which has all of the labels or a share of them."""
        sample, unit = self.sample, self.sample.unit[:, None]
        precision = sample.label_weight(term) * sample.dispersion * self.noise / self.own
        strength = precision[:, None] / unit**2
        return Ridge(strength / self.relevance if self.selects else strength, center * unit)

    def weight(self) -> Tensor:
        """The posterior mean of the weight, less its centre."""
        projected = self.features.project(self.posterior.duals)
        return projected * self.own[:, None] * self.relevance.sqrt()

    def update(self, selecting: bool = False) -> None:
        """One step on the variances. `selecting` takes the features' in place of the outputs'."""
        sample, (duals, norms, dof, *_) = self.sample, self.posterior
        own, noise = self.own.clone(), self.noise.clone()
        residuals = divide_or_zero(duals.square(), self.h).sum(1) * noise
        left = (sample.counts - dof.sum(1)).clamp_min(0)
        for kind in sample.kinds:
            own[kind] = pooled_variances(own[kind], norms[kind, 0], dof[kind, 0])
            noise[kind] = pooled_variances(noise[kind], residuals[kind], left[kind])
        if sample.design.center is not None:
            self._update_bias_prior()
        # The duals' rounding error grows as eps / noise², so an exact fit must keep some noise.
        least = torch.finfo(own.dtype).eps ** (1 / 3)
        noise = noise.clamp_min(least).masked_fill(sample.classifies, 1)
        own = own.maximum(least * noise * self._first)
        if selecting:
            root = self.own[:, None].sqrt()
            coefficients = root * self.features.project(duals)
            each_dof = root**2 * self.posterior.information
            found = feature_variances(self.relevance, coefficients, each_dof)
            if found is not None:
                self.relevance, self.selects, own = found, True, self.own
                self.features = sample.features(found.sqrt())
        # A variance that leaves its output no degree of freedom no longer matters.
        moves = (own / self.own).log().abs() * dof[:, 0].clamp_max(1)
        moves += (noise / self.noise).log().abs()
        self.own, self.noise, self.moved = own, noise, float(moves.mean())

    def _update_bias_prior(self) -> None:
        """Pool what each output's labels alone say of its bias, in the user's units."""
        unit, duals, dof = self.sample.unit, self.posterior.duals, self.posterior.dof[:, 1]
        means = (self.bias + self.bias_variance * duals.sum(1) / dof) * unit
        errors = self.bias_variance * (1 / dof - 1).clamp_min(0) * unit**2
        for kind in self.sample.kinds:
            floor = unit[kind].median() ** 2
            means[kind], errors[kind] = common_prior(means[kind], errors[kind], floor)
        self.bias, self.bias_variance = means / unit, errors / unit**2
