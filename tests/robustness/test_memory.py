"""The memory limit holds, and memory follows the size of the data."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.robustness.cases import METHODS, lay_out, problems_for, regularizer_for
from tests.robustness.watch import Operations
from tests.solvers.oracle import make_problem

cut_short = pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")


def sparse_problem(loss, n, d):
    """X takes far less memory than a dense copy, a Gram matrix or a kernel matrix would."""
    X = sp.random_array((n, d), density=5 / d, format="csr", rng=np.random.default_rng(0))
    return X, make_problem(loss, n=n, d=1)[1]


@pytest.mark.slow
@cut_short
@pytest.mark.parametrize("name", METHODS)
def test_a_method_keeps_to_the_limit_or_refuses_at_once(name):
    limit = 2**18
    for loss, penalty in problems_for(name):
        X, Y = sparse_problem(loss, 400, 400)
        regularizer = regularizer_for(penalty, X, Y, strength=1e-4)
        options = {"regularizer": regularizer, "loss": loss, "max_iter": 5}
        checks, refusal = [], None
        with Operations() as operations:
            try:
                method = replace(METHODS[name], memory_limit=limit)
                mtl.solve(X, Y, **options, method=method, callback=checks.append)
            except MemoryError as error:
                refusal = str(error)
        assert operations.largest <= limit, (loss, penalty)
        if refusal is not None:
            assert name != "auto"
            assert not checks
            other = re.search(r"Use method='(\w+)'", refusal)[1]
            mtl.solve(X, Y, **options, method=replace(METHODS[other], memory_limit=limit))
            enough = int(re.search(r"memory_limit=(\d+)", refusal)[1])
            mtl.solve(X, Y, **options, method=replace(method, memory_limit=enough))


def test_a_refusal_states_the_need_the_limit_and_the_way_out():
    X, Y = sparse_problem("squared", 30_000, 30_000)
    message = r"'admm' would need [\d,.]+ MiB.* 1,024.0 MiB.*'auto'.*memory_limit="
    with pytest.raises(MemoryError, match=message):
        mtl.solve(X, Y, mtl.Trace(0.1), method="admm")


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "calibrated"])
@pytest.mark.parametrize("layout", ["shared", "long"])
def test_auto_converges_with_no_memory_for_matrices(loss, layout):
    data = lay_out(layout, *make_problem(loss)) | {"regularizer": mtl.L21(0.05), "loss": loss}
    lean, roomy = mtl.solve(**data, method=mtl.solvers.Auto(memory_limit=0)), mtl.solve(**data)
    assert -roomy.gap - 1e-12 <= lean.objective - roomy.objective <= lean.gap + 1e-12


@cut_short
@pytest.mark.parametrize("regularizer", [None, mtl.L21(1e-4), mtl.Trace(1e-3), mtl.TaskVariance(1)])
@pytest.mark.sampled
def test_sparse_features_with_a_bias_stay_sparse(regularizer):
    X, Y = sparse_problem("squared", 60_000, 10_000)
    with Operations() as operations:
        mtl.solve(X, Y, regularizer, max_iter=3).predict(X)
    assert operations.largest < 8 * 10_000**2 / 50


def test_float32_features_are_not_copied():
    X, Y = torch.randn(200_000, 64), torch.randn(200_000, 2)
    with Operations() as operations:
        mtl.solve(X, Y + X[:, :2], mtl.L21(0.1))
    assert operations.largest < X.nbytes / 2


def test_memory_follows_the_rows_when_tasks_are_uneven():
    task = torch.arange(300).repeat_interleave(torch.tensor([10_000] + [5] * 299))
    X = torch.randn(len(task), 8, dtype=torch.float64)
    with Operations() as operations:
        mtl.solve(X, X[:, 0] + torch.randn(len(task)), mtl.L21(1.0), task=task).predict(X, task)
    assert operations.largest <= 3 * X.nbytes
