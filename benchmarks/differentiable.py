"""A solve as a layer, beside cvxpylayers."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import figure, heading, row
from benchmarks.timing import timed

ROWS, FEATURES, TASKS = 200, 50, 10

Layer = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def gradients(arena: Arena) -> Iterator[str]:
    """Forward plus backward for least squares under L21, 200 rows × 50 features × 10 tasks.

    The loss is that of other rows, and its gradient goes to X, y and the strength. Both run with
    their defaults in float64, and building the peer's layer is not timed. The error is that of the
    strength's gradient, relative to a central difference.
    """
    generator = torch.Generator().manual_seed(0)
    draw = partial(torch.randn, generator=generator, dtype=torch.float64)
    X, weight = draw(2 * ROWS, FEATURES), draw(10, TASKS)
    Y = X[:, :10] @ weight + draw(2 * ROWS, TASKS)
    (X, X_other), (Y, Y_other) = X.chunk(2), Y.chunk(2)
    top = mtl.max_strength(X, Y, mtl.L21(1.0))
    layers = {"torchmtl": _ours} | ({"cvxpylayers": _cvxpylayers()} if arena.has_peers else {})

    def loss(layer: Layer, *inputs: Tensor) -> Tensor:
        weight, bias = layer(*inputs)
        return (X_other @ weight.T + bias - Y_other).square().mean()

    def forward_and_backward(layer: Layer, strength: Tensor) -> float:
        inputs = [each.clone().requires_grad_() for each in (X, Y, strength)]
        return float(torch.autograd.grad(loss(layer, *inputs), inputs)[2])

    yield heading("share of the largest strength", "layer", "ms", "times ours", "error")
    for share in 0.1, 0.01:
        strength = torch.tensor(share * top, dtype=torch.float64)
        above, below = (loss(_ours, X, Y, strength + step) for step in (1e-6, -1e-6))
        slope = float(above - below) / 2e-6
        times = {}
        for name, layer in layers.items():
            times[name], found = timed(partial(forward_and_backward, layer, strength))
            ratio = figure(times[name] / times["torchmtl"])
            yield row(
                share, name, figure(1e3 * times[name]), ratio, f"{abs(found / slope - 1):.0e}"
            )


def _ours(X: Tensor, Y: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    fit = mtl.solve(X, Y, mtl.L21(strength), differentiable=True)
    return fit.weight, fit.bias


def _cvxpylayers() -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    X, Y = cp.Parameter((ROWS, FEATURES)), cp.Parameter((ROWS, TASKS))
    strength = cp.Parameter(nonneg=True)
    weight, bias = cp.Variable((TASKS, FEATURES)), cp.Variable((1, TASKS))
    scores = X @ weight.T + torch.ones(ROWS, 1).numpy() @ bias
    penalty = strength * cp.sum(cp.norm(weight, 2, axis=0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(scores - Y) / (2 * ROWS) + penalty))
    return CvxpyLayer(problem, parameters=[X, Y, strength], variables=[weight, bias])
