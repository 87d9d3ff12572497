"""One solve of a schedule. Under a limit it is a cut, and then a convex problem on what is left.

The cut goes by the head that training has made, which has seen more rows than any sample holds.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._sharding import gather, working_dtype
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import (
    MaxFeatures,
    MaxRank,
    Regularizer,
    Ridge,
    Sum,
    Support,
    ask,
    feature_budget,
    without_budget,
)
from torchmtl.solvers import DataTerm, Solution, run
from torchmtl.training._batch import Batch
from torchmtl.training._cuts import cut_head, each_output, on_host
from torchmtl.training._options import Options
from torchmtl.training._prior import History, best_ridge, guess_ridge

# A sample's own error is far above this tolerance.
SAMPLE_TOL = 1e-2
# The ridge is an estimate, so free directions under it are worth no finer tolerance than this.
FREE_TOL = 1e-3


@dataclass
class HeadSolve:
    """The rows of one solve, with the head's inputs as their x, and its place in the run.

    Attributes:
        share: These rows' share of those that training has seen.
        held_out: A solution's loss on the validation rows, if there are any.
    """

    head: MultiTaskLinear
    rows: Batch
    options: Options
    last: bool
    share: float
    history: History
    held_out: Callable[[Solution], float] | None

    def within(self, regularizer: Regularizer | None) -> tuple[Solution, Tensor | None]:
        """The solution under a regularizer that `can_cut`, and the entries that it may use."""
        head, x = self.head, self.rows.x
        budget, rank, rest = _split(regularizer or Sum([]))
        cut = cut_head(head, self.rows, self.options, budget, rank)
        self.history = self.history.seeing(cut.unexplained)
        columns, alone = cut.support.any(0).nonzero()[:, 0], not ask.terms(rest)
        # The last solve has enough rows to turn the directions too.
        free = self.last and rank is not None
        directions = None if free or cut.directions is None else cut.directions[:, columns]
        scale = cut.spread if alone and self.last and not free else torch.ones_like(cut.spread)

        x = x if cut.support.all() else x[:, columns.to(x.device)]
        start, wide = cut.weight[:, columns] * scale, working_dtype(x)
        if directions is not None:
            x, start = x.to(wide) @ directions.to(x.device, wide).T, start @ directions.T
        else:
            x = x / scale.to(x.device, wide)
        if budget is not None:
            rest = _on_columns(rest, columns)
        term = self.options.term(head, self.rows, x, **({"standardize": False} if alone else {}))
        method = self._method(FREE_TOL if free and alone else None)
        if free:
            assert rank is not None
            rest, method["method"] = rest + MaxRank(rank), "reduced_rank"
        # In the last solve each output chooses anew among the columns that are left.
        choose = self.last and len(cut.support) > 1 and method.get("method", "auto") == "auto"
        if choose and budget is not None:
            rest = rest + budget.on_features(columns)
        elif len(cut.support) > 1:
            rest = rest + Support(cut.support[:, columns].to(x.device))
        # Before the last solve the head moves only by the sample's share, and a task that the
        # sample missed keeps what it has learnt.
        share = (self.share if alone else 1.0) * each_output(term, term.task_weights > 0)

        def solved(ridge: Ridge | None) -> Solution:
            whole = rest if ridge is None else rest + ridge
            found = run(term, whole, init=as_start(term, start, cut.bias), **method)
            weight, bias = on_host(found.weight), on_host(found.bias)
            if not self.last:
                weight, bias = start.lerp(weight, share[:, None]), cut.bias.lerp(bias, share)
            weight = weight / scale if directions is None else weight @ directions
            weight = torch.zeros_like(cut.weight).index_copy(1, columns, weight)
            return replace(
                found,
                weight=term.ranks.first(weight.to(found.weight)),
                bias=term.ranks.first(bias.to(found.bias)),
                objective=found.objective - (0 if ridge is None else float(ridge(found.weight))),
                gap=None,  # It would speak for the chosen features alone.
                regularizer=regularizer,
                feature_scale=None,
                _shares=None,
            )

        width = start.shape[1] if directions is not None else int(cut.support.sum(1).max())
        ridge = guess_ridge(term, start, width, self.history, self.last, free) if alone else None
        # In between, the ridge must also keep the steps that follow small, which no loss can see.
        if ridge is not None and self.held_out is not None and self.last:
            solution = best_ridge(solved, ridge, self.held_out)
        else:
            solution = solved(ridge)
        support = solution.weight.cpu() != 0 if choose else cut.support.squeeze(0)
        return solution, None if budget is None else support

    def plain(self, regularizer: Regularizer | None, warm: bool) -> Solution:
        """The solution that `refit` gives, from the head as it is if `warm`."""
        head, term = self.head, self.options.term(self.head, self.rows)
        start = as_start(term, head.weight, head.bias, dict(head.parts))
        solution = run(term, regularizer, init=start if warm else None, **self._method())
        if self.last:
            return solution
        # A task that the sample missed keeps what it has learnt. So does a head that would be
        # left empty: the backbone would get no gradient, and its features could never grow.
        missed = (term.task_weights == 0) | ~solution.support.any()
        missed = missed.repeat_interleave(torch.tensor(term.widths, device=missed.device))

        def kept(old: Tensor, new: Tensor) -> Tensor:
            return old.to(new).where(missed.view(-1, *[1] * (new.ndim - 1)), new)

        return replace(
            solution,
            weight=kept(start.weight, solution.weight),
            bias=kept(start.bias, solution.bias),
            parts={name: kept(start.parts[name], part) for name, part in solution.parts.items()},
        )

    def _method(self, tol: float | None = None) -> dict[str, Any]:
        given = self.options.of_the_method
        tol = given.get("tol") or (tol if self.last else SAMPLE_TOL)
        # A rare label may be missing from a sample, which is no fault of the data.
        return {**given, "tol": tol, "must_step": True, "data_warnings": self.last}


def can_cut(regularizer: Regularizer | None) -> bool:
    """Whether a cut can meet its limits, with the other terms meaning the same on what is left."""
    limits = () if regularizer is None else ask.limits(regularizer)
    if (
        regularizer is None
        or not limits
        or ask.parts(regularizer)
        or not all(own.size for own in limits)
    ):
        return False
    budget, rank, rest = _split(regularizer)
    if rank is None:
        return _on_columns(rest, torch.arange(1)) is not None
    # A ridge with one strength and no centre is the same in any orthonormal directions.
    ridges = [term for term in ask.terms(rest) if type(term) is Ridge]
    plain = len(ridges) == len(ask.terms(rest)) and all(
        torch.as_tensor(own.strength).ndim == 0 and own.center is None for own in ridges
    )
    return plain and (budget is None or budget.per_output is None)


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


def _split(regularizer: Regularizer) -> tuple[MaxFeatures | None, int | None, Regularizer]:
    """The budget on the features, the limit on the rank, and the other terms."""
    rest = without_budget(regularizer)
    ranks = [limit for limit in ask.limits(rest) if limit.of == "rank"]
    for limit in ranks:
        rest = ask.with_limit(rest, limit, None)
    return feature_budget(regularizer), min((limit.size for limit in ranks), default=None), rest


def _on_columns(regularizer: Regularizer, columns: Tensor) -> Any:
    terms = [ask.restrict(term, columns) for term in ask.terms(regularizer)]
    found = [term for term in terms if term is not None]
    return Sum(found) if len(found) == len(terms) else None
