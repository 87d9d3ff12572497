"""Float32 problems outside the path of large classifications: a warm start, and a float64 bound."""

import warnings

import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CASES, SHAPE
from tests.robustness.cases import CONVEX, SIGNS_AND_TASKS, assert_gap_is_a_bound
from tests.robustness.watch import TF32
from tests.solvers.auto.test_large import Multiplications
from tests.solvers.certificate.test_random_paths import assert_true_gaps
from tests.solvers.certificate.test_random_problems import check, draw
from tests.solvers.oracle import Oracle, make_problem

pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")


@pytest.fixture
def any_size(monkeypatch):
    """Every problem is large enough for a warm start in float32."""
    monkeypatch.setattr("torchmtl.solvers._plan.FLOAT32_FROM", 0)


def in_float32(seed):
    """The first such problem from this seed on."""
    names = CONVEX if seed < 2 * len(CONVEX) else SIGNS_AND_TASKS
    for attempt in range(seed, 10**6, len(names)):
        arguments, oracle = draw(attempt, names, weighted=True)
        if "float32" in str(getattr(arguments["X"], "dtype", "")):
            return arguments, oracle
    raise AssertionError


@pytest.mark.sampled
@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("seed", range(2 * len(CONVEX) + len(SIGNS_AND_TASKS)))
def test_every_check_has_a_true_gap_and_the_last_converges(seed, monkeypatch):
    monkeypatch.setattr("torchmtl.solvers._reporter.REPORT_SECONDS", 0)
    arguments, oracle = in_float32(seed)
    check(arguments, oracle)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mtl.ConvergenceWarning)
        assert_gap_is_a_bound(mtl.solve(**arguments, max_iter=2 + seed % 5), oracle)


@pytest.mark.parametrize(("loss", "kind"), [("squared", mtl.L1), ("huber", mtl.L21)])
def test_nine_tenths_of_the_work_are_in_float32(loss, kind):
    X, Y = (tensor.float() for tensor in make_problem(loss, n=400, d=320, n_tasks=16))
    neg_gradient = (Y - Y.mean(0)).T @ X / len(X)
    regularizer = kind(0.01 * float(kind(1.0).dual_norm(neg_gradient)))
    with Multiplications() as work:
        fit = mtl.solve(X, Y, regularizer, loss=loss)
    assert work.counts[torch.float32] >= 9 * work.counts[torch.float64] > 0
    scores = X.double() @ fit.weight.double().T + fit.bias
    value = mtl.MultiTaskLoss(loss)(scores, Y.double()) + regularizer(fit.weight.double())
    assert fit.objective == pytest.approx(float(value), rel=1e-10)


@pytest.mark.parametrize("flaw", ["means", "huge", "tiny", "tolerance"])
@pytest.mark.usefixtures("any_size")
def test_what_float32_cannot_finish_is_finished_in_float64(flaw):
    X, Y = make_problem(n=40, d=8)
    scale = {"huge": 1e16, "tiny": 1e-25}.get(flaw, 1)
    X = (X + 1e4 * (flaw == "means")).float()
    with TF32():
        tol = 1e-9 if flaw == "tolerance" else None
        fit = mtl.solve(X * scale, Y, mtl.L21(0.1 * scale), tol=tol)
    optimum = Oracle(X, Y, mtl.L21(0.1)).optimum()
    assert "float32" in fit.plan or flaw == "huge"
    assert fit.converged
    assert -1e-6 <= fit.objective - optimum <= fit.gap + 1e-6


class Mixed(mtl.Regularizer):
    """The lasso on rotated outputs. Its matrix is in float64, as a solve's weights are."""

    def __init__(self, rotation):
        self.rotation = rotation

    def __call__(self, w):
        return 0.01 * (self.rotation @ w).abs().sum()

    def prox(self, w, step):
        return self.rotation.T @ mtl.prox.l1(self.rotation @ w, 0.01 * step)

    def dual_norm(self, g):
        return (self.rotation @ g).abs().amax() / 0.01

    def conjugate(self, g):
        return g.new_zeros(())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_regularizer_with_float64_constants_gets_float64_at_any_size(loss):
    X, Y = (tensor.float() for tensor in make_problem(loss, n=2000, d=120, n_tasks=10))
    swap = torch.eye(10, dtype=torch.float64).flip(0)
    fit = mtl.solve(X, Y, 2 * Mixed(swap) + mtl.Ridge(0.1), loss=loss)
    same = mtl.solve(X, Y, mtl.L1(0.02) + mtl.Ridge(0.1), loss=loss)
    assert abs(fit.objective - same.objective) <= max(fit.gap, same.gap) + 1e-6


@pytest.mark.usefixtures("any_size")
def test_the_warm_start_may_be_the_whole_solve():
    X, Y = (tensor.float() for tensor in make_problem("logistic"))
    options = {"regularizer": mtl.L21(0.05), "loss": "logistic"}
    fit = mtl.solve(X, Y, **options)
    assert_true_gaps(fit, Oracle(X, Y, **options))
    assert "float32" in fit.plan
    assert "float64" not in fit.plan


BY_FEATURE = torch.linspace(0.05, 0.5, SHAPE[1], dtype=torch.float64)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    "regularizer",
    [
        *CASES,
        mtl.L21(BY_FEATURE),
        mtl.L21(BY_FEATURE) + mtl.Ridge(BY_FEATURE),
        mtl.L21(BY_FEATURE) + mtl.MaxRank(2),
    ],
    ids=lambda regularizer: type(regularizer).__name__,
)
def test_float32_least_squares_matches_float64_whatever_the_strengths_dtype(regularizer):
    X, Y = make_problem(n=80, d=SHAPE[1], n_tasks=SHAPE[0])
    single, double = (
        mtl.solve(X.to(dtype), 3 * Y.to(dtype), regularizer)
        for dtype in (torch.float32, torch.float64)
    )
    at_zero = float((3 * Y).var(0).sum() / 2)
    assert single.objective == pytest.approx(double.objective, abs=1e-4 * at_zero)
