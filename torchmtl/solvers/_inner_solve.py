"""A problem within one iteration of a method, solved by another method."""

from dataclasses import replace

from torchmtl.solvers._method import Method
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem


def solve_inner(
    method: Method, problem: Problem, start: Iterate, max_iter: int, must_step: bool = True
) -> tuple[Iterate, Problem]:
    """The method's result, and the problem in the form that has certified it.

    The start's dual variables are used too. Without `must_step`, a start may be the result.
    """
    prepared, _, steps = method.set_up(problem, max_iter)

    def transferred(point: Iterate) -> Iterate:
        """Scores and their dual variables mean nothing on other rows, as compressed ones are."""
        if prepared.term is problem.term:
            return point
        return replace(point, scores=None, derivatives=None, dual_point=None)

    def is_solved(point: Iterate) -> bool:
        return prepared.shortfall(prepared.certify(point)) <= 1

    parts, duals = problem.penalty.make_feasible(start.parts), start.derivatives
    point = Iterate(parts, start.bias, derivatives=duals, subgradients=start.subgradients)
    point = start = transferred(point)
    if must_step or not is_solved(start):
        for point in steps(start):
            if point.n_iter >= max_iter or is_solved(point):
                break
    return transferred(point), prepared


def relative_error(problem: Problem, iterate: Iterate) -> float:
    """The gap over the loss at W = 0, or else the residual: what `tol` is compared with."""
    return replace(problem, tol=1.0).shortfall(problem.certify(iterate))
