"""A mean and a few directions by maximum likelihood, where the labels determine them well."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl._numerics import divide_or_zero, eigh_psd, svd
from torchmtl.solvers._sharing._columns import OutputColumns
from torchmtl.solvers._sharing._model import MOST_STEPS, TOLERANCE, HierarchicalModel, Shared

# The length of a scoring step. The Kronecker form of the Fisher matrix makes a whole one overshoot.
STEP = 0.7
# A direction is added once its eigenvalue exceeds the largest that noise gives by this factor.
MARGIN = 1.2


def fit_factors(alone: HierarchicalModel, rival: float) -> HierarchicalModel | None:
    """Fit `w_t = mean + a_t·directions + own part` by Fisher scoring, with `a_t ~ N(0, I)`.

    The result is None unless its evidence, less the number of its parameters, exceeds `rival`.
    """
    model, sample, n_features = copy.copy(alone), alone.sample, len(alone.relevance)
    mean, directions = model.own.new_zeros(1, n_features), model.own.new_zeros(0, n_features)
    n_outputs = int((sample.counts > 0).sum())
    # The mean and the directions have the prior that a task had without them.
    precision = 1 / (n_outputs * model.own.mean() * model.relevance)
    before = -math.inf
    for step in range(MOST_STEPS):
        scale = model.relevance.sqrt()
        model.shared = _as_shared(model, torch.cat([mean, directions]))
        found = model.condition("total_information")
        gradients = model.features.project(found.duals) / scale
        information = found.total_information / scale.outer(scale) / n_outputs
        root = precision.rsqrt()
        values, vectors = eigh_psd(information * root.outer(root))
        dof = float((values / (1 + values)).sum())
        gain, before = model.evidence - before, model.evidence
        loadings = model.shared.mix(found.duals)
        excess = model.evidence - rival - dof * _dependence(alone, loadings)
        settled = abs(gain) < dof / 20 and model.moved < TOLERANCE
        hopeless = step > 2 and excess + 4 * abs(gain) < 0
        if settled or hopeless or step == MOST_STEPS - 1:
            break

        # In these coordinates the mean output's information, with the prior's, is the identity.
        basis = root[:, None] * vectors * (1 + values).rsqrt()
        inverse = (vectors * (1 + values).sqrt()).T / root
        shares = (found.information / scale**2 / precision).sum(1)
        n_effective = float(shares.sum() ** 2 / shares.square().sum())
        whitened, old = gradients @ basis, directions @ inverse.T
        shift = whitened.sum(0) / n_outputs - (mean * precision) @ basis
        whitened = whitened - shares[:, None] / shares.sum() * whitened.sum(0)
        surplus = whitened.T @ whitened / n_outputs - (values / (1 + values)).diag()
        mean = mean + STEP * shift @ basis.T
        surplus, ratio = surplus * (n_effective / n_outputs), dof / n_effective
        directions = _scored(old, surplus, ratio) @ basis.T
        model.update(model.selects and step % 2 == 1)
    return model if excess > 0 else None


def _as_shared(model: HierarchicalModel, lent: Tensor) -> Shared:
    """`lent` is the mean, and then the directions."""
    scores = model.features.times((lent / model.relevance.sqrt()).T[None])
    factors = OutputColumns(
        lambda batch: batch.take(scores)[..., 1:], len(lent) - 1, model.sample.batches
    )

    def mix(duals: Tensor) -> Tensor:
        return pad(factors.project(duals), (1, 0), value=1.0)

    return Shared("factors", [(factors, lent.new_ones(()))], scores[..., 0], lent, mix)


def _scored(directions: Tensor, surplus: Tensor, ratio: float) -> Tensor:
    """The directions after a step, given by how much the gradients' covariance exceeds I.

    `ratio` is the number of features over that of the tasks. It sets the edge of the eigenvalues
    that noise gives (Marchenko and Pastur), and the least variance that shows above it.
    """
    if len(directions):
        _, lengths, axes = svd(directions)
        kept = lengths.square() > math.sqrt(ratio) / (1 + math.sqrt(ratio)) / 2
        lengths, axes = lengths[kept, None], axes[kept]
        change = axes @ surplus
        within = change @ axes.T @ axes
        directions = lengths * axes + STEP * (change - within / 2) / lengths.clamp_min(0.5)
        surplus = surplus - axes.T @ change - change.T @ axes + axes.T @ within
    values, vectors = eigh_psd(surplus + torch.ones_like(surplus[0]).diag())
    new = values - 1 > MARGIN * (2 * math.sqrt(ratio) + ratio)
    return torch.cat([directions, (vectors[:, new] * (values[new] - 1).sqrt()).T])


def _dependence(model: HierarchicalModel, loadings: Tensor) -> float:
    """The number of factors, each times the share by which common noise in a row inflates its fit.

    That is the variance of a row's summed gradients over the sum of their variances, as in
    Takeuchi's information criterion.
    """
    sample, duals = model.sample, model.posterior.duals
    terms = (duals[..., None] * loadings[:, None]).flatten(0, 1)
    sums = terms.new_zeros(sample.design.matrix.shape[0], terms.shape[1])
    sums.index_add_(0, sample.rows.expand_as(duals).flatten(), terms)
    return float(divide_or_zero(sums.square().sum(0), terms.square().sum(0)).clamp_min(1).sum())
