"""On a stand-in for MPS: no float64, no eigh, no SVD, no CSR, and only kernels that it has."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.regularizers.cases import CASES, weight
from tests.robustness.cases import regularizer_for
from tests.robustness.watch import without_mps_kernel
from tests.solvers.oracle import LOSSES, make_problem
from tests.versions import OLD
from torchmtl import _numerics

LACKS = [torch.ops.aten._linalg_eigh, torch.ops.aten._linalg_svd]
NAMES = ["none", "l1inf", "groups", "trace_l1", "graph", "subspace", "robust", "max_features"]
ACROSS = list(zip(NAMES, itertools.cycle(LOSSES), strict=False))
pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")


@pytest.fixture
def mps(monkeypatch):
    for name in "DEVICES_WITHOUT_FLOAT64", "DEVICES_WITHOUT_KERNELS":
        monkeypatch.setattr(_numerics, name, {Accelerator.device.type})
    with Accelerator(float64=False, lacks=LACKS) as gpu:
        yield gpu
    assert not without_mps_kernel(gpu.kernels)


def test_the_table_knows_what_mps_lacks():
    assert without_mps_kernel(["mm", "_linalg_eigh", "_linalg_svd"]) <= {
        "_linalg_eigh",
        "_linalg_svd",
    }
    assert without_mps_kernel(["_to_sparse_semi_structured"])


@pytest.mark.slow
def test_every_prox_and_value(mps):
    w = weight(0).float()
    for regularizer in {type(case): case for case in reversed(CASES)}.values():
        result = regularizer.prox(w.to(mps.device), 0.5)
        assert torch.allclose(result.cpu(), regularizer.prox(w, 0.5), atol=1e-3), regularizer
        assert regularizer(result).device == mps.device


@pytest.mark.slow
@pytest.mark.parametrize(("name", "loss"), ACROSS)
def test_every_loss(name, loss, mps):
    X, Y = (tensor.float() for tensor in make_problem(loss))
    regularizer = regularizer_for(name, X, Y, loss)
    fit = mtl.solve(X.to(mps.device), Y.to(mps.device), regularizer, loss=loss, max_iter=3)
    assert fit.factors().loadings.device == mps.device
    assert fit.predict(np.ones((2, 8))).device == mps.device


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["tall", "sparse", "sparse without matrices"])
@pytest.mark.skipif(OLD, reason="this torch has no cholesky_ex for MPS")
def test_a_whole_solve(form, mps):
    X, Y = (tensor.numpy() for tensor in make_problem(n=600 if form == "tall" else 40))
    X = X if form == "tall" else sp.csr_array(X)
    method = mtl.solvers.Auto(memory_limit=0) if form.endswith("matrices") else "auto"
    fit = mtl.solve(X, Y, mtl.L21(0.2), method=method, device=mps.device, tol=1e-3)
    best = mtl.solve(X, Y, mtl.L21(0.2))
    assert fit.converged
    assert -1e-4 <= fit.objective - best.objective <= fit.gap + 1e-4
    assert torch.allclose(fit.predict(X).cpu().double(), best.predict(X), atol=0.2)
