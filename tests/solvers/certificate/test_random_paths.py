"""The search for false certificates, on the paths that small plain problems never reach.

Where `fit.plan` names the path, the test checks that its problem takes it.
"""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.robustness.cases import CONVEX, assert_gap_is_a_bound, regularizer_for
from tests.robustness.watch import TF32
from tests.solvers.oracle import Oracle, make_problem

pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")
SMOOTH = ["squared", "logistic", "poisson", "cross_entropy", "huber"]


def assert_true_gaps(fit, oracle, optimum=None):
    optimum = oracle.optimum() if optimum is None else optimum
    assert fit.converged
    assert_gap_is_a_bound(fit, oracle, optimum)
    for record in fit.history:
        assert record.objective - record.gap <= optimum + 2e-7 * (1 + abs(optimum))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 3)) for seed in range(len(CONVEX))],
)
def test_newton_by_products(seed):
    rng, loss = np.random.default_rng(seed), SMOOTH[seed % len(SMOOTH)]
    X, Y = (t.numpy() for t in make_problem(loss, n=70, d=10, seed=seed))
    X = X * (rng.random(X.shape) < 0.5) * 10 ** rng.uniform(-0.5, 0.5, 10)
    X = X.astype(rng.choice(["f4", "f8"]))
    Y[(np.arange(70)[:, None] != Y.argmax(0)) & (rng.random(Y.shape) < 0.2 * (seed % 2))] = np.nan
    options = {
        "regularizer": regularizer_for(list(CONVEX)[seed], X, torch.from_numpy(Y), loss),
        "loss": loss,
        "bias": bool(seed % 3),
        "sample_weight": rng.uniform(0.2, 2, 70) if seed % 4 == 2 else None,
    }
    data = {"X": sp.csr_array(X), "y": Y}
    if seed % 4 == 3:
        rows, task = np.divmod(np.arange(Y.size), 3)
        data = {"X": sp.csr_array(X[rows]), "y": Y.ravel(), "task": task}
    fit = mtl.solve(**data, **options, method=mtl.solvers.Auto(memory_limit=0))
    assert "Hessian-free" in fit.plan
    assert_true_gaps(fit, Oracle(X, Y, **options))


@pytest.mark.parametrize("seed", range(8))
def test_newton_on_the_columns_norms(seed):
    rng = np.random.default_rng(seed)
    d, n_tasks = int(rng.choice([5, 40])), int(rng.choice([1, 4]))
    X, Y = make_problem(n=int(rng.choice([30, 90])), d=d, n_tasks=n_tasks, seed=seed)
    X = X * torch.from_numpy(10 ** rng.uniform(-1, 1, d))
    norm = mtl.L21(rng.uniform(0.1, 0.3, d).tolist() if seed % 2 else 0.2)
    options = {"regularizer": norm + mtl.Ridge(0.1 * (seed % 3)), "bias": seed < 5}
    fit = mtl.solve(X, Y, **options)
    assert "column norms" in fit.plan or n_tasks == 1  # One task can make its Hessian singular.
    assert_true_gaps(fit, Oracle(X, Y, **options))


@pytest.mark.parametrize(
    ("seed", "loss", "name"),
    [(0, "squared", "trace"), (1, "logistic", "l1inf"), (2, "hinge", "l1"), (3, "huber", "dirty")],
)
def test_large_means_without_a_bias(seed, loss, name):
    X, Y = make_problem(loss, seed=seed)
    X = X + 300 * torch.linspace(1, 2, X.shape[1])
    options = {"regularizer": regularizer_for(name, X, Y), "loss": loss, "bias": False}
    assert_true_gaps(mtl.solve(X, Y, **options), Oracle(X, Y, **options))


@pytest.mark.parametrize("name", ["l21", "trace"])
def test_huber_as_a_non_smooth_loss(name):
    X, Y = make_problem()
    options = {"regularizer": regularizer_for(name, X, Y), "loss": "huber"}
    assert_true_gaps(mtl.solve(X, 300 * Y, **options), Oracle(X, 300 * Y, **options))


@pytest.mark.parametrize(
    ("name", "flaw"),
    [
        ("l21", None),
        ("trace", "weights"),
        ("ridge", "singular"),
        ("l1", "means"),
        ("l21_ball", "stiff"),
    ],
)
def test_float32_rows_that_compress(name, flaw):
    X, Y = make_problem(n=800, d=240, n_tasks=2)
    if flaw == "singular":
        X = X - X.mean(1, keepdim=True)
    elif flaw == "stiff":
        X[:, 1] = X[:, 0] + 1e-3 * (Y[:, 0] + X[:, 1])
    X = (X + 1e3 * (flaw == "means")).float()
    options = {
        "regularizer": regularizer_for(name, X, Y),
        "sample_weight": torch.linspace(0.1, 2, 800) if flaw == "weights" else None,
    }
    with TF32():
        fit = mtl.solve(X, Y, **options)
    best = mtl.solve(X.double(), Y, **options)
    assert_true_gaps(fit, Oracle(X, Y, **options), best.objective)
