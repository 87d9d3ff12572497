"""A regularizer's limits on features and rank, as the schedule loosens them and cuts to them."""

from typing import Any

import torch
from torch import Tensor

from torchmtl.regularizers import (
    Limit,
    MaxFeatures,
    Regularizer,
    Ridge,
    Sum,
    ask,
    feature_budget,
    without_budget,
)


def limits_of(regularizer: Regularizer | None) -> tuple[Limit, ...]:
    return () if regularizer is None else ask.limits(regularizer)


def full_size(limit: Limit, shape: tuple[int, ...]) -> int:
    """The size from which on a limit excludes no weight of this shape."""
    return min(shape[:2]) if limit.of == "rank" else shape[1]


def loosened(regularizer: Any, shape: tuple[int, ...], progress: float) -> Any:
    """The regularizer with its limits that share of the way from none, on a logarithmic scale."""
    for limit in limits_of(regularizer) if progress < 1 else ():
        if limit.size < (full := full_size(limit, shape)):
            size = full * (max(limit.size, 1) / full) ** progress
            regularizer = ask.with_limit(regularizer, limit, round(size))
    return regularizer


def can_cut(regularizer: Regularizer) -> bool:
    """Whether a cut can meet its limits, with the other terms meaning the same on what is left."""
    limits = ask.limits(regularizer)
    if not limits or ask.parts(regularizer) or any(limit.size == 0 for limit in limits):
        return False
    budget, rank, rest = split_limits(regularizer)
    if rank is None:
        return on_columns(rest, torch.arange(1)) is not None
    # A ridge with one strength and no centre is the same in any orthonormal directions.
    isotropic = all(
        type(term) is Ridge and torch.as_tensor(term.strength).ndim == 0 and term.center is None
        for term in ask.terms(rest)
    )
    return isotropic and (budget is None or budget.per_output is None)


def split_limits(regularizer: Regularizer) -> tuple[MaxFeatures | None, int | None, Regularizer]:
    """The budget on the features, the limit on the rank, and the other terms."""
    rest = without_budget(regularizer)
    ranks = [limit for limit in ask.limits(rest) if limit.of == "rank"]
    for limit in ranks:
        rest = ask.with_limit(rest, limit, None)
    return feature_budget(regularizer), min((limit.size for limit in ranks), default=None), rest


def on_columns(regularizer: Regularizer, columns: Tensor) -> Any:
    """The regularizer of those columns alone, or None if one of its terms has no such form."""
    terms = [ask.restrict(term, columns) for term in ask.terms(regularizer)]
    found = [term for term in terms if term is not None]
    return Sum(found) if len(found) == len(terms) else None
