"""L-BFGS from a given first Hessian, which `torch.optim.LBFGS` does not take."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

MEMORY = 10
SUFFICIENT_DECREASE = 1e-4
TRIALS = 25


class Sample(NamedTuple):
    """A function at one point."""

    x: Tensor
    value: float
    gradient: Tensor


class _Secant(NamedTuple):
    step: Tensor
    change: Tensor
    curvature: float


def descend(
    evaluate: Callable[[Tensor], Sample],
    inverse: Callable[[Tensor], Tensor],
    here: Sample,
    read: Callable[[Tensor], float],
) -> Iterator[tuple[Sample, float]]:
    """Each point, with the fall that a quadratic model expects from it. It ends where none is left.

    Args:
        evaluate: The function.
        inverse: Multiplies by the inverse of the first Hessian.
        here: The first point.
        read: Makes a number of a scalar, the same on all ranks.
    """
    secants: deque[_Secant] = deque(maxlen=MEMORY)
    scale = 1.0
    while True:
        direction = _newton_direction(here.gradient, secants, inverse, scale)
        slope = read(here.gradient.dot(direction))
        yield here, slope / 2
        length = 1.0
        for _ in range(TRIALS):
            there = evaluate(here.x - length * direction)
            if there.value < here.value - SUFFICIENT_DECREASE * length * slope:
                break
            length /= 3
        else:
            return
        step, change = there.x - here.x, there.gradient - here.gradient
        # Where the function bends down, the pair would spoil the model, and steps may be longer.
        if (curvature := read(step.dot(change))) > 0:
            secants.append(_Secant(step, change, curvature))
            scale = curvature / read(change.dot(inverse(change)))
        else:
            scale *= 2
        here = there


def _newton_direction(
    gradient: Tensor, secants: deque[_Secant], inverse: Callable[[Tensor], Tensor], scale: float
) -> Tensor:
    shares = []
    for step, change, curvature in reversed(secants):
        shares.append(step.dot(gradient) / curvature)
        gradient = gradient - shares[-1] * change
    direction = scale * inverse(gradient)
    for step, change, curvature in secants:
        direction = direction + (shares.pop() - change.dot(direction) / curvature) * step
    return direction
