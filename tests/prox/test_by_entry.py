"""Proxes with one step for each entry, against CVXPY."""

import cvxpy as cp
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.oracle import cvxpy_penalty

STRENGTHS = [0.0, 0.5, 1.0, 2.0, 9.0, 1.0]


@pytest.mark.parametrize(
    "regularizer",
    [mtl.L1(STRENGTHS), mtl.L21(STRENGTHS), mtl.L1Inf(STRENGTHS), mtl.L21(1.0) + mtl.Ridge(0.3)],
    ids=repr,
)
def test_it_finds_the_minimiser_from_nothing_and_from_another_point(regularizer):
    generator = torch.Generator().manual_seed(0)
    linear, noise, logs = torch.randn(3, 5, 6, generator=generator, dtype=torch.float64)
    linear[:, -1], metric = 0, (2 * logs).exp()
    w = cp.Variable(linear.shape)
    model = cp.multiply(metric.numpy() / 2, cp.square(w)) - cp.multiply(linear.numpy(), w)
    least = cp.Problem(cp.Minimize(cp.sum(model) + cvxpy_penalty(regularizer, w)[0])).solve()

    (term,) = regularizer.closed_terms()
    cold, warm = (term.for_solving(linear).entry_prox() for _ in range(2))
    for point in 5 * noise, linear, linear:
        warm(point, metric)
    for v in cold(linear, metric), warm(linear, metric):
        value = (metric * v.square() / 2 - linear * v).sum() + regularizer(v)
        assert float(value) == pytest.approx(least, rel=1e-6)
        assert not v[:, -1].any()
