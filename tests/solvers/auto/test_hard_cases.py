"""Problems on which the default method once stalled, or took thousands of iterations."""

import numpy as np
import pytest
import torch

import torchmtl as mtl
from benchmarks import cliffs, corners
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


@pytest.mark.parametrize(
    ("loss", "regularizer"),
    [
        ("huber", mtl.Trace(0.03) + mtl.L1(0.01)),
        ("logistic", mtl.Trace(0.03) + mtl.L21(0.02)),
        ("huber", mtl.Decomposed(a=mtl.Trace(0.05), b=mtl.L21(0.03, over="tasks"))),
    ],
)
def test_large_means_under_a_sum_of_norms(loss, regularizer):
    X, Y = make_problem(loss, n=30, d=20)
    X = X + 1e6 * (torch.arange(20) % 3 == 0)
    fit = mtl.solve(X, Y, regularizer, loss=loss, bias=False, max_iter=600)
    assert fit.converged
    oracle = Oracle(X, Y, regularizer, loss=loss, bias=False)
    assert oracle.objective(fit) == pytest.approx(fit.objective, rel=1e-7)


@pytest.mark.parametrize(
    "loss",
    [
        ["cross_entropy", "hinge", "poisson"],
        ["squared", "hinge", "squared", "squared"],
        ["squared", "squared", "logistic"],
        ["squared", "calibrated", "squared"],
    ],
    ids="-".join,
)
def test_one_task_with_another_loss(loss):
    X, Y = make_problem(loss, n=60, n_tasks=len(loss))
    fit = mtl.solve(X, Y, mtl.L21(0.05), loss=loss, max_iter=300)
    assert fit.objective == pytest.approx(Oracle(X, Y, mtl.L21(0.05), loss=loss).optimum(), 1e-5)


@pytest.mark.slow
def test_a_linear_program_on_which_halperns_iteration_stalls():
    X, Y = make_problem("hinge", n=400, d=30, n_tasks=4)
    assert mtl.solve(X, Y, mtl.L1(0.01), loss="hinge", max_iter=1500).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_non_negative_weights_separate_classes_with_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    X = 1e4 * rng.standard_t(1.5, size=(40, 10))
    Y = np.stack([X[:, :3].argmax(1), X[:, 3:6].argmax(1)], 1)
    weights = {"sample_weight": 10 ** rng.uniform(-2, 0, 40), "task_weight": [0.04, 14]}
    fit = mtl.solve(X, Y, mtl.NonNegative(), loss=mtl.losses.CrossEntropy(3), **weights)
    assert fit.weight.min() >= 0
    assert fit.objective < 1e-5 * fit.history[0].objective


def test_the_search_for_cliffs_reports_each_seed():
    lines = list(cliffs.cliffs(seeds=[29, 71]))
    assert sum("600 × 40 × 6" in line for line in lines) == 2
    assert lines[-1].startswith("\nOf 2 ratios")
