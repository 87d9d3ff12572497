"""The methods by name, and the choice of one that can solve a problem."""

from dataclasses import replace

from torchmtl.solvers._auto import Auto
from torchmtl.solvers._low_rank import ReducedRank
from torchmtl.solvers._method import Method
from torchmtl.solvers._papers import (
    ADMM,
    FISTA,
    ISTA,
    Alternating,
    DualFISTA,
    DualSpaRSA,
    FoBa,
    SmoothedFISTA,
    SmoothedSpaRSA,
    SpaRSA,
    Subgradient,
)
from torchmtl.solvers._plan import NON_CONVEX_METHODS
from torchmtl.solvers._problem import LOGGER, Problem
from torchmtl.solvers._subset import SubsetSearch

# In the order in which an error message suggests them.
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Auto(),
        SubsetSearch(),
        FoBa(),
        ReducedRank(),
        Alternating(),
        FISTA(),
        SpaRSA(),
        DualFISTA(),
        DualSpaRSA(),
        ADMM(),
        SmoothedFISTA(),
        SmoothedSpaRSA(),
        ISTA(),
        Subgradient(),
    )
}


def resolve_method(method: str | Method) -> Method:
    """The method object for a name or a method object."""
    if isinstance(method, Method):
        return method
    choices = ", ".join(map(repr, METHODS))
    if not isinstance(method, str):
        raise TypeError(
            f"method is {method!r}; give a torchmtl.solvers.Method or one of {choices}."
        )
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, which is unknown; choose one of {choices}.")
    return METHODS[method]


def method_for(method: Method, problem: Problem) -> Method:
    """The method that will run. One that cannot solve the problem is refused before it starts."""
    method = _handed_over(method, problem)
    if problem.term.ranks.distributed:
        _check_distributed(problem, method)
    objection, needed = method.demands(problem)
    if objection is not None:
        raise ValueError(f"method {method.name!r} {objection}. {_alternatives(problem, method)}")
    if needed > method.memory_limit:
        raise MemoryError(
            f"method {method.name!r} would need {needed / 2**20:,.1f} MiB, and its memory_limit is "
            f"{method.memory_limit / 2**20:,.1f} MiB. {_alternatives(problem, method)} Or raise "
            f"the limit: method=solvers.{type(method).__name__}(memory_limit={int(needed) + 1})."
        )
    return method


def _handed_over(method: Method, problem: Problem) -> Method:
    """Where the regularizer is not convex, `"auto"` is the plan's first method that serves."""
    if not isinstance(method, Auto) or problem.penalty.convex:
        return method
    limit = method.memory_limit
    for name, options in NON_CONVEX_METHODS.items():
        method = replace(METHODS[name], memory_limit=limit, **options)
        if (obstacle := _obstacle(method, problem, limit)) is None:
            break
        LOGGER.debug("not %s: it %s", name, obstacle)
    return method


def _obstacle(method: Method, problem: Problem, memory_limit: float) -> str | None:
    """Why the method cannot solve the problem within this memory; None if it can."""
    objection, needed = method.demands(problem)
    if objection is None and needed > memory_limit:
        return f"needs {needed / 2**20:.1f} MiB"
    return objection


def _check_distributed(problem: Problem, method: Method) -> None:
    blocks = problem.term.summary.blocks
    refused = [repr(b.loss) for b in blocks if not (b.loss.smooth or b.loss.of_residual_norm)]
    if not (problem.penalty.convex or isinstance(method, Alternating | ReducedRank | SubsetSearch)):
        refused.append("a regularizer that is not convex")
    if refused:
        raise ValueError(
            "A solve with process_group takes the smooth losses and the calibrated loss with a "
            "convex regularizer or one for method 'alternating', 'reduced_rank' or 'subset', but "
            f"this one has {' and '.join(refused)}. Gather the rows in one process, and solve "
            "there without process_group."
        )


def _alternatives(problem: Problem, refused: Method) -> str:
    names = [
        repr(name)
        for name, method in METHODS.items()
        if _obstacle(_handed_over(method, problem), problem, refused.memory_limit) is None
    ]
    if names:
        return f"Use method={' or '.join(names[:3])}."
    if problem.penalty.convex or problem.penalty.closed_form:
        return "No method solves this problem."
    return (
        "No method solves this sum. Drop a term, give each its own part with Decomposed, or train "
        "under it with ProximalOptimizer."
    )
