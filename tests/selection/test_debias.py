"""A refit keeps the structure that was found, and is the best model within it."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchmtl as mtl

TOL = {torch.float64: 1e-7, torch.float32: 1e-5}


def problem():
    generator = torch.Generator().manual_seed(0)
    X, A, B, noise = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(60, 10), (10, 2), (2, 6), (60, 6)]
    )
    return X, X @ (A * (torch.arange(10) < 6)[:, None]) @ B + noise


def both(regularizer, dtype=torch.float64):
    X, Y = problem()
    return [
        mtl.path(X.to(dtype), Y, [regularizer], debias=debias, tol=TOL[dtype]).solutions[0]
        for debias in (False, True)
    ]


def least_loss(constrain):
    X, Y = (each.numpy() for each in problem())
    W, b = cp.Variable((6, 10)), cp.Variable((1, 6))
    loss = cp.sum_squares(X @ W.T + np.ones((60, 1)) @ b - Y) / 120
    return cp.Problem(cp.Minimize(loss), constrain(W)).solve("CLARABEL")


def loss_of(fit):
    X, Y = problem()
    return float((fit.predict(X) - Y).square().sum() / 120)


def assert_certified(fit, least):
    assert fit.converged
    assert -1e-5 <= loss_of(fit) - least <= fit.gap + 1e-5


@pytest.mark.sampled
@pytest.mark.parametrize(
    "name", ["l1", "tasks", "task groups", "sparse groups", "mcp", "fused", "non-negative"]
)
def test_zeros_ties_and_signs_are_kept(name):
    regularizer = {
        "l1": lambda: mtl.L1(0.3),
        "tasks": lambda: mtl.L21(2.0, over="tasks"),
        "task groups": lambda: mtl.TaskGroups(0.8, [[0, 1, 2], [3, 4, 5]]),
        "sparse groups": lambda: mtl.L21(0.3) + mtl.L1(0.2),
        "mcp": lambda: mtl.MCP(1.0, 3.0),
        "fused": lambda: mtl.Fused(0.5) + mtl.L1(0.1),
        "non-negative": lambda: mtl.L21(0.3) + mtl.NonNegative(),
    }[name]()
    shrunk, refit = both(regularizer)
    zero, tied = (shrunk.weight == 0).numpy(), (shrunk.weight.diff(dim=0) == 0).numpy()
    assert 0 < zero.sum() < zero.size
    assert not refit.weight[zero].any()
    if name == "fused":
        assert (tied & ~zero[1:]).any()
        assert not refit.weight.diff(dim=0)[tied].any()
    if name == "non-negative":
        assert (refit.weight >= 0).all()

    def constrain(W):
        own = {"fused": [cp.multiply(tied, W[1:] - W[:-1]) == 0], "non-negative": [W >= 0]}
        return [cp.multiply(zero, W) == 0, *own.get(name, [])]

    assert loss_of(refit) == pytest.approx(least_loss(constrain), rel=1e-5)
    assert refit.objective == pytest.approx(loss_of(refit))
    if name != "non-negative":
        assert_certified(refit, least_loss(constrain))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "regularizer", [mtl.Trace(0.7), mtl.TraceBall(5.0), mtl.MaxRank(2) + mtl.Ridge(1.0)]
)
def test_a_low_rank_keeps_its_directions(regularizer, dtype):
    shrunk, refit = both(regularizer, dtype)
    assert refit.rank == shrunk.rank == 2
    directions = shrunk.factors().directions.double().numpy()
    best = least_loss(lambda W: [cp.Variable((6, 2)) @ directions == W])
    assert loss_of(refit) == pytest.approx(best, rel=1e-4)
    assert_certified(refit, best)


@pytest.mark.parametrize("other", [mtl.L1(0.1), mtl.L21(0.3)])
def test_a_sum_keeps_both_its_rank_and_its_zeros(other):
    shrunk, refit = both(mtl.Trace(0.7) + other)
    assert refit.rank <= shrunk.rank < 6
    assert (shrunk.weight == 0).any()
    assert not refit.weight[shrunk.weight == 0].any()
    assert loss_of(refit) < 0.9 * loss_of(shrunk)


def test_each_part_keeps_its_own():
    shrunk, refit = both(mtl.Decomposed(low_rank=mtl.Trace(0.7), own=mtl.L1(0.22)))
    zero, directions = shrunk.parts["own"] == 0, shrunk.factors("low_rank").directions
    assert 0 < zero.sum() < zero.numel()
    assert not refit.parts["own"][zero].any()
    assert len(refit.factors("low_rank").directions) == len(directions) == 1

    def constrain(W):
        return [cp.multiply(zero.numpy(), W - cp.Variable((6, 1)) @ directions.numpy()) == 0]

    assert loss_of(refit) == pytest.approx(least_loss(constrain), rel=1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize("own", [None, mtl.L1(0.22)], ids=["alone", "beside L1"])
@pytest.mark.parametrize("kind", ["zeros", "directions", "columns", "ties"])
def test_the_gap_is_that_to_the_best_model_within(kind, own):
    """Under the squared loss the dual point is the optimal one, however early the refit stops."""
    first = {
        "zeros": mtl.L21(0.45),
        "directions": mtl.Trace(0.7),
        "columns": mtl.Trace(0.5) + mtl.L1(0.05),
        "ties": mtl.Fused(0.15) + mtl.L1(0.05),
    }[kind]
    regularizer = first if own is None else mtl.Decomposed(first=first, own=own)
    X, Y = problem()
    (refit,) = mtl.path(X, Y, [regularizer], debias=True).solutions
    found = refit.parts.get("first", refit.weight)
    loose = (refit.parts.get("own", 0 * found) != 0).numpy()
    assert loose.any() == (own is not None)

    def constrain(W):
        A = cp.Variable((6, 10))
        rank = int(torch.linalg.matrix_rank(found))
        kept = {
            "zeros": [],
            "directions": [cp.Variable((6, rank)) @ found.svd().V.T[:rank].numpy() == A],
            "columns": [found.numpy() @ cp.diag(cp.Variable(10)) == A],
            "ties": [cp.multiply((found.diff(dim=0) == 0).numpy(), A[1:] - A[:-1]) == 0],
        }[kind]
        return [*kept, cp.multiply((found == 0).numpy(), A) == 0, cp.multiply(~loose, W - A) == 0]

    assert refit.objective - refit.gap == pytest.approx(least_loss(constrain), abs=1e-6)
    assert refit.converged


@pytest.mark.parametrize("regularizer", [mtl.L1(0.05), mtl.Trace(0.15)], ids=repr)
def test_a_logistic_refit_has_a_true_gap(regularizer):
    X, Y = problem()
    y = ((Y > 0) ^ (torch.arange(360).view(60, 6) % 7 == 0)).double()
    (refit,) = mtl.path(X, y, [regularizer], loss="logistic", debias=True).solutions
    W, b, rank = cp.Variable((6, 10)), cp.Variable((1, 6)), refit.rank
    z = X.numpy() @ W.T + np.ones((60, 1)) @ b
    loss = cp.sum(cp.logistic(z) - cp.multiply(y.numpy(), z)) / 60
    within = [cp.multiply((refit.weight == 0).numpy(), W) == 0]
    if isinstance(regularizer, mtl.Trace):
        within = [cp.Variable((6, rank)) @ refit.weight.svd().V.T[:rank].numpy() == W]
    least = cp.Problem(cp.Minimize(loss), within).solve("CLARABEL")
    assert refit.converged
    assert -1e-6 <= refit.objective - least <= refit.gap + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2e-9, 1e-4, 1e3])
def test_a_column_on_another_scale_does_not_stall_a_low_rank_refit(scale):
    X, Y = (each.float() for each in problem())
    X[:, 9] *= scale
    shrunk, refit = (
        mtl.path(X, Y, [mtl.Trace(0.7)], debias=debias).solutions[0] for debias in (False, True)
    )
    factors = X.double() @ shrunk.factors().directions.double().T
    assert refit.converged
    assert -1e-4 <= refit.objective - mtl.solve(factors, Y, tol=1e-9).objective <= refit.gap + 1e-4


def test_the_rank_that_a_softmax_always_lacks_is_no_structure():
    X, Y = problem()
    y, options = Y[:, 0].argsort().argsort() % 3, {"loss": "cross_entropy"}
    (refit,) = mtl.path(X, y, [mtl.L21(0.07)], debias=True, **options).solutions
    assert refit.support.sum() > 3
    best = mtl.solve(X[:, refit.support], y, **options)
    assert refit.objective == pytest.approx(best.objective, rel=1e-5)
