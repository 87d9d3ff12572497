"""What the papers read off a solution."""

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem

DTYPES = [torch.float64, torch.float32]


def low_rank_data(n=80, d=12, n_tasks=8):
    """Two blocks of tasks, each with one factor on its own features."""
    generator = torch.Generator().manual_seed(0)
    X, noise, left, right = (
        torch.randn(shape, dtype=torch.float64, generator=generator)
        for shape in [(n, d), (n, n_tasks), (2, 4, 1), (2, 1, 4)]
    )
    W = torch.zeros(n_tasks, d, dtype=torch.float64)
    W[:8, :8] = torch.block_diag(*(left @ right))
    return X, X @ W.T + 0.3 * noise


def exact_rank(X, Y, regularizer):
    """The rank of an interior-point solution, whose spectrum must have a clear gap."""
    oracle = Oracle(X, Y, regularizer)
    oracle.optimum()
    values = np.linalg.svd(oracle.W.value, compute_uv=False)
    assert not ((values > 1e-6) & (values < 1e-3)).any()
    return (values > 1e-6).sum()


@pytest.mark.parametrize(
    "regularizer", [mtl.TraceBall(3.0), mtl.Trace(0.3) + mtl.L1(0.02)], ids=repr
)
@pytest.mark.slow
def test_the_rank_is_that_of_the_true_optimum(regularizer):
    X, Y = low_rank_data()
    expected = exact_rank(X, Y, regularizer)
    assert 1 < expected < 8
    for method in "auto", "fista", "admm":
        for dtype in DTYPES:
            fit = mtl.solve(X.to(dtype), Y, regularizer, method=method)
            assert fit.rank == expected, (method, dtype)
            loadings, directions = fit.factors()
            assert (loadings.shape, loadings.dtype) == ((8, expected), dtype)
            torch.testing.assert_close(directions @ directions.T, torch.eye(expected, dtype=dtype))
            torch.testing.assert_close(loadings @ directions, fit.weight, atol=1e-3, rtol=0)
    assert (
        mtl.solve(X, Y, regularizer, init=mtl.solve(X, Y, regularizer, tol=1e-9)).rank == expected
    )


def test_a_sum_has_exact_zeros_though_its_small_singular_values_are_not():
    X, Y = low_rank_data()
    fit = mtl.solve(X, Y, mtl.Trace(0.3) + mtl.L1(0.02), method="admm")
    assert (fit.weight == 0).sum() > 20
    assert torch.linalg.matrix_rank(fit.weight) > fit.rank


def test_a_weak_factor_of_a_wide_float32_weight_counts():
    Y = torch.zeros(3, 3)
    Y[0, 0], Y[1, 1] = 1, 1e-4
    fit = mtl.solve(torch.eye(3, 5000), Y, mtl.Ridge(1.0), bias=False)
    assert fit.rank == 2


def test_a_zero_weight_has_no_factors():
    fit = mtl.solve(*low_rank_data(), mtl.Trace(100) + mtl.L1(1))
    assert fit.rank == 0
    assert fit.factors().directions.shape == (0, 12)


@pytest.mark.parametrize("method", ["auto", "fista", "admm", mtl.solvers.ADMM(variant=1)], ids=str)
def test_parts_are_exactly_sparse_and_exactly_low_rank(method):
    X, Y = low_rank_data()
    parts = mtl.Decomposed(sparse=mtl.L1(0.1), low_rank=mtl.TraceBall(2.0))
    fit = mtl.solve(X, Y, parts, method=method)
    assert 0 < fit.parts["sparse"].count_nonzero() < 30
    rank = len(fit.factors("low_rank").directions)
    assert rank == torch.linalg.matrix_rank(fit.parts["low_rank"]) == 2
    assert fit.rank == torch.linalg.matrix_rank(fit.weight) > rank


def test_outlier_tasks_go_by_name_and_a_multiclass_task_counts_once():
    X, Y = make_problem(["squared", "cross_entropy", "squared"])
    y = {"weak": 0.01 * Y[:, 0], "kind": Y[:, 1], "strong": Y[:, 2]}
    loss = {"weak": "squared", "kind": "cross_entropy", "strong": "squared"}
    parts = mtl.Decomposed(shared=mtl.Trace(5.0), odd=mtl.L21(0.1, over="tasks"))
    assert mtl.solve(X, y, parts, loss=loss).outlier_tasks("odd") == ("kind", "strong")


def test_a_missing_part_or_subspace_is_an_error():
    X, Y = make_problem()
    plain = mtl.solve(X, Y, mtl.L21(0.1))
    with pytest.raises(ValueError, match=r"'outliers'.*not Decomposed"):
        plain.outlier_tasks()
    with pytest.raises(ValueError, match=r"L21.*no shared subspace"):
        plain.shared_subspace()
    with pytest.raises(ValueError, match=r"'c'.*\['a', 'b'\]"):
        mtl.solve(X, Y, mtl.Decomposed(a=mtl.L1(0.1), b=mtl.Trace(0.1))).factors("c")
