"""One solve of a schedule. Under a limit it is a cut, and then a convex problem on what is left.

The cut goes by the head that training has made, which has seen more rows than any sample holds.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._sharding import gather, working_dtype
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import MaxRank, Regularizer, Ridge, Sum, Support, ask
from torchmtl.solvers import DataTerm, LinearModel, Solution, run
from torchmtl.training._batch import Batch
from torchmtl.training._cuts import cut_head, each_output, on_host
from torchmtl.training._limits import on_columns, split_limits
from torchmtl.training._options import Options
from torchmtl.training._prior import best_ridge, guess_ridge, label_noise

# A sample's own error is far above this tolerance.
SAMPLE_TOL = 1e-2
# The ridge is an estimate, so free directions under it are worth no finer tolerance than this.
FREE_TOL = 1e-3


@dataclass
class HeadSolve:
    """The rows of one solve, with the head's inputs as their x, and its place in the run.

    Attributes:
        share: These rows' share of those that training has seen.
        epochs: How often training has seen each row.
        noise: The `label_noise` so far. A solve under a limit updates it.
        held_out: The loss on the validation rows, if there are any.
    """

    head: MultiTaskLinear
    rows: Batch
    options: Options
    last: bool
    share: float
    epochs: float
    noise: float | None
    held_out: DataTerm | None

    def within(self, regularizer: Regularizer | None) -> tuple[Solution, Tensor | None]:
        """The solution under a regularizer that `can_cut`, and the entries that it may use."""
        head, x = self.head, self.rows.x
        budget, rank, rest = split_limits(regularizer or Sum([]))
        cut = cut_head(head, self.rows, self.options, budget, rank)
        self.noise = label_noise(self.noise, self.epochs, cut.unexplained)
        columns = cut.support.any(0).nonzero()[:, 0]
        needs_ridge = not ask.terms(rest)
        # The last solve has enough rows to turn the directions too.
        free = self.last and rank is not None

        # The solve sees the columns that are left: along the cut's directions, or over a scale.
        directions = None if free or cut.directions is None else cut.directions[:, columns]
        standardized = needs_ridge and self.last and not free
        scale = cut.spread if standardized else torch.ones_like(cut.spread)
        x = x if cut.support.all() else x[:, columns.to(x.device)]
        start, wide = cut.weight[:, columns] * scale, working_dtype(x)
        if directions is not None:
            x, start = x.to(wide) @ directions.to(x.device, wide).T, start @ directions.T
        else:
            x = x / scale.to(x.device, wide)
        changes = {"standardize": False} if needs_ridge else {}
        term = self.options.term(head, self.rows, x, **changes)
        init = LinearModel(start.to(term.zeros()), cut.bias, term.widths)

        method = self._method(FREE_TOL if free and needs_ridge else None)
        if budget is not None:
            rest = on_columns(rest, columns)
        if rank is not None and free:
            rest, method["method"] = rest + MaxRank(rank), "reduced_rank"
        # In the last solve each output chooses anew among the columns that are left.
        choose = self.last and len(cut.support) > 1 and method.get("method", "auto") == "auto"
        if choose and budget is not None:
            rest = rest + budget.on_features(columns)
        elif len(cut.support) > 1:
            rest = rest + Support(cut.support[:, columns].to(x.device))
        # Before the last solve the head moves only by the sample's share, and a task that the
        # sample missed keeps what it has learnt.
        share = (self.share if needs_ridge else 1.0) * each_output(term, term.task_weights > 0)

        def solved(ridge: Ridge | None) -> Solution:
            whole = rest if ridge is None else rest + ridge
            found = run(term, whole, init=init, **method)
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
        ridge = None
        if needs_ridge:
            ridge = guess_ridge(term, start, width, self.epochs, self.noise, self.last, free)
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
        start = linear_model(head, term)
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


def linear_model(head: MultiTaskLinear, term: DataTerm) -> LinearModel:
    """The head's present values, whole, on the device and in the dtype of the data."""
    like = term.zeros()
    weight = gather(head.weight.detach()).to(like)
    bias = like[:, 0] if head.bias is None else gather(head.bias.detach()).to(like)
    parts = {name: gather(part.detach()).to(like) for name, part in head.parts.items()}
    return LinearModel(weight, bias, term.widths, parts=parts)
