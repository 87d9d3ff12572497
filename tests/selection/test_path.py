import io
import sys

import numpy as np
import pytest
import torch
from sklearn.linear_model import lasso_path

import torchmtl as mtl
from tests.solvers.oracle import LOSSES, Oracle, make_problem, to_lists, to_long
from tests.versions import so_many_alphas
from torchmtl.data._design import Design

NORMS = [
    mtl.L1(2.0),
    mtl.L1Inf(0.5),
    mtl.Trace(1.0),
    mtl.GroupLasso(1.0, torch.arange(8) // 3),
    mtl.L21(1.0) + mtl.Ridge(1.0),
    mtl.Trace(1.0) + mtl.L1(0.3),
    mtl.Decomposed(shared=mtl.L1Inf(1.5), own=mtl.L1(1.0)),
]


@pytest.mark.parametrize(
    ("loss", "norm"),
    [(loss, mtl.L21(1.0)) for loss in LOSSES] + [("logistic", norm) for norm in NORMS],
    ids=str,
)
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.sampled
def test_max_strength_is_where_cvxpy_leaves_zero(loss, norm, bias):
    X, Y = make_problem(loss)
    options = {"loss": loss, "bias": bias}
    top = mtl.max_strength(X, Y, norm, **options)
    at_zero = mtl.solve(X, Y, top * norm, **options)
    assert not at_zero.weight.any()
    assert Oracle(X, Y, top * norm, **options).optimum() > at_zero.objective - 1e-6
    assert Oracle(X, Y, 0.97 * top * norm, **options).optimum() < at_zero.objective - 1e-6


def test_max_strength_fits_unpenalised_features_first():
    X, Y = make_problem("logistic")
    norm = mtl.L21([0.0, 0.0] + [1.0] * 6)
    top = mtl.max_strength(X, Y, norm, loss="logistic")
    above, below = (
        mtl.solve(X, Y, m * top * norm, loss="logistic", tol=1e-10) for m in (1.01, 0.99)
    )
    assert above.selected_features == (0, 1)
    assert len(below.selected_features) == 3


def test_max_strength_refuses_a_smooth_penalty():
    with pytest.raises(ValueError, match="kink"):
        mtl.max_strength(*make_problem(), mtl.Ridge(1.0))


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [{"n": 40, "d": 8}, {"n": 900, "d": 30}, {"n": 30, "d": 400}])
def test_the_path_is_that_of_scikit_learn(shape):
    X, Y = make_problem(**shape)
    X, Y = X - X.mean(0), Y - Y.mean(0)
    result = mtl.path(X, Y, mtl.L21(1.0), n_strengths=12, min_ratio=0.02, tol=1e-12)
    alphas, weights, _ = lasso_path(
        X, Y, eps=0.02, tol=1e-12, max_iter=100_000, **so_many_alphas(lasso_path, 12)
    )
    np.testing.assert_allclose(result.strengths, alphas)
    np.testing.assert_allclose(result.weights, weights.transpose(2, 0, 1), atol=1e-4)
    assert result.regularizers == tuple(map(mtl.L21, result.strengths))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.sampled
def test_every_layout_gives_the_same_path(loss):
    X, Y = make_problem(loss)
    Y[:9, 0] = torch.nan
    rows, y, task = to_long(X, Y)
    options = {"regularizer": mtl.L21(1.0), "loss": loss, "n_strengths": 3, "min_ratio": 0.2}
    first, *others = (
        mtl.path(X, Y, **options),
        mtl.path(rows, y, task=task, **options),
        mtl.path(*to_lists(X, Y), **options),
    )
    least = Oracle(X, Y, first.regularizers[-1], loss=loss).optimum()
    assert first.solutions[-1].objective == pytest.approx(least, abs=1e-5)
    for other in others:
        assert other.strengths == pytest.approx(first.strengths, rel=2e-3)
        assert other.solutions[-1].objective == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    "regularizer",
    [mtl.Ridge(1.0), mtl.SharedSubspace(1.0, 0.1, 1), mtl.TraceBall(20.0), mtl.MaxFeatures(8)],
    ids=repr,
)
def test_a_grid_runs_from_nearly_no_model_to_nearly_no_penalty(regularizer):
    X, Y = make_problem()
    fits = mtl.path(X, Y, regularizer, n_strengths=6).solutions
    free = mtl.solve(X, Y).weight
    assert fits[0].weight.norm() < 0.1 * free.norm()
    assert (fits[-1].weight - free).norm() < 0.02 * free.norm()


def test_a_list_is_solved_in_its_own_order():
    X, Y = make_problem()
    grid = [mtl.Trace(a) + mtl.L1(b) for a in (0.3, 0.1) for b in (0.1, 0.01)]
    result = mtl.path(X, Y, grid)
    assert result.strengths is None
    for regularizer, fit in zip(grid, result.solutions, strict=True):
        assert fit.objective == pytest.approx(Oracle(X, Y, regularizer).optimum(), abs=2e-5)


def test_starts_are_warm_and_the_gram_matrix_is_made_once(monkeypatch):
    X, Y = make_problem(n=200, d=20)
    made, grams = [], Design.grams
    monkeypatch.setattr(Design, "grams", lambda *a, **k: made.append(1) or grams(*a, **k))
    result = mtl.path(X, Y, mtl.L21(1.0), n_strengths=40)
    assert len(made) == 1
    cold = sum(mtl.solve(X, Y, regularizer).n_iter for regularizer in result.regularizers)
    assert sum(fit.n_iter for fit in result.solutions) < 0.8 * cold


def test_debias_is_least_squares_on_the_support():
    X, Y = make_problem()
    options = {"n_strengths": 5, "min_ratio": 0.1, "bias": False, "tol": 1e-12}
    shrunk = mtl.path(X, Y, mtl.L21(1.0), **options).solutions
    refits = mtl.path(X, Y, mtl.L21(1.0), debias=True, **options).solutions
    for fit, refit in zip(shrunk, refits, strict=True):
        assert torch.equal(fit.support, refit.support)
        expected = torch.linalg.pinv(X * fit.support) @ Y
        torch.testing.assert_close(refit.weight, expected.T, atol=1e-5, rtol=0)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_bar_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("torchmtl.solvers._reporter.QUIET_SECONDS", 0)
    mtl.path(*make_problem(), mtl.L21(1.0), n_strengths=3)
    assert ("path" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_strengths": 0}, ValueError, "n_strengths"),
        ({"min_ratio": 2}, ValueError, "min_ratio"),
        ({"regularizer": []}, ValueError, "empty"),
        ({"regularizer": [0.1]}, TypeError, "L21"),
        ({"los": "huber"}, TypeError, "'los' is an unknown keyword"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mtl.path(*make_problem(), **{"regularizer": mtl.L21(1.0)} | options)
