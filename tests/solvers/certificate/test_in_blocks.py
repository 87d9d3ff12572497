"""The search for false certificates, on the path that takes the rows in blocks."""

import warnings

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.ranks import run_ranks
from tests.robustness.cases import CONVEX, SIGNS_AND_TASKS, assert_gap_is_a_bound, regularizer_for
from tests.robustness.watch import Operations
from tests.solvers.auto.test_large import embeddings, objective, problem
from tests.solvers.certificate.test_random_problems import check, draw
from tests.solvers.oracle import Oracle, make_problem
from torchmtl import _numerics
from torchmtl.data import DenseMatrix
from torchmtl.solvers._auto import _large

pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.fixture
def taken(monkeypatch):
    """The solves that have taken the path. There must be one."""
    found, suits = [], _large.suits_blocks
    monkeypatch.setattr(
        "torchmtl.solvers._auto._strategy.suits_blocks",
        lambda *arguments: suits(*arguments) and not found.append(arguments),
    )
    yield found
    assert found


@pytest.fixture
def everything_is_large(monkeypatch, taken):
    """Problems that CVXPY can judge take the path, in several blocks."""
    monkeypatch.setattr("torchmtl.solvers._objective._data_term.LARGE", 0)
    monkeypatch.setattr("torchmtl.solvers._objective._row_blocks.FEWEST_ROWS", 25)
    monkeypatch.setattr("torchmtl.solvers._objective._block.TALLY_FROM", 0)
    monkeypatch.setattr("torchmtl.data._matrix.CHUNK_ENTRIES", 16)
    monkeypatch.setattr(_large, "CHEAP", -1)


def suitable(seed):
    """The first problem from this seed on that has dense shared rows and a smooth loss."""
    names = CONVEX if seed < 2 * len(CONVEX) else SIGNS_AND_TASKS
    for attempt in range(seed, 10**6, len(names)):
        arguments, oracle = draw(attempt, names, weighted=True)
        losses = str(arguments["loss"]).lower()
        if (
            isinstance(arguments["X"], np.ndarray)
            and "task" not in arguments
            and not any(name in losses for name in ("hinge", "calibrated"))
            and any(name in losses for name in ("logistic", "cross", "poisson"))
        ):
            return arguments, oracle
    raise AssertionError


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("seed", seeds(9, 2 * len(CONVEX) + len(SIGNS_AND_TASKS)))
def test_every_check_has_a_true_gap_and_the_last_converges(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("torchmtl.solvers._certificate._balanced_slopes.KEPT_SLOPES", 0)
        monkeypatch.setattr("torchmtl.solvers._objective._row_blocks.KEPT_LABELS", 0)
    arguments, oracle = suitable(seed)
    check(arguments, oracle)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mtl.ConvergenceWarning)
        assert_gap_is_a_bound(mtl.solve(**arguments, max_iter=1 + seed % 5), oracle)


@pytest.mark.usefixtures("taken")
@pytest.mark.parametrize("seed", seeds(1, 10))
def test_no_bound_on_a_large_problem_exceeds_an_objective(seed):
    """Any point's objective is above the optimum. Newton's method in float64 gives a close one."""
    rng = np.random.default_rng(seed)
    X, y = embeddings(n=25_000, d=24, n_classes=10, seed=seed)
    X = (X * torch.from_numpy(10 ** rng.uniform(-1, 1, 24))).float()
    loss = ["cross_entropy", "logistic"][seed % 2]
    y = y if seed % 2 == 0 else torch.nn.functional.one_hot(y)
    share = 10 ** rng.uniform(-2.5, -0.5)
    kind = [mtl.L21, mtl.L1, mtl.L1Inf, mtl.Trace][seed // 2 % 4]
    regularizer = kind(share * mtl.max_strength(X, y, kind(1.0), loss=loss))
    regularizer += mtl.Ridge(1e-3 * (seed // 8))
    fit = mtl.solve(X, y, regularizer, loss=loss)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchmtl.solvers._objective._data_term.LARGE", float("inf"))
        close = mtl.solve(X.double(), y, regularizer, loss=loss, init=fit, tol=1e-9)
    assert fit.objective == pytest.approx(objective(X, y, fit), rel=1e-12)
    assert all(each.objective - each.gap <= objective(X, y, close) for each in fit.history)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("name", ["l21", "trace"])
def test_standardised_features_give_the_optimum_of_scaled_ones(name):
    X, Y = make_problem(["cross_entropy", "logistic", "squared"], n=60, d=6)
    X, loss = X * torch.logspace(-2, 2, 6), ["cross_entropy", "logistic", "squared"]
    scaled = X / X.std(0, correction=0)
    regularizer = regularizer_for(name, scaled, Y, loss)
    fit = mtl.solve(X.float(), Y, regularizer, loss=loss, standardize=True)
    assert (
        -1e-6
        <= fit.objective - Oracle(scaled, Y, regularizer, loss=loss).optimum()
        <= fit.gap + 1e-6
    )


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_it_would_run_on_a_gpu_and_on_one_without_float64(loss, monkeypatch):
    X, Y = (tensor.float() for tensor in make_problem(loss, n=60, d=6))
    regularizer = regularizer_for("l21", X, Y, loss)
    with monkeypatch.context() as patch, torch.device("meta"), Operations() as operations:
        patch.setattr(_numerics, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
        fit = mtl.solve(X, Y, regularizer, loss=loss)
    assert torch.float64 not in operations.dtypes
    assert not operations.without_cuda_kernel()
    slack = 16 * torch.finfo(X.dtype).eps
    assert_gap_is_a_bound(fit, Oracle(X, Y, regularizer, loss=loss), slack=slack)


@pytest.mark.usefixtures("everything_is_large")
def test_a_host_x_is_streamed_through_the_device(monkeypatch):
    monkeypatch.setattr("torchmtl.data._dense.COPY_ENTRIES", 0)
    monkeypatch.setattr("torchmtl.data._features.COPY_ENTRIES", 0)
    monkeypatch.setattr("torchmtl.data._matrix.ACCELERATOR_FACTOR", 1)
    X, Y = make_problem("cross_entropy", n=60, d=6, n_tasks=1)
    X, options = X.half(), {"regularizer": mtl.L21(0.05), "loss": "cross_entropy"}
    sent, fetch = [], DenseMatrix._fetch
    monkeypatch.setattr(DenseMatrix, "_fetch", lambda m, x, t: (sent.append(x), fetch(m, x, t))[1])
    monkeypatch.setattr("torchmtl.data._layout.CENTER_ROWS", 10)
    with Accelerator() as gpu:
        fit = mtl.solve(X, Y, device=gpu.device, **options)
        scores = fit.predict(X)
        assert fit.weight.device == scores.device == gpu.device
        weight, scores = fit.weight.cpu(), scores.cpu()
    assert {(x.device.type, x.dtype) for x in sent} == {("cpu", torch.half)}
    assert max(map(len, sent)) <= 25
    expected = mtl.solve(X, Y, **options)
    assert abs(fit.objective - Oracle(X.double(), Y, **options).optimum()) <= fit.gap + 1e-7
    torch.testing.assert_close(weight, expected.weight, rtol=0, atol=1e-3)
    torch.testing.assert_close(scores, expected.predict(X), rtol=0, atol=1e-2)


def solve_rows(rank, cuts, X, y, regularizer, loss):
    rows = slice(cuts[rank], cuts[rank + 1])
    group = torch.distributed.group.WORLD
    return mtl.solve(X[rows], y[rows], regularizer, loss=loss, process_group=group)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_ranks_with_uneven_rows_agree_with_one_process(loss):
    X, y, regularizer = problem(loss)
    first, *others = run_ranks(solve_rows, 3, [0, 0, 900, None], X, y, regularizer, loss)
    assert all(torch.equal(first.weight, other.weight) for other in others)
    assert first.objective == pytest.approx(objective(X, y, first), rel=1e-12)
    assert first.objective - mtl.solve(X, y, regularizer, loss=loss).objective <= first.gap
