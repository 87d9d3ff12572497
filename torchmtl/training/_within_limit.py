"""A solve under a limit on the features or the rank: a cut, then a convex problem on what is left.

The cut goes by the head that training has made, which has seen more rows than any sample holds.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl._sharding import gather
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import Limit, Regularizer, Ridge, Sum, ask
from torchmtl.solvers import DataTerm, Solution, run
from torchmtl.training._batch import Batch
from torchmtl.training._cut_head import Cut, cut_head, each_output, on_host
from torchmtl.training._cuts import spread
from torchmtl.training._options import Options
from torchmtl.training._prior import Exposure, last_ridge, ridge_in_between

# The ridge is a guess, so free directions under it are worth no finer tolerance than this.
FREE_TOL = 1e-3


class Sample(NamedTuple):
    """The rows of one solve.

    Attributes:
        rows: With the head's inputs as their x.
        share: Of the rows that training has seen.
    """

    rows: Batch
    share: float
    exposure: Exposure


class Solved(NamedTuple):
    """A solution, the features that it may use, and the exposure with what its rows have shown."""

    solution: Solution
    support: Tensor | None
    exposure: Exposure


def limit_to_cut(regularizer: Regularizer | None) -> Limit | None:
    """The limit that a cut can meet, if the other terms keep their meaning on what is left."""
    for limit in ask.limits(regularizer) if regularizer is not None else ():
        assert regularizer is not None
        rest = ask.with_limit(regularizer, limit, None)
        if ask.parts(regularizer) or limit.size == 0:
            return None
        if limit.of == "rank" and all(type(term) is Ridge for term in ask.terms(rest)):
            return limit
        if limit.of == "features" and _on_columns(rest, torch.arange(1)) is not None:
            return limit
    return None


def solve_within(
    head: MultiTaskLinear,
    sample: Sample,
    options: Options,
    regularizer: Regularizer,
    limit: Limit,
    *,
    last: bool,
    method: dict[str, Any],
) -> Solved:
    """Solve under a regularizer that has this limit.

    Before the last, it lies the sample's share of the way from the cut head to the solved one.
    """
    rows = sample.rows
    with solving(rows.x.device):
        cut = cut_head(head, rows, options, limit)
        rest: Any = ask.with_limit(regularizer, limit, None)
        alone, exposure = not ask.terms(rest), sample.exposure.seeing(cut.unexplained)
        if last and cut.directions is not None:
            prior = exposure if alone else None
            solution = _with_free_directions(head, rows, options, regularizer, cut, prior, method)
            return Solved(solution, None, exposure)
        features, scale = cut.features(rows.x), torch.ones_like(cut.weight[0])
        if cut.columns is not None:
            rest = _on_columns(rest, cut.columns)
        if alone and last:
            scale = spread(cut.covariance)
            wide = torch.promote_types(features.dtype, torch.float32)
            features = features / scale.to(features.device, wide)
        term = options.term(head, rows, features, **({"standardize": False} if alone else {}))
        if alone and last:
            rest = last_ridge(term, cut.weight * scale, exposure, free=False)
        elif alone:
            rest = ridge_in_between(term, cut.weight, exposure)
        start = as_start(term, cut.weight * scale, cut.bias)
        found = run(term, rest, init=start, must_step=True, **method)

        weight, bias = on_host(found.weight) / scale, on_host(found.bias)
        if not last:  # A task that the sample missed keeps what it has learnt.
            share = (sample.share if alone else 1.0) * each_output(term, term.task_weights > 0)
            weight, bias = cut.weight.lerp(weight, share[:, None]), cut.bias.lerp(bias, share)
        weight = cut.widened(weight, head.in_features).to(found.weight)
        solution = replace(
            found,
            weight=term.ranks.first(weight),
            bias=term.ranks.first(bias.to(found.bias)),
            objective=found.objective - (float(rest(found.weight)) if alone else 0),
            gap=None,  # It would speak for the chosen features alone.
            regularizer=regularizer,
            feature_scale=None,
            _shares=None,
        )
        if cut.columns is None:
            return Solved(solution, None, exposure)
        support = cut.widened(torch.ones_like(cut.weight[:1]), head.in_features)[0] > 0
        return Solved(solution, support, exposure)


def _with_free_directions(
    head: MultiTaskLinear,
    rows: Batch,
    options: Options,
    regularizer: Regularizer,
    cut: Cut,
    exposure: Exposure | None,
    method: dict[str, Any],
) -> Solution:
    """The last solve under a limit on the rank has enough rows to turn the directions too.

    `exposure` is given where the limit is the whole regularizer.
    """
    weight, alone = cut.widened(cut.weight, head.in_features), exposure is not None
    term = options.term(head, rows, None, **({"standardize": False} if alone else {}))
    ridge = Ridge(0.0) if exposure is None else last_ridge(term, weight, exposure, free=True)
    tol = method.get("tol") or (FREE_TOL if alone else None)
    method = {**method, "method": "reduced_rank", "tol": tol}
    start = as_start(term, weight, cut.bias)
    found = run(term, regularizer + ridge if alone else regularizer, init=start, **method)
    objective = found.objective - float(ridge(found.weight))
    return replace(found, objective=objective, regularizer=regularizer, _shares=None)


def as_start(
    term: DataTerm, weight: Tensor, bias: Tensor | None, parts: Mapping[str, Tensor] | None = None
) -> Solution:
    """A head's values as `init`. A bare weight would start without its bias and its parts."""
    like = term.zeros()
    return Solution(
        weight=gather(weight.detach()).to(like),
        bias=like[:, 0] if bias is None else gather(bias.detach()).to(like),
        parts={name: gather(part.detach()).to(like) for name, part in (parts or {}).items()},
        objective=math.nan,
        gap=None,
        converged=False,
        n_iter=0,
        method="training",
        history=(),
        regularizer=None,
        task_names=None,
        feature_names=None,
        widths=term.widths,
    )


def _on_columns(regularizer: Regularizer, columns: Tensor) -> Regularizer | None:
    terms = [ask.restrict(term, columns) for term in ask.terms(regularizer)]
    found = [term for term in terms if term is not None]
    return Sum(found) if len(found) == len(terms) else None
