"""A solve survives an eigendecomposition or a Cholesky factorisation that fails."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchmtl as mtl
from tests.robustness.cases import assert_gap_is_a_bound, lay_out, regularizer_for
from tests.solvers.oracle import Oracle, make_problem

EIGH, CHOLESKY = torch.ops.aten._linalg_eigh, torch.ops.aten.linalg_cholesky_ex


class Failing(TorchDispatchMode):
    """Makes every call of one factorisation fail, in the way that torch reports it."""

    def __init__(self, operation):
        super().__init__()
        self.operation, self.failures = operation, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket is not self.operation:
            return result
        self.failures += 1
        if self.operation is EIGH:
            raise torch.linalg.LinAlgError("linalg.eigh: The algorithm failed to converge")
        return result[0].fill_(torch.nan), result[1].fill_(1)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("operation", "loss", "name", "layout", "d"),
    [
        (EIGH, "squared", "trace", "shared", 8),
        (EIGH, "cross_entropy", "none", "long", 4),
        (EIGH, "logistic", "trace_ball", "long", 8),
        (EIGH, "squared", "subspace", "shared", 8),
        (EIGH, "huber", "graph", "shared", 8),
        (CHOLESKY, "logistic", "l21", "shared", 8),
        (CHOLESKY, "poisson", "l1", "long", 8),
        (CHOLESKY, "cross_entropy", "l21", "shared", 8),
        (CHOLESKY, "logistic", "ridge", "shared", 50),
    ],
    ids=str,
)
def test_the_solve_falls_back(operation, loss, name, layout, d):
    X, Y = make_problem(loss, d=d)
    with Failing(operation) as failing:
        options = {"regularizer": regularizer_for(name, X, Y, loss), "loss": loss}
        fit = mtl.solve(**lay_out(layout, X, Y), **options)
    assert failing.failures > 0
    assert_gap_is_a_bound(fit, Oracle(X, Y, **options))
