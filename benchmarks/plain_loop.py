"""What a user could write in place of `solve`: FISTA in float32, with backtracking and restarts."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

import torchmtl as mtl

# The step grows a little before each trial. That is faster than only ever shrinking it.
RELAX = 0.9


def mean_loss(scores: Tensor, y: Tensor) -> Tensor:
    """Cross-entropy for a vector of classes, and the summed logistic losses for a matrix."""
    if y.ndim == 1:
        return functional.cross_entropy(scores, y)
    return functional.binary_cross_entropy_with_logits(scores, y.to(scores)) * y.shape[1]


def fista(
    X: Tensor, y: Tensor, regularizer: mtl.Regularizer, goal: float, goes_on: Callable[[], bool]
) -> bool:
    """Whether the objective falls to `goal` while `goes_on()` holds. A step takes two products."""
    targets = (functional.one_hot(y) if y.ndim == 1 else y).to(X)
    rates = targets.mean(0)
    weight, bias = (
        X.new_zeros(len(rates), X.shape[1]),
        rates.log() if y.ndim == 1 else rates.logit(),
    )
    last = ahead = weight, bias, bias.expand_as(targets)
    curvature, momentum, objective = 1.0, 1.0, math.inf
    while goes_on():
        loss = float(mean_loss(ahead[2], y))
        slopes = (ahead[2].softmax(1) if y.ndim == 1 else ahead[2].sigmoid()).sub_(targets)
        gradients = slopes.T @ X / len(X), slopes.mean(0)
        curvature *= RELAX
        while True:
            weight = regularizer.prox(ahead[0] - gradients[0] / curvature, 1 / curvature)
            bias = ahead[1] - gradients[1] / curvature
            scores = torch.addmm(bias, X, weight.T)
            steps = zip((weight - ahead[0], bias - ahead[1]), gradients, strict=True)
            model = sum(float((step * (g + curvature / 2 * step)).sum()) for step, g in steps)
            if (new_loss := float(mean_loss(scores, y))) <= loss * (1 + 1e-6) + model:
                break
            curvature *= 2
        before, objective = objective, new_loss + float(regularizer(weight))
        if objective <= goal:
            return True
        momentum = 1.0 if objective > before else momentum
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        reach, momentum, new = 1 + (momentum - 1) / following, following, (weight, bias, scores)
        ahead, last = tuple(a.lerp(b, reach) for a, b in zip(last, new, strict=True)), new
    return False
