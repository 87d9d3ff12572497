"""The path of large classifications: float32 passes over blocks of rows, and a float64 bound."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import torchmtl as mtl
from benchmarks.heads import Head
from benchmarks.launches import count
from tests.robustness.watch import PRODUCTS, TF32, Operations
from tests.threads import threads

cut_short = pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")
IN_FLOAT32 = "quasi-Newton on blocks of rows in float32"


def embeddings(n=4000, d=96, n_classes=40, seed=0):
    """Correlated features with a large mean and a dead column, and classes of uneven size."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.multinomial(1 / torch.arange(3.0, 3 + n_classes), n, True, generator=generator)
    centers, noise, mixing = (
        torch.randn(size, d, generator=generator) for size in (n_classes, n, d)
    )
    X = (0.35 * centers[y] + noise) @ (mixing / torch.arange(1, d + 1)[:, None] ** 0.5) / 4 + 2
    X[:, 5] = 0
    return X, y


def objective(X, y, fit):
    """By torch's own losses, in float64."""
    scores = X.double() @ fit.weight.double().T + fit.bias.double()
    if y.ndim == 1:
        loss = functional.cross_entropy(scores, y)
    else:
        loss = functional.binary_cross_entropy_with_logits(scores, y.double()) * y.shape[1]
    return float(loss + fit.regularizer(fit.weight.double()))


def problem(loss, kind=mtl.L21, share=0.05, **sizes):
    X, y = embeddings(**sizes)
    y = y if loss == "cross_entropy" else functional.one_hot(y).bool()
    return X, y, kind(share * mtl.max_strength(X, y, kind(1.0), loss=loss))


@pytest.fixture(autouse=True)
def quasi_newton(caplog):
    """Some solve of the test must take quasi-Newton steps, which the plan's log tells."""
    caplog.set_level("DEBUG", "torchmtl")
    yield
    assert any("quasi-Newton" in record.message for record in caplog.get_records("call"))


class Multiplications(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = {torch.float32: 0, torch.float64: 0}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in PRODUCTS:
            self.counts[args[-1].dtype] += args[-2].numel() * args[-1].shape[-1]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_nine_tenths_of_the_work_are_in_float32(loss, dtype):
    X, y, regularizer = problem(loss)
    X = X.to(dtype)
    with Multiplications() as work:
        fit = mtl.solve(X, y, regularizer, loss=loss)
    assert work.counts[torch.float32] >= 9 * work.counts[torch.float64] > 0
    assert (fit.plan, fit.weight.dtype) == (IN_FLOAT32, torch.float32)
    assert fit.objective == pytest.approx(objective(X, y, fit), rel=1e-12)


def test_a_numerically_constant_column_does_not_stall_a_softmax_under_one_step_for_all_features():
    X, y, regularizer = problem("cross_entropy", mtl.Trace, 0.1)
    clean = mtl.solve(X, y, regularizer, loss="cross_entropy")
    X[:, 5] = 1e-9 * X[:, 6].roll(1)
    noisy = mtl.solve(X, y, regularizer, loss="cross_entropy", max_iter=2 * clean.n_iter)
    assert abs(objective(X, y, noisy) - clean.objective) <= max(clean.gap, noisy.gap)


def test_ridge_matches_scikit_learn():
    X, y = embeddings()
    fit = mtl.solve(X, y, mtl.Ridge(1e-2), loss="cross_entropy")
    peer = LogisticRegression(C=1 / (1e-2 * len(X)), tol=1e-9, max_iter=3000)
    peer.fit((X - X.mean(0)).double().numpy(), y.numpy())
    scores = torch.from_numpy(peer.decision_function((X - X.mean(0)).double().numpy()))
    optimum = float(functional.cross_entropy(scores, y)) + 0.5e-2 * np.square(peer.coef_).sum()
    assert -1e-7 <= objective(X, y, fit) - optimum <= fit.gap


def test_a_tight_tolerance_moves_up_to_float64_and_meets_the_conditions():
    X, y, regularizer = problem("cross_entropy", share=0.2)
    fit = mtl.solve(X, y, regularizer, loss="cross_entropy", tol=1e-8)
    assert fit.plan == f"{IN_FLOAT32}; then quasi-Newton on blocks of rows in float64"
    weight = fit.weight.double().requires_grad_()
    bias = fit.bias.double().requires_grad_()
    functional.cross_entropy(X.double() @ weight.T + bias, y).backward()
    neg_gradients = weight.grad.norm(dim=0) / regularizer.strength
    assert 0 < fit.support.sum() < 90
    assert neg_gradients.max() < 1 + 1e-4
    assert neg_gradients[fit.support].min() > 1 - 1e-4
    assert bias.grad.abs().max() < 1e-6


def test_the_gap_holds_under_tf32_and_the_setting_is_kept():
    X, y, regularizer = problem("logistic")
    optimum = mtl.solve(X.double(), y, regularizer, loss="logistic").objective
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            fit = mtl.solve(X, y, regularizer, loss="logistic")
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert objective(X, y, fit) - optimum <= fit.gap


def test_a_working_set_reaches_the_optimum_on_all_features():
    X, y, regularizer = problem("logistic", share=0.4, n=2500, d=700, n_classes=20)
    fit = mtl.solve(X, y, regularizer, loss="logistic", tol=1e-5)
    derivatives = (fit.predict(X.double()).sigmoid() - y.double()) / len(X)
    assert 0 < fit.support.sum() < 200
    assert (derivatives.T @ (X - X.mean(0)).double()).norm(
        dim=0
    ).max() < 1.01 * regularizer.strength


def test_a_solved_start_and_a_strength_above_the_largest_take_no_step():
    X, y, regularizer = problem("cross_entropy")
    fit = mtl.solve(X, y, regularizer, loss="cross_entropy", tol=1e-5)
    assert mtl.solve(X, y, regularizer, loss="cross_entropy", init=fit).n_iter == 0
    empty = mtl.solve(X, y, 21 * regularizer, loss="cross_entropy")
    assert (empty.n_iter, int(empty.support.sum())) == (0, 0)


@cut_short
@pytest.mark.parametrize("max_iter", [0, 1, 6])
def test_a_solve_cut_short_has_an_exact_objective_and_a_true_gap(max_iter):
    X, y, regularizer = problem("cross_entropy")
    best = mtl.solve(X, y, regularizer, loss="cross_entropy")
    options = {"loss": "cross_entropy", "max_iter": max_iter, "init": 0.5 * best.weight}
    fit = mtl.solve(X, y, regularizer, **options)
    assert (fit.n_iter, fit.converged) == (max_iter, False)
    assert fit.objective == pytest.approx(objective(X, y, fit), rel=1e-12)
    assert fit.objective - objective(X, y, best) <= fit.gap


def test_a_long_solve_reports_every_twenty_iterations(monkeypatch):
    monkeypatch.setattr("torchmtl.solvers._reporter.REPORT_SECONDS", 0)
    X, y, regularizer = problem("cross_entropy", mtl.L1, 0.003)
    heard = []
    fit = mtl.solve(X, y, regularizer, loss="cross_entropy", callback=heard.append, tol=1e-5)
    assert fit.n_iter > 20
    assert np.diff([so_far.n_iter for so_far in heard]).max() <= 20
    assert all(objective(X, y, so_far) - fit.objective <= so_far.gap for so_far in heard)


@cut_short
@pytest.mark.slow
def test_memory_follows_neither_rows_by_classes_nor_a_widened_x(tmp_path):
    X, y = embeddings(n=70_000, d=64, n_classes=120)
    np.save(tmp_path / "x.npy", X.half().numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    with Operations() as operations:
        top = mtl.max_strength(mapped, y, mtl.L21(1.0), loss="cross_entropy")
        fit = mtl.solve(mapped, y, mtl.L21(0.1 * top), loss="cross_entropy", max_iter=2)
    assert operations.largest < X.nbytes * 0.6  # The scores would be twice as large as X.
    assert fit.objective == pytest.approx(objective(X.half(), y, fit), rel=1e-12)
    torch.testing.assert_close(fit.predict(mapped), fit.predict(X.half().float()))


@cut_short
@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_memory_does_not_follow_rows_by_labels(form):
    X, y = embeddings(n=60_000, d=16, n_classes=200)
    Y, loss = functional.one_hot(y).bool(), mtl.losses.Logistic(pos_weight=3.0)
    x = X if form == "dense" else (X * (X > 2.3)).to_sparse()
    with Operations() as operations:
        fit = mtl.solve(x, Y, mtl.L21(0.01), loss=loss, max_iter=2)
    assert operations.largest < Y.nbytes  # One byte for each label.
    scores = x.to_dense().double() @ fit.weight.double().T + fit.bias
    mean = functional.binary_cross_entropy_with_logits(
        scores, Y.double(), pos_weight=torch.tensor(3.0)
    )
    assert fit.objective == pytest.approx(float(200 * mean + fit.regularizer(fit.weight.double())))


@cut_short
@pytest.mark.slow
def test_memory_does_not_follow_rows_by_classes_where_two_tasks_differ_in_their_weights():
    X, y = embeddings(n=60_000, d=16, n_classes=100)
    Y = torch.stack([y, y.roll(1)], 1).float()
    Y[::7, 1] = torch.nan
    with Operations() as operations:
        fit = mtl.solve(X, Y, mtl.L21(0.01), loss="cross_entropy", max_iter=2)
    assert operations.largest < 60_000 * 200  # One byte for each score.
    scores = (X.double() @ fit.weight.double().T + fit.bias).split(100, 1)
    loss = sum(map(functional.cross_entropy, scores, Y.nan_to_num(-100).long().T))
    assert fit.objective == pytest.approx(float(loss + fit.regularizer(fit.weight.double())))


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_threads_that_share_the_rows_reach_the_same_optimum(loss):
    X, y, regularizer = problem(loss, n=2001)
    with threads(1):
        alone = mtl.solve(X, y, regularizer, loss=loss)
    with threads(2):
        shared = mtl.solve(X, y, regularizer, loss=loss)
    assert abs(objective(X, y, shared) - objective(X, y, alone)) <= max(alone.gap, shared.gap)


def test_a_solve_leaves_the_random_state_alone_and_repeats_exactly():
    X, y, regularizer = problem("logistic")
    state = torch.get_rng_state()
    first, second = (mtl.solve(X, y, regularizer, loss="logistic") for _ in range(2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.weight, second.weight)


@pytest.mark.parametrize("unit", [1e2, 1e4])
def test_a_regression_in_large_units_leaves_the_softmax_beside_it_accurate(unit):
    X, y = embeddings(n=2000, d=32, n_classes=20)
    price = unit * (X[:, :4].sum(1) + torch.randn(2000, generator=torch.Generator().manual_seed(0)))
    loss = {"kind": "cross_entropy", "price": "squared"}
    fit = mtl.solve(X, {"kind": y, "price": price}, mtl.Ridge(0.01), loss=loss, max_iter=100)
    # Under a ridge the tasks are independent.
    alone = mtl.solve(X, y, mtl.Ridge(0.01), loss="cross_entropy", tol=1e-6)
    assert "Newton with" not in fit.plan
    assert (fit.weight[:20] - alone.weight).norm() < 0.05 * alone.weight.norm()


def test_more_classes_than_the_confusion_matrix_takes():
    X, y, regularizer = problem("cross_entropy", mtl.L1, 0.2, n=1500, d=24, n_classes=140)
    fit = mtl.solve(X, y, regularizer, loss="cross_entropy", tol=1e-6, max_iter=100)
    weight = fit.weight.double().requires_grad_()
    functional.cross_entropy(X.double() @ weight.T + fit.bias, y).backward()
    assert weight.grad.abs().max() < 1.01 * regularizer.strength


@pytest.mark.parametrize(("loss", "kind"), [("logistic", mtl.L21), ("cross_entropy", mtl.Trace)])
def test_a_gpu_is_asked_for_few_kernels_and_read_backs(loss, kind):
    X, y, regularizer = problem(loss, kind, 0.02, n=2000, d=48, n_classes=20)
    ours, n_iter, loop, _ = count(Head(X, y if y.ndim == 1 else y.float(), regularizer, loss))
    assert ours.kernels <= 1000 + 180 * n_iter
    assert ours.read_backs <= min(50 + 8 * n_iter, loop.read_backs)
    assert ours.bytes_sent < 1000
