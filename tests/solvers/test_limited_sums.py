"""Sums with a limit on the features or the rank."""

from functools import partial
from itertools import combinations

import cvxpy as cp
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.oracle import cvxpy_penalty
from tests.solvers.oracle import Oracle, make_problem

OPTIONS = {"bias": False, "reduction": "sum", "tol": 1e-9}


def orthonormal():
    """On such a design the global optimum is one prox of XᵀY."""
    generator = torch.Generator().manual_seed(0)
    X, Y = (torch.randn(12, size, generator=generator, dtype=torch.float64) for size in (5, 4))
    return torch.linalg.qr(X).Q, Y


@pytest.mark.sampled
@pytest.mark.parametrize(
    "rest",
    [
        mtl.L21(0.5),
        mtl.L1(0.3) + mtl.L21(0.2) + mtl.Ridge(0.4),
        mtl.L1Inf(0.9),
        mtl.Fused(0.3),
        mtl.Trace(0.1),
        mtl.L21(0.1, over="tasks"),
        mtl.NonNegative() + mtl.L21(0.1),
        mtl.TaskVariance(0.5),
        mtl.MaxRank(1),
    ],
    ids=repr,
)
def test_max_features_with_another_term_is_the_best_of_all_subsets(rest):
    X, Y = orthonormal()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(2) + rest, **OPTIONS)
    subsets = combinations(range(5), 2)
    best = min(mtl.solve(X[:, pair], Y, rest, **OPTIONS).objective for pair in subsets)
    assert (fit.converged, int(fit.support.sum())) == (True, 2)
    assert fit.objective == pytest.approx(best, rel=1e-7)


def test_max_rank_with_the_trace_norm_shrinks_the_leading_factors():
    X, Y = orthonormal()
    fit = mtl.solve(X, Y, mtl.MaxRank(2) + mtl.Trace(0.3) + mtl.Ridge(0.5), **OPTIONS)
    left, values, right = torch.linalg.svd(Y.T @ X)
    assert (fit.converged, fit.rank) == (True, 2)
    torch.testing.assert_close(fit.weight, left[:, :2] * (values[:2] - 0.3) / 1.5 @ right[:2])


@pytest.mark.parametrize(
    ("limit", "norm"), [(mtl.MaxRank(3), mtl.Trace(0.05)), (mtl.MaxFeatures(8), mtl.L21(0.05))]
)
def test_a_limit_that_excludes_nothing_leaves_the_convex_optimum(limit, norm):
    X, Y = make_problem("logistic")
    limited, convex = (
        mtl.solve(X, Y, each, loss="logistic", standardize=True) for each in (limit + norm, norm)
    )
    assert limited.objective == pytest.approx(convex.objective, rel=1e-5)


@pytest.mark.parametrize(
    "regularizer",
    [
        mtl.MaxRank(1) + mtl.L1(0.1),
        mtl.MaxFeatures(2) + mtl.MCP(0.1),
        mtl.MaxFeatures(None, per_output=2) + mtl.MaxRank(1),
    ],
    ids=repr,
)
def test_a_sum_without_a_closed_form_is_refused_with_advice(regularizer):
    with pytest.raises(ValueError, match=r"No method solves this sum.*ProximalOptimizer"):
        mtl.solve(*orthonormal(), regularizer)


@pytest.mark.sampled
@pytest.mark.parametrize("ridge", [0.0, 0.2])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_sparse_reduced_rank_regression_is_optimal_in_each_factor(loss, ridge):
    X, Y = make_problem(loss, n=80, d=10, n_tasks=4)
    rest = mtl.L21(0.4 if loss == "squared" else 0.12) + mtl.Ridge(ridge)
    fit = mtl.solve(X, Y, rest + mtl.MaxRank(2), loss=loss, tol=1e-8)
    assert (fit.converged, fit.rank) == (True, 2)
    assert 2 < fit.support.sum() < 10
    loadings, directions = (factor.numpy() for factor in fit.factors())
    oracle = Oracle(X, Y, loss=loss)
    objective = cp.Minimize(oracle.loss + cvxpy_penalty(rest, oracle.W)[0])
    for W in loadings @ cp.Variable((2, 10)), cp.Variable((4, 2)) @ directions:
        best = cp.Problem(objective, [oracle.W == W]).solve()
        assert fit.objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_path_over_the_limit_leaves_the_ridge(loss):
    X, Y = make_problem(loss, n=80)
    for limit in mtl.MaxFeatures, mtl.MaxRank, partial(mtl.MaxFeatures, None):
        found = mtl.path(X, Y, limit(3) + mtl.Ridge(0.1), vary="limit", loss=loss)
        assert found.regularizers == tuple(limit(k) + mtl.Ridge(0.1) for k in range(4))
        for regularizer, fit in zip(found.regularizers, found.solutions, strict=True):
            alone = mtl.solve(X, Y, regularizer, loss=loss)
            assert fit.objective == pytest.approx(alone.objective, rel=1e-5)
            assert (fit.regularizer, fit.converged) == (regularizer, True)


@pytest.mark.parametrize("vary", ["limit", "k"])
def test_a_path_cannot_vary_what_is_not_there(vary):
    with pytest.raises(ValueError, match="vary"):
        mtl.path(*orthonormal(), mtl.L21(1.0), vary=vary)


def test_a_path_under_a_limit_varies_the_norm():
    fits = mtl.path(*make_problem(), mtl.MaxRank(1) + mtl.Trace(1.0), n_strengths=3).solutions
    assert [fit.rank for fit in fits] == [0, 1, 1]


def test_a_path_under_signs_and_a_limit_counts_the_features():
    X, Y = orthonormal()
    found = mtl.path(X, Y, mtl.NonNegative() + mtl.MaxFeatures(2))
    assert [int(fit.support.sum()) for fit in found.solutions] == [0, 1, 2]
    assert found.strengths == (0, 1, 2)
    assert (found.weights >= 0).all()
