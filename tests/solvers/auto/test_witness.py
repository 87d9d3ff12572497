"""The mixture of the last points, where the pull is affine and the optimum is known."""

import torch

from torchmtl.data import Ranks
from torchmtl.solvers._auto._witness import Witnesses
from torchmtl.solvers._objective import Iterate


def test_the_witness_has_its_own_pull_and_less_error_than_any_point():
    generator = torch.Generator().manual_seed(0)
    best, subgradient, *directions = torch.randn(4, 3, 5, generator=generator, dtype=torch.float64)
    curvatures = torch.linspace(1, 3, 5, dtype=torch.float64)

    def neg_gradient(weight):
        return subgradient - curvatures * (weight - best)

    offsets = [(1.0, 0.2), (-0.6, 0.7), (-0.1, -0.8)]
    weights = [best + a * directions[0] + b * directions[1] for a, b in offsets]
    points = [Iterate(weight[None], weight.sum(1)) for weight in weights]
    witnesses = Witnesses(points[0], torch.float64, Ranks())
    *_, dual_point = [
        witnesses.after(point, neg_gradient(point.weight), subgradient) for point in points
    ]

    torch.testing.assert_close(dual_point.neg_gradient, neg_gradient(dual_point.point.weight))
    torch.testing.assert_close(dual_point.point.bias, dual_point.point.weight.sum(1))
    least = min((neg_gradient(weight) - subgradient).norm() for weight in weights)
    assert (dual_point.neg_gradient - subgradient).norm() < least / 100
