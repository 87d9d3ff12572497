"""From the labels to a prior, and the solve under it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import LearnedSharing, Ridge
from torchmtl.solvers._objective import DataTerm
from torchmtl.solvers._result import Sharing, Solution
from torchmtl.solvers._sharing._borrowing import borrow, choose_lenders, left_out_scores
from torchmtl.solvers._sharing._factors import fit_factors
from torchmtl.solvers._sharing._model import Model
from torchmtl.solvers._sharing._pooling import common_prior
from torchmtl.solvers._sharing._sample import Sample

Run = Callable[..., Solution]
BIAS_STEPS = 6


def learn_sharing(
    term: DataTerm, regularizer: LearnedSharing, run: Run, **options: Any
) -> Solution:
    """Estimate the prior, and solve under it. `run` is the driver, and `options` go to it."""
    check_learnable(term)
    model = Model(Sample(term))
    model.fit()
    model = _with_sharing(model)
    return replace(solve_under(model, term, run, **options), regularizer=regularizer)


def fit_beside(term: DataTerm, weight: Tensor, run: Run, **options: Any) -> Solution:
    """Solve for new tasks, whose prior comes from a `weight` that other tasks have learnt."""
    check_learnable(term)
    model = Model(Sample(term))
    model.fit()
    weight = weight.to(model.own)
    weight = term.design.unscaled(weight[weight.any(1)])
    if len(weight):
        scores = model.sample.scores_of(weight)
        # The old tasks' units are unknown. Their scores are taken to be like the new task's signal.
        logs = scores.square().mean(0).log()
        mean, spread = common_prior(logs, torch.ones_like(logs), 1.0)
        unit = (mean.lerp(logs.nan_to_num(neginf=0), spread / (spread + 1)) / 2).exp()
        mixes = borrow(model, scores / unit, weight.new_ones(len(model.own), len(weight)))
        model.center, model.common = (mix / unit @ weight for mix in mixes)
    return solve_under(model, term, run, **options)


def check_learnable(term: DataTerm) -> None:
    if term.ranks.distributed:
        raise ValueError(
            "LearnedSharing() cannot take rows that are sharded over a process_group. Gather them "
            "in one process, or learn on one rank's rows and solve on all under that fit.prior."
        )
    if refused := [loss for loss in term.losses if not loss.smooth]:
        raise ValueError(
            f"LearnedSharing() needs a smooth loss, and {refused[0]!r} has a kink. Use one such as "
            "'squared', 'huber', 'logistic', 'poisson' or 'cross_entropy'."
        )


def _with_sharing(alone: Model) -> Model:
    lenders, task = choose_lenders(alone), alone.sample.task
    # The classes of a softmax sum to 0, so they must not lend to each other.
    if not (lends := task[:, None] != task[lenders]).any():
        return alone
    model, weight = alone.copy(), alone.weight()
    mixes = borrow(model, left_out_scores(alone, weight, lenders), lends)
    model.center, model.common = (mix @ weight[lenders] for mix in mixes)
    if model.evidence - alone.evidence > alone.posterior.dof[:, 0].mean():
        factors = alone.copy()
        if fit_factors(factors, model.evidence):
            return factors
    return model


def solve_under(model: Model, term: DataTerm, run: Run, **options: Any) -> Solution:
    sample = model.sample
    unit = sample.unit[:, None]
    label_weight = divide_or_zero(term.output_weights, sample.n_labels)
    label_weight = label_weight.masked_fill(label_weight == 0, 1)
    strength = (label_weight * sample.dispersion * model.noise / model.own)[:, None] / unit**2
    prior = Ridge(strength / model.relevance if model.selects else strength, model.center * unit)
    if options.get("init") is None:
        options["init"] = term.design.scaled((model.center + model.weight()) * unit)
    fit = run(term, prior, **options, data_warnings=False)
    weight = term.design.unscaled(fit.weight.to(unit))
    bias = fit.bias if term.design.center is None else _shrunk_bias(model, term, weight, fit.bias)
    objective = float(term.task_losses(fit.weight, bias).sum() + prior(weight))
    return replace(
        fit,
        bias=bias,
        objective=objective,
        gap=None,
        prior=prior,
        sharing=_sharing(model, term, weight),
    )


def _shrunk_bias(model: Model, term: DataTerm, weight: Tensor, unshrunk: Tensor) -> Tensor:
    """The bias under its own prior, which is finite for a task with one class or no label."""
    sample, unit = model.sample, model.sample.unit
    scores = model.features.times(
        (weight / model.relevance.sqrt() / unit[:, None])[..., None], model.h.shape
    )[..., 0]
    bias = (
        sample.start[:, :1]
        - divide_or_zero((scores * sample.weights).sum(1), sample.counts)[:, None]
    )
    for _ in range(1 if sample.quadratic else BIAS_STEPS):
        targets, h = sample.observations(scores + bias)
        h, precision = h / model.noise[:, None], 1 / model.bias_variance
        new = ((h * (targets - scores)).sum(1) + precision * model.bias) / (h.sum(1) + precision)
        bias = sample.step(bias, new[:, None])
    shrunk = term.user_bias(weight, bias[:, 0] * unit).to(unshrunk)
    return torch.where(sample.n_labels > sample.weights.shape[1], unshrunk, shrunk)


def _sharing(model: Model, term: DataTerm, weight: Tensor) -> Sharing:
    spread, relevance = term.squares.sqrt(), model.relevance
    common = (model.common * spread).square().sum()
    directions = ((model.center - model.common) * spread).square().sum()
    own = model.own.sum() * (relevance @ term.squares)
    # The share of the features that are in effect used.
    used = relevance.mean() ** 2 / relevance.square().mean()
    parts = torch.stack([common, used * directions, (1 - used) * (directions + own), used * own])
    shares = dict(
        zip(
            ("common", "directions", "features", "own"),
            divide_or_zero(parts, parts.sum()).tolist(),
            strict=True,
        )
    )
    length, dtype = (weight * spread).norm(dim=1, keepdim=True), term.dataset.dtype
    borrowed, fitted = (
        divide_or_zero(w * spread, length).to(dtype)
        for w in (model.center * model.sample.unit[:, None], weight)
    )
    names = term.dataset.task_names or range(len(term.widths))
    outputs = tuple(
        name if size == 1 else f"{name}[{at}]"
        for name, size in zip(names, term.widths, strict=True)
        for at in range(size)
    )
    return Sharing(shares, outputs, (relevance / relevance.mean()).to(dtype), borrowed, fitted)
