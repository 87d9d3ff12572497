"""The search for false certificates, on the path that takes the rows in blocks."""

import warnings
import weakref

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.nn import functional

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.ranks import run_ranks
from tests.robustness.cases import CONVEX, SIGNS_AND_TASKS, assert_gap_is_a_bound, regularizer_for
from tests.robustness.watch import Operations
from tests.solvers.auto.test_large import embeddings, objective, problem
from tests.solvers.certificate.test_random_paths import assert_true_gaps as assert_gaps
from tests.solvers.certificate.test_random_problems import check, draw
from tests.solvers.oracle import Oracle, make_problem
from torchmtl import _numerics
from torchmtl.data import DenseMatrix, Design

pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.fixture
def everything_is_large(monkeypatch):
    """Problems that CVXPY can judge take the path, in several blocks."""
    monkeypatch.setattr("torchmtl.solvers._plan.BLOCKS_FROM", 0)
    monkeypatch.setattr("torchmtl.solvers._objective._row_blocks.FEWEST_ROWS", 25)
    monkeypatch.setattr("torchmtl.data._matrix.CHUNK_ENTRIES", 16)
    monkeypatch.setattr("torchmtl.solvers._plan.PASSES_WITH_NULL_SPACE", -1)


@pytest.fixture
def labels_are_many(monkeypatch):
    """They stay as the user gave them, and each block of rows converts its own."""
    monkeypatch.setattr("torchmtl.data._dataset.MANY_LABELS", 0)


def assert_true_gaps(fit, oracle):
    assert "quasi-Newton" in fit.plan
    assert_gaps(fit, oracle)


def check_whole_and_cut_short(arguments, oracle, max_iter):
    check(arguments, oracle)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mtl.ConvergenceWarning)
        fit = mtl.solve(**arguments, max_iter=max_iter)
    assert_gap_is_a_bound(fit, oracle)
    assert "quasi-Newton" in fit.plan or fit.n_iter == 0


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
def test_every_check_has_a_true_gap_and_the_last_converges(seed):
    arguments, oracle = suitable(seed)
    check_whole_and_cut_short(arguments, oracle, max_iter=1 + seed % 5)


FREE = {
    "none": None,
    "task_variance": mtl.TaskVariance(0.1),
    "one_feature": mtl.L21([0, 0.1, 0.1, 0.1]),
    "fused": mtl.Fused(0.02),
}


@pytest.mark.sampled
@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize("loss", ["logistic", "cross_entropy", "poisson"])
@pytest.mark.parametrize("bias", [True, False])
def test_free_directions_without_an_array_of_all_duals(name, loss, bias, monkeypatch):
    monkeypatch.setattr("torchmtl.solvers._plan.PROJECTED_DUALS", 0)
    monkeypatch.setattr(Design, "scores", None)
    X, Y = make_problem(loss, n=200, d=4, n_tasks=2)
    X = (X + torch.randn(X.shape)).to(torch.float32 if bias else torch.float64)
    options = {"regularizer": FREE[name], "loss": loss, "bias": bias}
    assert_true_gaps(mtl.solve(X, Y, **options), Oracle(X, Y, **options))


def classification(seed):
    """Labels of every kind that can stay as they are, under every kind of weight."""
    rng = np.random.default_rng(seed)
    names = [["logistic"] * 3, ["cross_entropy"] * 2, ["logistic", "cross_entropy"]][seed % 3]
    X, Y = (
        tensor.numpy() for tensor in make_problem(names, n=70, d=6, n_tasks=len(names), seed=seed)
    )
    Y = Y.clip(0)
    name = ["l21", "l1", "trace", "ridge"][seed % 4]
    options = {"regularizer": regularizer_for(name, X, torch.from_numpy(Y), names), "loss": names}
    if seed % 5 == 1:
        Y[(np.arange(70)[:, None] != Y.argmax(0)) & (rng.random(Y.shape) < 0.2)] = np.nan
    else:
        Y = Y.astype(bool if seed % 3 == 0 else "i8")
    if seed % 5 > 1:
        shape = Y.shape if seed % 5 == 2 else 70
        options["sample_weight"] = rng.uniform(0.5, 2, shape) * (rng.random(shape) < 0.8)
    if seed % 6 == 3:
        options["loss"] = mtl.losses.Logistic(pos_weight=[1, 2, 5])
    return X.astype(rng.choice(["f4", "f8"])), Y, options


@pytest.mark.usefixtures("everything_is_large", "labels_are_many")
@pytest.mark.parametrize("seed", seeds(5, 20))
def test_labels_that_are_converted_block_by_block(seed, monkeypatch):
    refusal = property(lambda _: pytest.fail("all rows at once"))
    monkeypatch.setattr("torchmtl.solvers._objective._weighting.Weighting.whole", refusal)
    X, Y, options = classification(seed)
    assert_true_gaps(mtl.solve(X, Y, **options), Oracle(X, Y.astype(float), **options))


@pytest.mark.usefixtures("labels_are_many")
@pytest.mark.parametrize("seed", seeds(2, 6))
def test_such_labels_serve_a_method_that_wants_them_all(seed, monkeypatch):
    monkeypatch.setattr("torchmtl.data._matrix.CHUNK_ENTRIES", 16)
    X, Y, options = classification(seed)
    assert_gaps(mtl.solve(X, Y, **options), Oracle(X, Y.astype(float), **options))


@pytest.mark.usefixtures("labels_are_many")
def test_a_bad_label_is_found_in_any_block_and_across_them(monkeypatch):
    monkeypatch.setattr("torchmtl.data._matrix.CHUNK_ENTRIES", 16)
    X, Y = torch.randn(60, 3), torch.ones(60, 2, dtype=torch.int8)
    Y[0, 1], Y[59, 1] = 0, 7
    with pytest.raises(ValueError, match=r"holds 7.0 at index \(59, 1\)"):
        mtl.solve(X, Y, mtl.L21(0.1), loss="logistic")
    Y[59, 1] = -1
    with pytest.raises(ValueError, match="both −1 and 0"):
        mtl.solve(X, Y, mtl.L21(0.1), loss="logistic")


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("seed", seeds(3, 12))
def test_a_sparse_x_whose_scores_exceed_the_memory_limit(seed, monkeypatch):
    monkeypatch.setattr("torchmtl.solvers._plan.SPARSE_BLOCKS_FROM", 0)
    X, Y, options = classification(seed)
    X = X * (np.random.default_rng(seed).random(X.shape) < 0.5)
    method = mtl.solvers.Auto(memory_limit=10_000)
    fit = mtl.solve(sparse.csr_matrix(X), Y, method=method, bias=seed % 4 > 0, **options)
    assert_true_gaps(fit, Oracle(X, Y.astype(float), bias=seed % 4 > 0, **options))


@pytest.mark.usefixtures("everything_is_large", "labels_are_many")
@pytest.mark.parametrize("seed", [0, 1])
def test_folds_in_float32_score_as_solves_on_their_own_rows(seed):
    X, Y, options = classification(seed)
    X, fold = X.astype("f4"), np.arange(70) % 3
    regularizer = options.pop("regularizer")
    grid = [regularizer * factor for factor in (1.5, 1, 0.5)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mtl.GridWarning)
        scores = mtl.cross_validate(X, Y, grid, cv=fold, **options).scores
    fit = mtl.solve(X[fold > 0].astype("f8"), Y[fold > 0], grid[1], tol=1e-9, **options)
    held_out, y = fit.predict(X[fold == 0].astype("f8")), torch.tensor(Y[fold == 0]).double()
    if seed == 0:
        losses = functional.binary_cross_entropy_with_logits(held_out, y)
    else:
        counts = torch.tensor((~np.isnan(Y)).sum(0))
        pairs = zip(held_out.split(fit.widths, 1), y.nan_to_num(-100).long().T, strict=True)
        sums = torch.stack([functional.cross_entropy(z, own, reduction="sum") for z, own in pairs])
        losses = (sums / counts).sum() / ((~y.isnan()).sum(0) / counts).sum()
    assert float(scores[1, 0]) == pytest.approx(float(losses), rel=2e-3)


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
        patch.setattr("torchmtl.solvers._plan.BLOCKS_FROM", float("inf"))
        close = mtl.solve(X.double(), y, regularizer, loss=loss, init=fit, tol=1e-9)
    assert "quasi-Newton" in fit.plan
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
    assert {x.dtype for x in sent if x.is_cpu} == {torch.half}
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


class LiveTensors(torch.overrides.TorchFunctionMode):
    """Counts the most results of torch's functions that are alive at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = weakref.WeakValueDictionary(), 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.alive[id(result)] = result
            self.most = max(self.most, len(self.alive))
        return result


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")
def test_nothing_is_kept_for_each_block():
    """A small tensor for each would keep the heap from reusing the blocks' memory."""
    counts = []
    for n_blocks in 2, 100:
        X, y = make_problem("cross_entropy", n=25 * n_blocks, n_tasks=1)
        with LiveTensors() as live:
            fit = mtl.solve(X, y, mtl.L21(0.01), loss="cross_entropy", max_iter=2)
        assert "blocks of rows" in fit.plan
        counts.append(live.most)
    assert counts[1] < counts[0] + 25
