"""When a quadratic model is solved well enough."""

from torch import Tensor

from torchmtl.solvers._certificate import scaled_conjugates, split_pull
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem


def model_gap(problem: Problem, iterate: Iterate, pull: Tensor, scales: Tensor) -> Tensor:
    """About the penalty's share of a model's duality gap, at a dual point with this pull."""
    penalty, certifier = problem.penalty, problem.certifier
    if certifier.bound is None:
        return pull.new_zeros(())
    if certifier.free_space.blocks:
        pull = pull - certifier.free_space.project(pull)
    shares = split_pull(penalty, pull, iterate, lambda: penalty.steps(1 / scales))
    value, paid = penalty.value(iterate.parts), (pull * iterate.weight).sum()
    # The model's loss lies about as far above its floor as the loss at W = 0 does.
    loss = problem.term.null_fit.scale
    gaps = [
        value + conjugate - paid
        if scale is None
        else value + conjugate - scale * paid + loss * (1 - scale).square()
        for scale, conjugate in scaled_conjugates(penalty, shares)
    ]
    return gaps[0].minimum(gaps[-1]).nan_to_num(0, 0, 0)
