"""Refits without a penalty, within the structure that the penalty found."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.regularizers import Decomposed, Regularizer, ask
from torchmtl.selection._structure import Within, span_of
from torchmtl.solvers import DataTerm, Solution, run


class Debias:
    """Refits the solutions of one term. Neighbours on a path with one structure share a refit."""

    def __init__(self, term: DataTerm, options: Mapping[str, Any]) -> None:
        self._term = term
        self._limits: dict[str, Any] = {name: options.get(name) for name in ("tol", "max_iter")}
        self._last: tuple[Tensor, dict[str | None, Within], Solution] | None = None

    def __call__(self, solution: Solution, data_warnings: bool) -> Solution:
        used = torch.stack(list(solution.parts.values()) or [solution.weight]).flatten(0, 1).any(0)
        if not used.any():
            return replace(solution, regularizer=None)
        features = used.nonzero()[:, 0]
        with solving(used.device):
            found = self._structures(solution, features)
        if self._last is not None and not data_warnings:
            earlier_used, earlier, refit = self._last
            alike = torch.equal(used, earlier_used) and earlier.keys() == found.keys()
            if alike and all(found[name].same_as(earlier[name]) for name in found):
                return refit
        refit = self._refit(solution, features, found, data_warnings)
        self._last = used, found, refit
        return refit

    def _structures(self, solution: Solution, features: Tensor) -> dict[str | None, Within]:
        """Each part's, on these features. An undivided weight has the name None."""
        assert solution.regularizer is not None
        named: dict[str | None, Regularizer] = dict(ask.parts(solution.regularizer).items())
        found = {}
        for name, regularizer in (named or {None: solution.regularizer}).items():
            matrix = solution.weight if name is None else solution.parts[name]
            matrix = self._term.design.unscaled(matrix.to(self._term.task_weights))
            lowered = "low_rank" in ask.structure(regularizer)
            rank = len(solution.factors(name).directions) if lowered else None
            found[name] = Within(self._term.ranks.first(matrix[:, features]), regularizer, rank)
        return found

    def _refit(
        self,
        solution: Solution,
        features: Tensor,
        found: dict[str | None, Within],
        data_warnings: bool,
    ) -> Solution:
        span = span_of(found.values())
        for within in found.values():
            within.span = span
        constraint: Regularizer | None
        if None in found:
            constraint = None if found[None].is_everything else found[None]
        else:
            constraint = Decomposed({str(name): within for name, within in found.items()})
        parts = {name: part[:, features] for name, part in solution.parts.items()}
        fit = run(
            self._term.restrict(features),
            constraint,
            init=replace(solution, weight=solution.weight[:, features], parts=parts),
            progress=False,
            data_warnings=data_warnings,
            **self._limits,
        )

        def widen(narrow: Tensor) -> Tensor:
            return torch.zeros_like(solution.weight).index_copy_(1, features, narrow)

        return replace(
            fit,
            weight=widen(fit.weight),
            parts={name: widen(part) for name, part in fit.parts.items()},
            regularizer=None,
            feature_scale=solution.feature_scale,
        )
