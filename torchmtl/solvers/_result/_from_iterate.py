"""From an iterate to the solution that the user gets."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.losses import Probabilistic
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._certificate import Certificate, split_neg_gradient
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, as_stored
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._result._solution import Record, Solution


def rounded(problem: Problem, iterate: Iterate) -> tuple[Iterate, Certificate]:
    """The iterate as the result's dtype will hold it, with the certificate of that very point."""
    return problem.certifier.settle(iterate, as_stored(problem.term, problem.penalty, iterate))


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
        to_solution(problem, *_judged(problem, earlier, certificate), regularizer, method, ())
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
        plan=_plan(problem, method, iterate.n_iter),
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
        _shares=_term_shares(problem, iterate, certificate),
    )


def _plan(problem: Problem, method: str, n_iter: int) -> str:
    if not problem.stages:
        return f"{method} in {problem.precision}" if n_iter else "no iteration was taken"
    # A precision is named where it first applies.
    stages, last = [], None
    for stage in problem.stages:
        what, _, precision = stage.rpartition(" in float")
        stages.append(what if precision == last else stage)
        last = precision if what else last
    return "; then ".join(stages)


def _judged(problem: Problem, earlier: Iterate, last: Certificate) -> tuple[Iterate, Certificate]:
    """A model on the path whose loss the method knows costs no pass over the rows."""
    if earlier.loss is None or earlier.residual is None:
        return rounded(problem, earlier)
    objective = earlier.loss + float(problem.penalty.value(earlier.parts))
    return earlier, replace(last, objective=objective, residual=earlier.residual, scores=None)


def _noise(term: DataTerm, scores: Tensor | None) -> Tensor | None:
    blocks = [b for b in term.summary.blocks if b.loss.pooled and b.loss.of_residual_norm]
    if not blocks or scores is None:
        return None
    tasks = torch.cat([block.tasks for block in blocks])
    levels = term.loss.task_values(scores) / term.task_weights.sqrt()
    return torch.full_like(levels, torch.nan).index_copy_(0, tasks, levels[tasks])


def _term_shares(
    problem: Problem, iterate: Iterate, certificate: Certificate
) -> tuple[Tensor, ...] | None:
    """For each part, its terms' stacked subgradients; None if every part came from one prox."""
    penalty = problem.penalty
    if penalty.closed_form or not penalty.convex:
        return None
    steps = penalty.steps(1 / feature_scales(problem.term.squares))
    shares = split_neg_gradient(penalty, certificate.neg_gradient, iterate, lambda: steps)
    return tuple(torch.stack(shares[span]) for span in penalty.spans)
