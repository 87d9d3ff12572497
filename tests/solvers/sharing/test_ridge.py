"""A ridge with a centre and uneven strengths, wherever a plain one works."""

import cvxpy as cp
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CENTER, EACH_ENTRY, GROUPS, SOME_FREE
from tests.regularizers.oracle import cvxpy_penalty

EACH_FEATURE = torch.linspace(0.1, 2, 6, dtype=torch.float64)
RIDGES = [
    mtl.Ridge(0.5, CENTER),
    mtl.Ridge(EACH_FEATURE, CENTER[0]),
    mtl.Ridge(SOME_FREE),
    mtl.Ridge(EACH_ENTRY, CENTER),
]


@pytest.fixture
def data():
    X = torch.randn(30, 6, dtype=torch.float64)
    return X, X[:, :3] + torch.randn(30, 3)


def optimum(X, Y, regularizer):
    W, b = cp.Variable((3, 6)), cp.Variable((1, 3))
    penalty, constraints = cvxpy_penalty(regularizer, W)
    loss = cp.sum_squares(X.numpy() @ W.T + torch.ones(30, 1).numpy() @ b - Y.numpy()) / 60
    return cp.Problem(cp.Minimize(loss + penalty), constraints).solve(cp.CLARABEL)


@pytest.mark.sampled
@pytest.mark.parametrize("ridge", RIDGES, ids=repr)
@pytest.mark.parametrize(
    "other",
    [
        mtl.Sum([]),
        mtl.L21(0.2),
        mtl.L21(SOME_FREE),
        mtl.Trace(0.3),
        mtl.GroupLasso(0.2, GROUPS),
        mtl.NonNegative(),
        mtl.TaskVariance(0.4),
        mtl.Ridge(0.2, center=1.0),
    ],
    ids=repr,
)
def test_a_solve_reaches_the_optimum_with_a_true_gap(data, ridge, other):
    fit, best = mtl.solve(*data, other + ridge, tol=1e-8), optimum(*data, other + ridge)
    assert fit.objective == pytest.approx(best, abs=1e-6)
    assert 0 <= fit.gap < 1e-6


@pytest.mark.sampled
@pytest.mark.parametrize(
    "method",
    ["fista", "sparsa", "admm", "dual_fista", "dual_sparsa", "smoothed_fista", "ista"],
)
def test_the_papers_methods_take_it(data, method):
    regularizer = mtl.L1(0.1) + RIDGES[1]
    fit = mtl.solve(*data, regularizer, method=method)
    assert fit.objective == pytest.approx(optimum(*data, regularizer), abs=1e-5)


@pytest.mark.parametrize("other", [mtl.Sum([]), mtl.L21(0.1), mtl.Trace(0.1)], ids=repr)
def test_an_infinite_strength_excludes_its_feature(data, other):
    X, Y = data
    fit = mtl.solve(X, Y, other + mtl.Ridge([torch.inf, *[0.1] * 5]), tol=1e-10)
    without = mtl.solve(X[:, 1:], Y, other + mtl.Ridge(0.1), tol=1e-10)
    assert not fit.weight[:, 0].any()
    assert fit.objective == pytest.approx(without.objective, abs=1e-8)


@pytest.mark.parametrize("limit", [mtl.MaxFeatures(6), mtl.MaxRank(3)], ids=repr)
def test_a_limit_that_does_not_bind_leaves_its_optimum(data, limit):
    fit = mtl.solve(*data, limit + RIDGES[3], tol=1e-9)
    assert fit.objective == pytest.approx(optimum(*data, RIDGES[3]), abs=1e-6)


def test_a_solve_has_gradients_in_the_strengths_and_the_centre(data):
    def weight(strength, center):
        return mtl.solve(*data, mtl.Ridge(strength, center), differentiable=True, tol=1e-15).weight

    inputs = (EACH_ENTRY + 0.1).requires_grad_(), CENTER.clone().requires_grad_()
    assert torch.autograd.gradcheck(weight, inputs, eps=1e-3, atol=1e-3, fast_mode=True)


def test_a_path_runs_from_the_centre_to_the_data(data):
    first, *_, last = mtl.path(*data, RIDGES[0], n_strengths=5).solutions
    assert (first.weight - CENTER).norm() < 0.1 * (last.weight - CENTER).norm()


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
def test_training_reaches_the_solution(data, inner):
    X, Y = data
    head = mtl.MultiTaskLinear(6, 3, regularizer=mtl.L21(0.1) + RIDGES[3]).double()
    optimizer = mtl.ProximalOptimizer(inner(head.parameters(), lr=0.05), head)
    for _ in range(300):
        optimizer.zero_grad()
        mtl.MultiTaskLoss()(head(X), Y).backward()
        optimizer.step()
    expected = mtl.solve(X, Y, head.regularizer).weight
    torch.testing.assert_close(head.weight.detach(), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1, -1.0],), "strength is -1.0 at"),
        ((0.1, torch.nan), "center is nan"),
        ((torch.ones(2, 2, 2),), "strength has shape"),
        (([0.1, 0.2],), "strength has shape"),
        ((0.1, torch.ones(2, 6)), "center has shape"),
        (([torch.inf] * 6, 1.0), "center must be 0"),
    ],
)
def test_bad_arguments_are_named(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        mtl.solve(*data, mtl.L21(0.1) + mtl.Ridge(*arguments))
