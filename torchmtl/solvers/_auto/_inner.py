"""The plan's prices under their former names."""

from torchmtl.solvers._objective import DataTerm
from torchmtl.solvers._plan import HESSIANS, choose_hessian, step_cost


def hessians_price(term: DataTerm, memory_limit: float) -> float | None:
    """The gradient steps that cost as much as a solve's Hessians; None if those do not fit."""
    hessian = choose_hessian(term, fixed=False)
    return HESSIANS * hessian.cost / step_cost(term) if hessian.memory <= memory_limit else None
