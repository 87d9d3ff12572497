"""Problems that the tests of the methods share, each with its optimum from CVXPY."""

import functools

import torch

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem

REGULARIZERS = {
    "l21": mtl.L21(0.05),
    "l1inf": mtl.L1Inf(0.05),
    "elastic": mtl.L21(0.05) + mtl.Ridge(0.05),
    "trace_ball": mtl.TraceBall(1.0),
    "trace+l1": mtl.Trace(0.03) + mtl.L1(0.01),
    "subspace": mtl.SharedSubspace(0.1, 0.05, 1),
    "robust": mtl.Decomposed(low_rank=mtl.Trace(0.05), outliers=mtl.L21(0.045, over="tasks")),
}


class Case:
    """Data, `solve`'s keywords and the oracle. Some labels are missing."""

    def __init__(self, loss, regularizer, bias=True):
        self.X, self.Y = make_problem(loss)
        self.Y[::7, 0] = torch.nan
        self.options = {"regularizer": REGULARIZERS[regularizer], "loss": loss, "bias": bias}
        self.oracle = Oracle(self.X, self.Y, **self.options)

    @functools.cached_property
    def optimum(self):
        return self.oracle.optimum()

    def solve(self, method, **options):
        return mtl.solve(self.X, self.Y, **self.options, method=method, **options)

    def assert_solved_by(self, fit):
        assert fit.converged
        assert abs(self.oracle.objective(fit) - fit.objective) <= 1e-10
        assert -1e-7 <= fit.objective - self.optimum <= fit.gap + 1e-7


case = functools.cache(Case)


def ill_conditioned():
    """Columns with correlation 0.95, on which steps without momentum are slow."""
    generator = torch.Generator().manual_seed(0)
    lags = torch.arange(30, dtype=torch.float64)
    root = torch.linalg.cholesky(0.95 ** (lags[:, None] - lags).abs())
    X, noise, W = (
        torch.randn(shape, dtype=torch.float64, generator=generator)
        for shape in [(100, 30), (100, 4), (30, 4)]
    )
    X = X @ root.T
    return X, X @ (W * (lags % 3 == 0)[:, None]) + 0.3 * noise
