"""Each paper's problem, written in CVXPY as the paper writes it: W is features × tasks."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import make_problem

D, T = 6, 3
SIZES = [30, 22, 26]


def tasks(loss, sizes=SIZES):
    """One design for each task, of unequal sizes. Classes are ±1."""
    X, Y = (array.numpy() for array in make_problem(loss, n=sum(sizes), d=D, n_tasks=T))
    Y = 2 * Y - 1 if loss in ("logistic", "hinge") else Y
    cuts = np.cumsum(sizes)[:-1]
    return np.split(X, cuts), [rows[:, t] for t, rows in enumerate(np.split(Y, cuts))]


def shared_rows():
    return tuple(array.numpy() for array in make_problem(n=30, d=D, n_tasks=T))


def losses(loss, Xs, ys, W, b=(0,) * T):
    """Each task's summed loss. The papers' squared loss has no ½."""
    scores = [X @ W[:, t] + b[t] for t, X in enumerate(Xs)]
    return [
        {
            "squared": lambda z, y: cp.sum_squares(y - z),
            "logistic": lambda z, y: cp.sum(cp.logistic(-cp.multiply(y, z))),
            "hinge": lambda z, y: cp.sum(cp.pos(1 - cp.multiply(y, z))),
            "poisson": lambda z, y: cp.sum(cp.exp(z) - cp.multiply(y, z)),
        }[loss](z, y)
        for z, y in zip(scores, ys, strict=True)
    ]


def task_means(loss, Xs, ys, W):
    return sum(total / len(y) for total, y in zip(losses(loss, Xs, ys, W), ys, strict=True))


def row_norms(W, p):
    return cp.sum(cp.norm(W, p, axis=1))


def least(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    # Shorter steps keep Clarabel from stalling on exponential cones.
    problem.solve(cp.CLARABEL, max_step_fraction=0.9)
    assert problem.status == cp.OPTIMAL
    return problem.value


def solve(X, y, regularizer, **options):
    return mtl.solve(X, y, regularizer, **{"bias": False, "tol": 1e-8} | options)


def assert_minimises(objective, values, constraints=()):
    """The paper's objective, at our values for its variables, is as low as CVXPY gets it."""
    optimum = least(objective, constraints)
    for variable, value in values.items():
        variable.value = value.numpy().T
    assert all(np.max(constraint.violation()) <= 1e-9 for constraint in constraints)
    assert objective.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
@pytest.mark.parametrize(("p", "norm"), [("inf", mtl.L1Inf), (2, mtl.L21)])
def test_chen_2009_penalties(loss, p, norm):
    (Xs, ys), W, lam = tasks(loss), cp.Variable((D, T)), 0.04
    strength = lam / 2 if loss == "squared" else lam
    fit = solve(Xs, ys, norm(strength), loss=loss, reduction="mean")
    objective = sum(losses(loss, Xs, ys, W)) / sum(SIZES) + lam * row_norms(W, p)
    assert_minimises(objective, {W: fit.weight})


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_chen_2009_constraint(loss):
    (Xs, ys), W, C = tasks(loss), cp.Variable((D, T)), 0.8
    fit = solve(Xs, ys, mtl.L1InfBall(C), loss=loss, reduction="mean")
    objective = sum(losses(loss, Xs, ys, W)) / sum(SIZES)
    assert_minimises(objective, {W: fit.weight}, [row_norms(W, "inf") <= C])


def test_hu_2014():
    (Xs, ys), W, mu = tasks("squared"), cp.Variable((D, T)), 8.0
    fit = solve(Xs, ys, mtl.L21(mu), reduction="sum")
    objective = sum(losses("squared", Xs, ys, W)) / 2 + mu * row_norms(W, 2)
    assert_minimises(objective, {W: fit.weight})


@pytest.mark.parametrize("lam2", [0.0, 0.5])
def test_gong_2014(lam2):
    (Xs, ys), W, lam1 = tasks("squared"), cp.Variable((D, T)), 1.5
    fit = solve(Xs, ys, mtl.L21(lam1) + mtl.Ridge(lam2), loss="calibrated", reduction="sum")
    loss = sum(cp.norm(X @ W[:, t] - y) for t, (X, y) in enumerate(zip(Xs, ys, strict=True)))
    objective = loss + lam1 * row_norms(W, 2) + lam2 / 2 * cp.sum_squares(W)
    assert_minimises(objective, {W: fit.weight})


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_tian_2016_against_every_support(loss):
    # A greedy search finds the best support only where the data single it out.
    (Xs, ys), W, s = tasks(loss, [200, 150, 180]), cp.Variable((D, T)), 2
    fit = solve(Xs, ys, mtl.MaxFeatures(s), loss=loss)
    narrow = cp.Variable((s, T))
    best = min(
        least(task_means(loss, [X[:, support] for X in Xs], ys, narrow))
        for support in itertools.combinations(range(D), s)
    )
    W.value = fit.weight.numpy().T
    assert fit.support.sum() == s
    assert task_means(loss, Xs, ys, W).value == pytest.approx(best, rel=1e-6)


def test_factor_estimation_and_selection():
    (X, Y), W, m = shared_rows(), cp.Variable((D, T)), 1.5
    fit = solve(X, Y, mtl.TraceBall(m), reduction="sum")
    assert_minimises(cp.sum_squares(X @ W - Y), {W: fit.weight}, [cp.normNuc(W) <= m])


def relaxed_penalty(U, alpha, beta, h):
    """αη(1+η)·tr(Uᵀ(ηI + M)⁻¹U), and the constraints on M."""
    M, eta = cp.Variable((D, D), symmetric=True), beta / alpha
    penalty = alpha * eta * (1 + eta) * cp.matrix_frac(U, eta * np.eye(D) + M)
    return penalty, [cp.trace(M) == h, M >> 0, np.eye(D) - M >> 0]


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_relaxed_aso_with_its_matrix(loss, method):
    (Xs, ys), U, (alpha, beta, h) = tasks(loss), cp.Variable((D, T)), (0.3, 0.1, 2)
    half = 0.5 if loss == "squared" else 1
    subspace = mtl.SharedSubspace(half * alpha, half * beta, h)
    fit = solve(Xs, ys, subspace, loss=loss, method=method, tol=1e-7)
    penalty, constraints = relaxed_penalty(U, alpha, beta, h)
    objective = task_means(loss, Xs, ys, U) + penalty
    at_ours = least(objective, [*constraints, fit.weight.numpy().T == U])
    assert at_ours == pytest.approx(least(objective, constraints), rel=1e-6)
    assert fit.objective == pytest.approx(half * at_ours, rel=1e-6)


def test_relaxed_aso_with_the_hinge_loss_and_a_bias():
    (Xs, ys), U, b = tasks("hinge"), cp.Variable((D, T)), cp.Variable(T)
    fit = solve(Xs, ys, mtl.SharedSubspace(2, 1, 1), loss="hinge", reduction="sum", bias=True)
    penalty, constraints = relaxed_penalty(U, 2, 1, 1)
    objective = sum(losses("hinge", Xs, ys, U, b)) + penalty
    ours = [fit.weight.numpy().T == U, fit.bias.numpy() == b]
    assert least(objective, constraints + ours) == pytest.approx(
        least(objective, constraints), rel=1e-6
    )


@pytest.mark.parametrize("beta", [0.1, 0.0])
def test_aso_is_optimal_in_each_block(beta):
    """The problem is not convex: no change of (U, V), and none of (Θ, V), may improve on ours."""
    (Xs, ys), U, V, alpha = tasks("squared"), cp.Variable((D, T)), cp.Variable((1, T)), 0.4
    fit = solve(Xs, ys, mtl.SharedSubspace(alpha / 2, beta / 2, 1, relaxed=False))
    # By Eckart and Young, this Θ is the best for our U.
    theta = np.linalg.svd(fit.weight.numpy())[2][:1]
    penalty = alpha * cp.sum_squares(U - theta.T @ V) + beta * cp.sum_squares(U)
    objective = task_means("squared", Xs, ys, U) + penalty
    assert_minimises(objective, {U: fit.weight, V: fit.weight @ torch.from_numpy(theta).T})
    assert 2 * fit.objective == pytest.approx(objective.value, rel=1e-9)


def test_sparse_plus_low_rank():
    (X, Y), P, Q, gamma, tau = shared_rows(), cp.Variable((D, T)), cp.Variable((D, T)), 9.0, 0.7
    parts = mtl.Decomposed(sparse=mtl.L1(gamma / 2), low_rank=mtl.TraceBall(tau))
    fit = solve(X, Y, parts, reduction="sum")
    objective = cp.sum_squares(X @ (P + Q) - Y) + gamma * cp.sum(cp.abs(P))
    values = {P: fit.parts["sparse"], Q: fit.parts["low_rank"]}
    assert_minimises(objective, values, [cp.normNuc(Q) <= tau])


def test_robust_multi_task_learning():
    (Xs, ys), L, S, alpha, beta = tasks("squared"), *(cp.Variable((D, T)) for _ in "LS"), 0.2, 0.17
    parts = mtl.Decomposed(
        low_rank=mtl.Trace(alpha * T / 2), outliers=mtl.L21(beta * T / 2, over="tasks")
    )
    fit = solve(Xs, ys, parts)
    loss = task_means("squared", Xs, ys, L + S) / T
    objective = loss + alpha * cp.normNuc(L) + beta * row_norms(S.T, 2)
    assert all(part.any() for part in fit.parts.values())
    assert_minimises(objective, {L: fit.parts["low_rank"], S: fit.parts["outliers"]})


def test_sparse_trace_norm():
    (X, Y), W, alpha, beta = shared_rows(), cp.Variable((D, T)), 0.2, 0.1
    fit = solve(X, Y, mtl.Trace(alpha / 2) + mtl.L1(beta / 2), reduction="mean")
    penalty = alpha * cp.normNuc(W) + beta * cp.sum(cp.abs(W))
    assert_minimises(cp.sum_squares(X @ W - Y) / Y.size + penalty, {W: fit.weight})


@pytest.mark.parametrize("model", ["dirty", "robust features"])
def test_baselines_of_two_parts(model):
    (Xs, ys), P, Q = tasks("squared"), cp.Variable((D, T)), cp.Variable((D, T))
    if model == "dirty":
        parts = mtl.Decomposed(shared=mtl.L1Inf(0.2), specific=mtl.L1(0.12))
        penalty = 0.2 * row_norms(P, "inf") + 0.12 * cp.sum(cp.abs(Q))
    else:
        parts = mtl.Decomposed(shared=mtl.L21(0.2), outliers=mtl.L21(0.26, over="tasks"))
        penalty = 0.2 * row_norms(P, 2) + 0.26 * row_norms(Q.T, 2)
    first, second = solve(Xs, ys, parts).parts.values()
    assert first.any()
    assert second.any()
    assert_minimises(task_means("squared", Xs, ys, P + Q) / 2 + penalty, {P: first, Q: second})


def test_multi_stage_feature_learning_follows_its_stages():
    (Xs, ys), W, lam, theta = tasks("squared"), cp.Variable((D, T)), 0.2, 1.0
    fit = solve(Xs, ys, mtl.CappedL1(lam, theta))
    stages = [np.ones(D)]
    while len(stages) < 2 or (stages[-1] != stages[-2]).any():
        objective = task_means("squared", Xs, ys, W) / 2 + lam * stages[-1] @ cp.norm(W, 1, axis=1)
        least(objective)
        stages.append(1.0 * (np.abs(W.value).sum(1) < theta))
    assert fit.n_iter == len(stages) - 1 > 1
    assert_minimises(objective, {W: fit.weight})
