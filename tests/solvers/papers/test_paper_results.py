"""The papers' synthetic problems, and their largest real one."""

import pytest
import torch

import torchmtl as mtl
from tests.real_data import load_or_skip
from tests.robustness.watch import Operations
from torchmtl import datasets


@pytest.mark.slow
@pytest.mark.parametrize(("n_features", "n_true", "error"), [(256, 5, 0.72), (512, 10, 1.04)])
def test_foba_recovers_the_support_of_the_synthetic_sets(n_features, n_true, error):
    errors = []
    for seed in range(8):
        data = datasets.make_joint_sparse(n_features=n_features, n_informative=n_true, seed=seed)
        options = {"task": data.task, "bias": False}
        by_count = mtl.solve(data.X, data.y, mtl.MaxFeatures(n_true), method="foba", **options)
        by_gradient = mtl.solve(data.X, data.y, method=mtl.solvers.FoBa(epsilon=0.01), **options)
        assert torch.equal(by_count.support, data.weight.any(0))
        assert torch.equal(by_gradient.weight, by_count.weight)
        errors.append((by_count.weight - data.weight).norm())
    # One error has a deviation of about 0.075.
    assert torch.stack(errors).mean() == pytest.approx(error, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "fista", "admm"])
def test_rmtl_finds_exactly_the_ten_outlier_tasks(method):
    data, alpha, half = datasets.make_outlier_tasks(n_rows=100), 5, 30 / 2
    parts = mtl.Decomposed(
        low_rank=mtl.Trace(alpha * half), outliers=mtl.L21(0.95 * alpha * half, over="tasks")
    )
    fit = mtl.solve(data.X, data.y, parts, task=data.task, bias=False, method=method)
    assert fit.outlier_tasks() == tuple(range(20, 30))


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")
@pytest.mark.parametrize(
    ("regularizer", "loss", "method"),
    [
        (mtl.Trace(0.01), "squared", "auto"),
        (mtl.TraceBall(1.0), "squared", "fista"),
        (mtl.Trace(0.01) + mtl.L1(0.001), "squared", "auto"),
        (mtl.Decomposed(low_rank=mtl.Trace(0.01), sparse=mtl.L1(0.01)), "squared", "auto"),
        (mtl.SharedSubspace(0.1, 0.1, 5), "hinge", "auto"),
        (mtl.SharedSubspace(10.0, 10.0, 5, relaxed=False), "squared", "alternating"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_no_spectral_method_forms_a_matrix_of_features_on_yahoo_arts(regularizer, loss, method):
    data = load_or_skip(datasets.load_yahoo_arts)
    with Operations() as operations:
        options = {"loss": loss, "method": method, "max_iter": 2, "tol": 1e-3}
        fit = mtl.solve(data.X, data.y, regularizer, **options)
        fit.factors()
    assert fit.weight.any()
    assert operations.largest < 8 * data.X.shape[1] ** 2 / 20
