"""The proxes that are put together from others, on weights large enough to go wrong."""

import itertools

import cvxpy as cp
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.oracle import cvxpy_penalty

NN = mtl.NonNegative()
TREE = [[0, 1], [2, 3], [0, 1, 2, 3], [3], [4, 5, 6], range(7)]
GROUPS = [0, 0, 1, 2, 2]
CLOSED = [
    NN + mtl.L1Inf(1.0) + mtl.Ridge(0.2),
    NN + mtl.L1(0.2) + mtl.L21(0.7, over="tasks"),
    NN + mtl.L1InfBall(1.5),
    NN + mtl.TaskGroups(0.2, TREE) + mtl.GroupLasso(0.4, GROUPS),
    NN + mtl.Fused(0.3) + mtl.L1([0, 0.1, 0.2, 0.3, 0]) + mtl.L21(0.5),
    mtl.Fused(0.4) + mtl.L1Inf(0.6) + mtl.GroupLasso(0.4, GROUPS),
    mtl.TaskGroups([0.1, 0.5, 0.3, 0.0, 0.8, 0.2], TREE) + mtl.L1(0.1),
]
OPEN = [
    mtl.Fused(0.3) + mtl.TaskGroups(0.3, TREE),
    mtl.Fused(0.3) + mtl.L21(0.7, over="tasks"),
    mtl.L1Inf(0.6) + mtl.TaskGroups(0.3, TREE),
    mtl.TaskGroups(0.8, [[0, 1, 2], [2, 3, 4], [4, 5, 6], [6, 0]]),
    NN + mtl.Trace(0.8),
]


def weight(shape=(7, 5), seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("regularizer", CLOSED + OPEN, ids=repr)
def test_the_prox_matches_cvxpy_and_is_one_term_where_that_is_right(regularizer):
    assert (len(regularizer.closed_terms()) == 1) == (regularizer in CLOSED)
    w, V = weight(), cp.Variable((7, 5))
    penalty, constraints = cvxpy_penalty(regularizer, V)
    cp.Problem(cp.Minimize(cp.sum_squares(V - w.numpy()) / 2 + penalty), constraints).solve(
        cp.CLARABEL
    )
    torch.testing.assert_close(regularizer.prox(w, 1.0), torch.tensor(V.value), atol=3e-4, rtol=0)


@pytest.mark.sampled
@pytest.mark.parametrize("regularizer", [CLOSED[i] for i in (1, 3, 4, 5, 6)] + OPEN, ids=repr)
def test_the_dual_norm_matches_cvxpy(regularizer):
    g, V = weight(seed=1), cp.Variable((7, 5))
    penalty, constraints = cvxpy_penalty(regularizer, V)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(g, V))), [penalty <= 1, *constraints])
    assert float(regularizer.dual_norm(g)) == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)


def test_overlapping_groups_all_have_exact_zeros():
    v = OPEN[3].prox(weight(), 1.0)
    assert torch.equal(v == 0, v.abs() < 1e-7)
    assert 0 < (v == 0).sum() < v.numel()


@pytest.mark.parametrize("n_tasks", [1, 2, 5, 64])
def test_the_fused_prox_meets_its_optimality_conditions(n_tasks):
    ramp = torch.arange(n_tasks, dtype=torch.float64)[:, None]
    noise = weight((n_tasks, 20))
    w = torch.cat([noise, noise.round(), noise.cumsum(0), ramp**2, (-1.1) ** ramp], 1)
    t = torch.logspace(-2, 1, w.shape[1], dtype=w.dtype)[torch.arange(62) * 7 % 62]
    v = mtl.prox.fused(w, t)
    # The running sums of v − w are t times a subgradient of each difference's size.
    sums, jumps = (v - w).cumsum(0), v.diff(dim=0)
    assert (sums[-1].abs() < 1e-9).all()
    assert (sums.abs() <= t + 1e-9).all()
    assert ((sums[:-1] - t * jumps.sign()).abs() < 1e-9)[jumps.abs() > 1e-12].all()
    assert torch.equal(jumps[:, :20] == 0, jumps[:, :20].abs() < 1e-9)


@pytest.mark.parametrize("kind", [mtl.MCP, mtl.SCAD])
def test_a_folded_prox_is_the_global_minimum_of_the_integrated_slope(kind):
    s, gamma = 0.8, 3.0
    grid = torch.linspace(0, 8, 16_001, dtype=torch.float64)
    falling = s - grid / gamma if kind is mtl.MCP else (gamma * s - grid) / (gamma - 1)
    values = torch.cat([grid[:1], torch.cumulative_trapezoid(falling.clamp(0, s), grid)])
    lengths, direction = grid[100:-100:307], torch.tensor([[0.6], [-0.8]], dtype=grid.dtype)
    assert float(kind(s, gamma)(direction * lengths)) == pytest.approx(values[100:-100:307].sum())
    for step in 0.3, 1.0, 2.0, 3.0, 9.0:
        best = grid[((grid - lengths[:, None]) ** 2 / 2 + step * values).argmin(1)]
        found = kind(s, gamma).prox(direction * lengths, step)
        torch.testing.assert_close(found, direction * best, atol=1e-3, rtol=0)


def test_non_negative_with_a_limit_on_features_keeps_the_best_columns():
    w = weight()
    found = (NN + mtl.MaxFeatures(2)).prox(w, 1.0)
    masks = [torch.eye(5)[list(pair)].sum(0) for pair in itertools.combinations(range(5), 2)]
    assert torch.equal(found, min((w.clamp_min(0) * m for m in masks), key=w.dist))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mtl.TaskGroups(0.1, [0, 0, 1]), "groups has 0 in place of a list"),
        (lambda: mtl.TaskGroups(0.1, []), "groups is empty"),
        (lambda: mtl.TaskGroups(0.1, [[0], []]), r"groups\[1\]"),
        (lambda: mtl.TaskGroups(0.1, [[0, 0]]), r"groups\[0\]"),
        (lambda: mtl.TaskGroups(0.1, [[-1]]), r"groups\[0\]"),
        (lambda: mtl.TaskGroups(0.1, [["rent"]]), r"groups\[0\]"),
        (lambda: mtl.TaskGroups([0.1, 0.2], [[0]]), "strength has 2 values"),
        (lambda: mtl.ClusteredTasks(0.1, 0.1, 0), "n_clusters"),
        (lambda: mtl.ClusteredTasks(0.1, 0.0, 2), "beta"),
        (lambda: mtl.MCP(0.1, 0.0), "gamma"),
        (lambda: mtl.SCAD(0.1, 1.0), "gamma"),
        (lambda: mtl.MaxRank(1.5), "r is 1.5"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
