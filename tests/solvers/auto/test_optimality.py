"""`auto` against CVXPY: every convex pairing, in every layout."""

import pytest
import torch

import torchmtl as mtl
from tests.solvers.cases import NAMES, convex_regularizers
from tests.solvers.oracle import LOSSES, N_CLASSES, Oracle, make_problem, to_lists, to_long

# The accuracy of the oracle itself.
SLACK = 1e-7
MIXED = {
    "smooth": ["logistic", "cross_entropy", "huber"],
    "non_smooth": ["hinge", "calibrated", "poisson"],
}
MIXED["classes_and_hinge"] = ["cross_entropy", "hinge", "logistic"]


def n_outputs(loss):
    losses = [loss] * 3 if isinstance(loss, str) else loss
    return sum(N_CLASSES if name == "cross_entropy" else 1 for name in losses)


def assert_certified(fit, oracle, optimum):
    objective = oracle.objective(fit)
    assert fit.objective == pytest.approx(objective, abs=1e-9)
    assert -SLACK <= objective - optimum <= fit.gap + SLACK


def check_pairing(loss, name, layouts):
    X, Y = make_problem(loss, n=60)
    Y[::7, 0] = torch.nan
    regularizer = convex_regularizers(n_outputs(loss))[name]
    oracle = Oracle(X, Y, regularizer, loss=loss)
    optimum = oracle.optimum()
    x, y, task = to_long(X, Y)
    calls = [(X, Y, None), (x, y, task), (*to_lists(X, Y), None)]
    for x, y, task in calls[:layouts]:
        fit = mtl.solve(x, y, regularizer, task=task, loss=loss)
        assert fit.converged
        assert fit.gap <= 1e-6 * max(fit.history[0].gap, 10)
        assert_certified(fit, oracle, optimum)
        if loss == "squared" and regularizer is None:
            continue  # Two iterations solve it to the last digit.
        with pytest.warns(mtl.ConvergenceWarning, match="max_iter=2"):
            short = mtl.solve(x, y, regularizer, task=task, loss=loss, max_iter=2, tol=1e-14)
        assert (short.converged, short.n_iter) == (False, 2)
        assert_certified(short, oracle, optimum)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.sampled
def test_every_pairing_is_solved_and_its_gap_is_a_bound(loss, name):
    check_pairing(loss, name, layouts=3 if loss in ("squared", "logistic") else 1)


@pytest.mark.parametrize("name", ["l21", "trace", "task_variance"])
@pytest.mark.parametrize("loss", [*LOSSES[2:], *MIXED])
@pytest.mark.sampled
def test_other_and_mixed_losses_in_the_long_layout(loss, name):
    check_pairing(MIXED.get(loss, loss), name, layouts=2)


@pytest.mark.sampled
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("reduction", ["task_mean", "mean", "sum"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "calibrated"])
def test_reductions_sample_weights_and_the_bias(loss, reduction, bias):
    X, Y = make_problem(loss)
    Y[::3, 1] = torch.nan
    weights = torch.rand(Y.shape if bias else len(Y), dtype=X.dtype) * 2
    options = {"loss": loss, "reduction": reduction, "sample_weight": weights, "bias": bias}
    fit = mtl.solve(X, Y, mtl.L21(0.05), **options)
    oracle = Oracle(X, Y, mtl.L21(0.05), **options)
    assert_certified(fit, oracle, oracle.optimum())
    assert fit.bias.any() == bias


@pytest.mark.parametrize("layout", ["shared", "masked", "long", "sparse", "sparse_long"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
@pytest.mark.sampled
def test_wide_problems_use_working_sets_and_kernels(loss, layout):
    X, Y = make_problem(loss, n=24, d=170, n_tasks=2)
    X = X * (torch.rand(X.shape) < 0.5)
    if layout == "masked":
        Y[::5, 0] = torch.nan
    oracle = Oracle(X, Y, mtl.L21(0.03), loss=loss)
    x, y, task = to_long(X, Y) if "long" in layout else (X, Y, None)
    fit = mtl.solve(
        x.to_sparse() if "sparse" in layout else x, y, mtl.L21(0.03), task=task, loss=loss
    )
    assert_certified(fit, oracle, oracle.optimum())
    assert 0 < fit.support.sum() <= 48


@pytest.mark.parametrize("name", ["l21", "trace+l1", "robust", "task_variance"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "cross_entropy", "hinge", "calibrated"])
@pytest.mark.sampled
def test_auto_does_without_matrices_when_memory_is_short(loss, name):
    X, Y = make_problem(loss)
    regularizer = convex_regularizers(n_outputs(loss))[name]
    fit = mtl.solve(X, Y, regularizer, loss=loss, method=mtl.solvers.Auto(memory_limit=0))
    oracle = Oracle(X, Y, regularizer, loss=loss)
    assert_certified(fit, oracle, oracle.optimum())


def test_calibrated_copes_with_an_exact_fit_and_gives_the_noise():
    X, _ = make_problem(n=200)
    noise = torch.tensor([0.0, 0.1, 2.0], dtype=X.dtype)
    Y = X[:, :3] @ torch.randn(3, 3, dtype=X.dtype) + noise * torch.randn(200, 3, dtype=X.dtype)
    fit = mtl.solve(X, Y, mtl.L21(0.05), loss="calibrated")
    oracle = Oracle(X, Y, mtl.L21(0.05), loss="calibrated")
    assert_certified(fit, oracle, oracle.optimum())
    torch.testing.assert_close(fit.noise, (fit.predict(X) - Y).square().mean(0).sqrt())
    torch.testing.assert_close(fit.noise, noise, rtol=0.15, atol=1e-4)


def test_huber_takes_another_threshold():
    X, Y = make_problem("huber")
    loss = mtl.losses.Huber(0.05)
    oracle = Oracle(X, Y, mtl.L21(0.005), loss=loss)
    assert_certified(mtl.solve(X, Y, mtl.L21(0.005), loss=loss), oracle, oracle.optimum())
