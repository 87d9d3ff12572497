"""From the labels to a prior, and the solve under it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import BesideTasks, LearnedSharing
from torchmtl.solvers._objective import DataTerm, term_of
from torchmtl.solvers._plan import tries_factors
from torchmtl.solvers._result import Sharing, Solution
from torchmtl.solvers._sharing._borrowing import borrow, choose_lenders
from torchmtl.solvers._sharing._factors import fit_factors
from torchmtl.solvers._sharing._model import HierarchicalModel
from torchmtl.solvers._sharing._sample import LabelSample
from torchmtl.solvers._sharing._validation import LEAST_GAIN, Folds, LeaveOneOut, Run
from torchmtl.solvers._sharing._variances import common_prior

# The Newton steps on the bias under its own prior.
BIAS_STEPS = 6


def learn_sharing(
    term: DataTerm, regularizer: LearnedSharing, run: Run, **options: Any
) -> Solution:
    """Estimate the prior, and solve under it. `run` is the driver, and `options` go to it."""
    _check(term)
    known = regularizer.weight if isinstance(regularizer, BesideTasks) else None
    if isinstance(regularizer, BesideTasks) and regularizer.basis is not None:
        return _within(term, regularizer.weight, regularizer.basis, run, options)
    model = _estimate(term, run, known)
    center = model.center()
    prior, unit = model.ridge(term, center), model.sample.unit[:, None]
    if options["init"] is None and model.sample.complete:
        options["init"] = term.design.scaled((center + model.weight()) * unit)
    fit = run(term, prior, **options, data_warnings=False)
    weight = term.design.unscaled(fit.weight.to(unit))
    bias = fit.bias if term.design.center is None else _shrunk_bias(model, term, weight, fit.bias)
    found = "no sharing" if model.shared is None else model.shared.name
    check = "leave-one-out" if model.sample.complete else "folds"
    return replace(
        fit,
        bias=bias,
        objective=float(term.task_losses(fit.weight, bias).sum() + prior(weight)),
        gap=None,
        plan=f"empirical Bayes with {found}, checked by {check}; then {fit.plan}",
        regularizer=regularizer,
        prior=prior,
        sharing=_describe(model, term, weight / unit, center),
    )


def _check(term: DataTerm) -> None:
    if term.ranks.distributed:
        raise ValueError(
            "LearnedSharing() cannot take rows that are sharded over a process_group. Gather them "
            "in one process, or learn on one rank's rows and solve on all under that fit.prior."
        )
    if refused := [loss for loss in term.losses if not loss.smooth]:
        raise ValueError(
            f"LearnedSharing() needs a smooth loss, and {refused[0]!r} is not. Use one such as "
            "'squared', 'huber', 'logistic', 'poisson' or 'cross_entropy'."
        )


def _estimate(term: DataTerm, run: Run, known: Tensor | None) -> HierarchicalModel:
    """The best of three models: no sharing, borrowing from other tasks' weights, and factors."""
    sample = LabelSample(term)
    alone = HierarchicalModel(sample)
    alone.fit()
    validation = LeaveOneOut(alone) if sample.complete else Folds(alone, term, run)
    unshared = validation.tuned(alone)
    if known is None:
        lenders = choose_lenders(alone)
        # The classes of a softmax sum to 0, so they must not lend to each other.
        lends = sample.task[:, None] != sample.task[lenders]
    else:
        known = term.design.unscaled(known.to(alone.own))
        lends = known.any(1).expand(len(sample.task), -1)
    if not lends.any():
        return unshared.model
    lent = validation.lend(unshared, lenders) if known is None else _in_one_unit(sample, known)
    borrowing = borrow(unshared.model, *lent, lends)
    shared = validation.tuned(borrowing, unshared)
    if shared.loss > unshared.loss + LEAST_GAIN:
        return unshared.model

    dof, n_labels = float(alone.posterior.dof[:, 0].sum()), float(sample.counts.sum())
    gain = unshared.loss - shared.loss
    if sample.complete and known is None and tries_factors(term, gain, dof, n_labels):
        return fit_factors(unshared.model, borrowing.evidence) or shared.model
    return shared.model


def _in_one_unit(sample: LabelSample, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Weights of unknown units, scaled so that their scores are about 1, and those scores."""
    scores = sample.scores_of(weight)
    logs = scores.square().mean(0).log()
    mean, spread = common_prior(logs, torch.ones_like(logs), 1.0)
    unit = (mean.lerp(logs.nan_to_num(neginf=0), spread / (spread + 1)) / 2).exp()
    return weight / unit[:, None], scores / unit


def _within(
    term: DataTerm, known: Tensor, basis: Tensor, run: Run, options: dict[str, Any]
) -> Solution:
    """New tasks whose weights lie in the span of the rows of `basis`."""
    dataset, basis = term.dataset, basis.to(term.task_weights)
    features = term.design.matrix.times(basis).T.to(dataset.dtype).contiguous()
    dataset = replace(dataset, features=features, feature_names=None)
    bias = term.design.center is not None
    inner = term_of(
        dataset, term.losses, term.reduction, bias, term.ranks, standardize=term.standardize
    )
    fit = learn_sharing(inner, BesideTasks(known.to(basis) @ basis.T, None), run, **options)
    weight = (fit.weight.to(basis) @ basis).to(fit.weight)
    return replace(fit, weight=weight, feature_scale=None, prior=None)


def _shrunk_bias(
    model: HierarchicalModel, term: DataTerm, weight: Tensor, unshrunk: Tensor
) -> Tensor:
    """The bias under its own prior, which is finite for a task with one class or no label."""
    sample, unit = model.sample, model.sample.unit
    coefficients = weight / model.relevance.sqrt() / unit[:, None]
    scores = model.features.times(coefficients[..., None])[..., 0]
    bias = divide_or_zero(((model.scores - scores) * sample.weights).sum(1), sample.counts)[:, None]
    for _ in range(1 if sample.quadratic else BIAS_STEPS):
        targets, h = sample.observations(scores + bias)
        h, precision = h / model.noise[:, None], 1 / model.bias_variance
        new = ((h * (targets - scores)).sum(1) + precision * model.bias) / (h.sum(1) + precision)
        bias = sample.step(bias, new[:, None])
    shrunk = term.user_bias(weight, bias[:, 0] * unit).to(unshrunk)
    return torch.where(sample.n_labels > sample.weights.shape[1], unshrunk, shrunk)


def _describe(model: HierarchicalModel, term: DataTerm, weight: Tensor, center: Tensor) -> Sharing:
    spread, relevance, dtype = term.squares.sqrt(), model.relevance, term.dataset.dtype
    weight, center, count = weight * spread, center * spread, len(weight)
    # The mean of unrelated weights is not 0 either, so what chance gives it does not count.
    total, kinds = weight.square().sum(), torch.stack([center, weight - center])
    common = (weight.sum(0).square().sum() - total).clamp_min(0) / max(count - 1, 1)
    kinds = (kinds - kinds.mean(1, keepdim=True) * (count > 1)).square().sum((1, 2))
    directions, own = divide_or_zero(kinds, kinds.sum()) * (total - common)
    # The share of the features that are in effect used.
    used = relevance.mean() ** 2 / relevance.square().mean()
    parts = torch.stack([common, used * directions, (1 - used) * (directions + own), used * own])
    shares = divide_or_zero(parts, parts.sum()).tolist()
    tasks = zip(term.dataset.task_names or range(len(term.widths)), term.widths, strict=True)
    length = weight.norm(dim=1, keepdim=True)
    return Sharing(
        dict(zip(("common", "directions", "features", "own"), shares, strict=True)),
        tuple(name if size == 1 else f"{name}[{at}]" for name, size in tasks for at in range(size)),
        (relevance / relevance.mean()).to(dtype),
        *(divide_or_zero(part, length).to(dtype) for part in (center, weight)),
    )
