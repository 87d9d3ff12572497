"""From an iterate to the solution that the user gets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.losses import Probabilistic
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._certificate import Certificate
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._result._readouts import term_shares
from torchmtl.solvers._result._solution import Record, Solution


def rounded(problem: Problem, iterate: Iterate) -> tuple[Iterate, Certificate]:
    """The iterate as the result's dtype will hold it, with the certificate of that very point."""
    term, certificate = problem.term, problem.certify(iterate)
    design, dtype = term.design, term.dataset.dtype
    if dtype == iterate.parts.dtype:
        return iterate, certificate
    # Rounding may step out of a constraint, and shrinking steps back in.
    for shrink in (0, 1, 8, 64):
        stored = design.scaled(iterate.parts * (1 - shrink * torch.finfo(dtype).eps)).to(dtype)
        parts = design.unscaled(stored.to(iterate.parts))
        if math.isfinite(penalty := float(problem.penalty.value(parts))):
            break
    weight = design.unscaled(stored.sum(0).to(parts))
    bias = term.centered_bias(weight, term.user_bias(weight, iterate.bias).to(dtype).to(weight))
    scores = term.scores(weight, bias)
    objective = float(term.loss.value(scores)) + penalty
    iterate = replace(iterate, parts=parts, bias=bias, scores=scores)
    added = max(objective - certificate.objective, 0.0)
    return iterate, replace(certificate, objective=objective, scores=scores, rounding=added)


def to_solution(
    problem: Problem,
    iterate: Iterate,
    certificate: Certificate,
    regularizer: Regularizer | None,
    method: str,
    history: Sequence[Record],
) -> Solution:
    """Fresh tensors in the result's dtype, with the names that came with the data."""
    term, dataset = problem.term, problem.term.dataset
    design, dtype = term.design, dataset.dtype
    parts = design.scaled(iterate.parts).to(dtype, copy=True, memory_format=torch.contiguous_format)
    weight = parts.sum(0)
    names = () if regularizer is None else ask.parts(regularizer)
    path = tuple(
        to_solution(problem, *rounded(problem, earlier), regularizer, method, ())
        for earlier in iterate.earlier
    )
    noise = _noise(term, certificate.scores)
    scale = design.unscaled(torch.ones_like(iterate.parts[0, 0])) if term.standardize else None
    return Solution(
        weight=weight,
        bias=term.user_bias(design.unscaled(weight.to(iterate.bias)), iterate.bias).to(dtype),
        parts=dict(zip(names, parts, strict=False)),
        objective=certificate.objective,
        gap=certificate.gap,
        converged=problem.shortfall(certificate) <= 1,
        n_iter=iterate.n_iter,
        method=method,
        history=tuple(history),
        regularizer=regularizer,
        task_names=dataset.task_names,
        feature_names=dataset.feature_names,
        widths=term.widths,
        probabilistic=tuple(isinstance(loss, Probabilistic) for loss in term.losses),
        noise=None if noise is None else noise.to(dtype),
        path=path,
        feature_scale=None if scale is None else scale.to(dtype),
        _flat=dataset.flat_targets,
        _shares=term_shares(problem, iterate, certificate),
    )


def _noise(term: DataTerm, scores: Tensor) -> Tensor | None:
    blocks = [block for block in term.loss.blocks if block.pooled and block.of_residual_norm]
    if not blocks:
        return None
    tasks = torch.cat([block.tasks for block in blocks])
    levels = term.loss.task_values(scores) / term.task_weights.sqrt()
    return torch.full_like(levels, torch.nan).index_copy_(0, tasks, levels[tasks])
