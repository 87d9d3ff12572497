"""`MaxRank` in a solve."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import lay_out
from tests.solvers.oracle import LOSSES, Oracle, make_problem


def reduced_rank_regression(X, Y, rank, ridge=0.0, rows=None, tasks=None):
    """Least squares with the ridge as further rows, and then the SVD of the fitted values."""
    rows = np.ones(len(X)) / len(X) if rows is None else rows / rows.sum()
    tasks = np.ones(Y.shape[1]) if tasks is None else np.sqrt(tasks)
    X, Y = (np.sqrt(rows)[:, None] * (A - rows @ A) for A in (X.numpy(), Y.numpy() * tasks))
    X, Y = np.vstack([X, ridge**0.5 * np.eye(X.shape[1])]), np.pad(Y, ((0, X.shape[1]), (0, 0)))
    full = np.linalg.lstsq(X, Y, rcond=None)[0]
    top = np.linalg.svd(X @ full)[2][:rank]
    return torch.from_numpy((full @ top.T @ top / tasks).T)


@pytest.mark.parametrize("rank", [0, 1, 3, 9])
@pytest.mark.parametrize(("n", "d", "ridge"), [(60, 8, 0.0), (60, 3, 0.3), (20, 300, 0.3)])
def test_least_squares_on_shared_rows_has_the_closed_form(n, d, ridge, rank):
    X, Y = make_problem(n=n, d=d, n_tasks=5)
    fit = mtl.solve(X, Y, mtl.MaxRank(rank) + mtl.Ridge(ridge))
    assert (fit.converged, fit.n_iter, fit.rank) == (True, 1, min(rank, d, 5))
    torch.testing.assert_close(fit.weight, reduced_rank_regression(X, Y, rank, ridge))


def test_so_it_has_with_weights_and_collinear_features():
    X, Y = make_problem(n=60, n_tasks=4)
    X[:, 0], X[:, 1] = 2 * X[:, 2], 0
    rows, tasks = np.linspace(0, 3, 60), np.array([1.0, 0.1, 5.0, 2.0])
    fit = mtl.solve(X, Y, mtl.MaxRank(2), sample_weight=rows, task_weight=tasks.tolist())
    expected = reduced_rank_regression(X, Y, 2, rows=rows, tasks=tasks)
    assert (fit.converged, fit.n_iter) == (True, 1)
    torch.testing.assert_close(X @ fit.weight.T, X @ expected.T)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("loss", "layout"),
    [
        *((loss, "shared") for loss in LOSSES if loss != "hinge"),
        pytest.param("hinge", "shared", marks=pytest.mark.slow),
        ("squared", "long"),
        ("logistic", "sparse_long"),
        (["cross_entropy", "squared", "logistic", "poisson"], "lists"),
    ],
)
def test_otherwise_it_is_a_local_optimum_that_beats_the_truncated_dense_fit(loss, layout):
    X, Y = make_problem(loss, n=80, d=6, n_tasks=4)
    Y[::3, 1] = torch.nan
    ridge = mtl.Ridge(0.02)
    fit = mtl.solve(**lay_out(layout, X, Y), regularizer=mtl.MaxRank(2) + ridge, loss=loss)
    assert (fit.method, fit.converged, fit.rank) == ("reduced_rank", True, 2)

    oracle = Oracle(X, Y, ridge, loss=loss)
    assert fit.objective == pytest.approx(oracle.objective(fit))
    # The directions are orthonormal, so the ridge on the loadings is that on the weight.
    dense = mtl.solve(X, Y, ridge, loss=loss)
    own, truncated = (
        Oracle(X @ each.factors().directions[:2].T, Y, ridge, loss=loss).optimum()
        for each in (fit, dense)
    )
    assert fit.objective == pytest.approx(own, rel=1e-5)
    assert dense.objective < fit.objective < truncated
    loadings, directions = fit.factors()
    for seed in range(3):
        turn = 1e-2 * torch.randn(2, 6, generator=torch.Generator().manual_seed(seed))
        for moved in directions + turn, directions - turn:
            assert oracle.objective(replace(fit, weight=loadings @ moved)) > fit.objective


def test_without_room_for_a_matrix_it_finds_the_same():
    X, Y = make_problem(n=60, n_tasks=4)
    fit = mtl.solve(X, Y, mtl.MaxRank(2), method=mtl.solvers.Auto(memory_limit=0))
    assert fit.converged
    assert "in a diagonal metric" in fit.plan
    torch.testing.assert_close(fit.weight, reduced_rank_regression(X, Y, 2), atol=1e-3, rtol=0)


def test_a_float32_result_has_the_rank_and_no_penalty():
    X, Y = make_problem("logistic", n=80, n_tasks=5)
    fit = mtl.solve(X.float(), Y, mtl.MaxRank(2), loss="logistic")
    assert (fit.converged, fit.rank, float(mtl.MaxRank(2)(fit.weight))) == (True, 2, 0)
    assert mtl.MaxRank(1)(fit.weight).isinf()


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_path_runs_over_the_ranks(loss):
    X, Y = make_problem(loss, n=60, n_tasks=4)
    path = mtl.path(X, Y, mtl.MaxRank(9), loss=loss)
    assert [fit.rank for fit in path.solutions] == list(path.strengths) == [0, 1, 2, 3, 4]
    assert path.solutions[-1].objective == pytest.approx(Oracle(X, Y, loss=loss).optimum())


def test_cross_validation_scores_each_rank_on_the_rows_held_out():
    data = mtl.datasets.make_low_rank(n_tasks=5, n_rows=90, n_features=10, rank=2)
    X, Y, folds = data.X, data.y, torch.arange(90) % 3

    def error(rank, out):
        weight = reduced_rank_regression(X[~out], Y[~out], rank)
        return ((X[out] - X[~out].mean(0)) @ weight.T + Y[~out].mean(0) - Y[out]).square().mean()

    errors = torch.tensor([[error(rank, folds == k) for k in range(3)] for rank in range(6)])
    chosen = mtl.cross_validate(X, Y, mtl.MaxRank(5), cv=folds)
    torch.testing.assert_close(chosen.scores, errors / 2)
    assert chosen.solution.rank == errors.mean(1).argmin()


def test_a_ridge_with_a_center_and_a_strength_for_each_feature_has_the_closed_form():
    X, Y = make_problem(n=60, n_tasks=4)
    strength = torch.linspace(0.1, 2, 8).double()
    center = torch.randn(4, 8, generator=torch.Generator().manual_seed(0)).double()
    fit = mtl.solve(X, Y, mtl.MaxRank(2) + mtl.Ridge(strength, center=center), bias=False)
    rows = torch.cat([X / 60**0.5, strength.sqrt().diag()])
    targets = torch.cat([Y / 60**0.5, (center * strength.sqrt()).T])
    full = torch.linalg.lstsq(rows, targets).solution
    top = torch.linalg.svd(rows @ full).Vh[:2]
    torch.testing.assert_close(fit.weight, (full @ top.T @ top).T)
