"""Problems on which the default method once stalled, or took thousands of iterations."""

import numpy as np
import pytest
import torch

import torchmtl as mtl
from benchmarks import corners
from tests.solvers.oracle import Oracle, make_problem


@pytest.mark.slow
@pytest.mark.parametrize("name", corners.SYNTHETIC)
def test_a_corner_takes_hundreds_of_iterations_at_most(name):
    assert corners.SYNTHETIC[name]().solve(max_iter=500).converged


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
@pytest.mark.parametrize(("n", "d", "mean"), [(60, 10, 1e6), (20, 300, 1e5)])
def test_large_means_without_a_bias(loss, n, d, mean):
    X, Y = make_problem(loss, n=n, d=d)
    means = mean * torch.linspace(1, 2, d, dtype=X.dtype)
    fit = mtl.solve(X + means, Y, mtl.L21(0.05), loss=loss, bias=False, max_iter=1000)
    assert fit.converged
    # The means act as a bias, so a model with a true one can only do better.
    freer = mtl.solve(X, Y, mtl.L21(0.05), loss=loss)
    assert freer.objective - freer.gap <= fit.objective < fit.history[0].objective
    oracle = Oracle(X + means, Y, mtl.L21(0.05), loss=loss, bias=False)
    assert oracle.objective(fit) == pytest.approx(fit.objective, rel=1e-7)


def test_a_part_under_a_ball_and_a_norm():
    rng = np.random.default_rng(0)
    for _ in range(5):
        X = 0.01 * rng.normal(size=(15, 340)) + rng.normal(size=(15, 1))
        X, Y = X * 10 ** rng.uniform(-3, 3, 340), rng.random((15, 2)) < 0.5
    parts = mtl.Decomposed(a=mtl.L21(120.0), b=mtl.L21Ball(1e-4) + mtl.L1(60.0))
    assert mtl.solve(X, Y, parts, loss="logistic").converged


def test_a_calibrated_task_that_comes_to_an_exact_fit_beside_a_smooth_one():
    loss = ["calibrated", "logistic"]
    X, Y = make_problem(loss, n=10, d=14, n_tasks=2)
    fit = mtl.solve(X, Y, mtl.L1(0.01), loss=loss)
    assert fit.noise[0] < 1e-5
    assert fit.objective == pytest.approx(Oracle(X, Y, mtl.L1(0.01), loss=loss).optimum(), abs=1e-5)
