"""Every task is solved relative to its own scale."""

from functools import partial

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import CONVEX, NOT_CONVEX, regularizer_for


def unlike_tasks(ratio, dtype):
    """The first task is `ratio` times the others, which have features of their own."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 8)) + 0.7 * rng.normal(size=(120, 1))
    Y = np.c_[X[:, 0], X[:, 5] - X[:, 6], X[:, 6]] + 0.1 * rng.normal(size=(120, 3))
    return torch.tensor(X, dtype=dtype), torch.tensor(Y * [ratio, 1, 1], dtype=dtype)


def unexplained(fit, X, Y):
    return (fit.predict(X) - Y).double().square().mean(0) / Y.double().var(0)


class Uncertified(mtl.Regularizer):
    """The lasso, without a conjugate."""

    def __call__(self, w):
        return 0.01 * w.abs().sum()

    def prox(self, w, step):
        return mtl.prox.l1(w, 0.01 * step)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*CONVEX, *NOT_CONVEX])
def test_a_small_task_is_fitted_as_by_a_far_tighter_solve(name, dtype):
    X, Y = unlike_tasks(1e3, dtype)
    regularizer = regularizer_for(name, X, Y, strength=1e-4 if "ball" in name else 0.01)
    fit = mtl.solve(X, Y, regularizer)
    best = mtl.solve(X.double(), Y.double(), regularizer, tol=1e-7)
    assert fit.converged
    assert torch.allclose(unexplained(fit, X, Y), unexplained(best, X, Y), rtol=0.02, atol=2e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "fista"])
@pytest.mark.parametrize("lasso", [mtl.L1(0.01), Uncertified()])
def test_under_the_lasso_each_task_is_as_if_alone(lasso, method, dtype):
    X, Y = unlike_tasks(1e4, dtype)
    fit = mtl.solve(X, Y, lasso, method=method)
    alone = mtl.solve(X.double(), Y[:, 1:].double(), mtl.L1(0.01), tol=1e-10)
    assert torch.allclose(fit.weight[1:].double(), alone.weight, atol=0.02)


@pytest.mark.parametrize("other", ["large", "constant", "heavy"])
def test_a_classification_is_fitted_beside_any_other_task(other):
    X, Y = unlike_tasks(1e3, torch.float32)
    labels = (Y[:, 1] > 0).float()
    first = {"large": Y[:, 0], "constant": Y[:, 0] * 0 + 1e9, "heavy": (Y[:, 0] > 0).float()}[other]
    weights = torch.tensor([1e5 if other == "heavy" else 1.0, 1.0]).expand(len(X), 2)
    loss = ["logistic" if other == "heavy" else "squared", "logistic"]
    options = {"regularizer": mtl.Ridge(1.0), "reduction": "sum"}
    fit = mtl.solve(X, torch.stack([first, labels], 1), loss=loss, sample_weight=weights, **options)
    alone = mtl.solve(X.double(), labels, loss="logistic", tol=1e-10, **options)
    assert torch.allclose(fit.weight[1].double(), alone.weight[0], atol=0.1)


def test_rare_labels_and_tasks_of_one_scale_ask_for_no_tighter_gap():
    X, Y = unlike_tasks(1.5, torch.float32)
    rare = (torch.arange(120)[:, None] < 1 + torch.arange(200) % 50).float()
    for targets, loss in (Y, "squared"), (rare, "logistic"):
        # A solve counts as converged at W = 0 just where `tol` of the loss there covers its gap.
        solve = partial(mtl.solve, X, targets, mtl.Ridge(1.0), loss=loss, max_iter=0)
        with pytest.warns(mtl.ConvergenceWarning):
            start = solve(tol=0)
        assert solve(tol=1.001 * start.gap / start.objective).converged


def test_a_task_that_no_sum_can_show_is_named():
    X, Y = unlike_tasks(1e9, torch.float64)
    with pytest.warns(mtl.DataWarning, match="tasks 1, 2 is lost in the rounding"):
        mtl.solve(X, Y, mtl.L21(0.01))
