"""The penalties on signs, on sets of tasks and on long columns, from a solve to a checkpoint."""

import json

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem
from torchmtl.sklearn import MultiTaskRegressor

NN = mtl.NonNegative()
EACH = [
    NN + mtl.L21(0.1),
    mtl.Fused(0.1),
    mtl.TaskGroups([0.1, 0.2], [[0, 1], [1, 2]]),
    mtl.ClusteredTasks(0.1, 0.01, 2),
    mtl.MCP(0.1),
    mtl.SCAD(0.1),
]


def joint_sparsity(seed, n=80, d=120, n_tasks=4, n_true=6):
    """Standardised, correlated features of which the first few matter; two sets of rows."""
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n_tasks, d)) * (np.arange(d) < n_true)
    X = rng.normal(size=(2, n, d)) + 0.5 * rng.normal(size=(2, n, 1))
    X = (X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True)
    Y = X @ W.T + rng.normal(size=(2, n, n_tasks))
    return torch.from_numpy(X), torch.from_numpy(Y)


@pytest.mark.parametrize(("n", "d"), [(60, 20), (30, 45)])
def test_non_negative_least_squares_matches_scipy(n, d):
    X, Y = make_problem(n=n, d=d)
    fit = mtl.solve(X, Y, NN, bias=False)
    optimum = sum(nnls(X.numpy(), y)[1] ** 2 for y in Y.T.numpy()) / (2 * n)
    assert fit.converged
    assert (fit.weight >= 0).all()
    assert all(each.objective - each.gap <= optimum + 1e-10 for each in fit.history)


def test_the_refit_under_limits_and_signs_is_certified():
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(2, per_output=1) + NN, bias=False)
    assert fit.converged
    assert fit.weight.count_nonzero(1).max() == 1
    best = ((Y.T @ X) / X.square().sum(0)).clamp_min(0) * (fit.weight != 0)
    torch.testing.assert_close(fit.weight, best, atol=1e-3, rtol=0)


@pytest.mark.parametrize("others", [NN, NN + mtl.Ridge(0.1)], ids=repr)
def test_kept_features_stay_in_under_signs(others):
    X, _ = make_problem()
    y = X[:, [1, 6, 7]] @ X.new_tensor([3.0, 1.0, 1.0])
    assert mtl.solve(X, y, mtl.MaxFeatures(1, keep=[6, 7]) + others).selected_features == (1, 6, 7)


def test_a_sign_that_the_gradient_breaks_is_never_certified():
    assert NN.conjugate(torch.tensor([[-1.0, 1e-3]])).isinf()
    assert (NN + mtl.Fused(9.0)).conjugate(torch.tensor([[-1.0], [1.1]])).isinf()
    assert (NN + mtl.Fused(9.0)).conjugate(torch.tensor([[-1.0], [0.9]])) == 0


@pytest.mark.sampled
@pytest.mark.parametrize(
    "regularizer",
    [
        NN + mtl.L21([0.0] + [0.6] * 399),
        mtl.Fused(0.2) + mtl.L21(0.7),
        mtl.TaskGroups(0.4, [[0], [0, 1], [0, 1, 2]]),
        mtl.TaskGroups(0.6, [[0, 1], [1, 2]]),
    ],
    ids=repr,
)
def test_a_working_set_misses_no_feature(regularizer):
    X, Y = make_problem(n=12, d=400)
    fit, optimum = mtl.solve(X, Y, regularizer), Oracle(X, Y, regularizer).optimum()
    assert fit.converged
    assert 0 < fit.support.sum() < 40
    assert fit.objective - fit.gap <= optimum + 1e-7


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("regularizer", "is_silent"),
    [
        (NN + mtl.L21(1.0), lambda w: not w.any()),
        (NN + mtl.Trace(1.0), lambda w: w.abs().max() < 1e-6),
        (NN + mtl.L1([0.0] + [1.0] * 7), lambda w: not w[:, 1:].any()),
        (mtl.Fused(1.0), lambda w: not w.diff(dim=0).any()),
        (NN + mtl.Fused(1.0), lambda w: not w.diff(dim=0).any()),
        (mtl.Fused(1.0) + mtl.L1(0.5) + mtl.L21(1.0), lambda w: not w.any()),
        (mtl.TaskGroups(1.0, [[0, 1], [1, 2]]), lambda w: not w.any()),
        (mtl.TaskGroups(1.0, [[0, 1]]), lambda w: not w[:2].any()),
        (mtl.MCP(1.0), lambda w: not w.any()),
        (mtl.SCAD(1.0), lambda w: not w.any()),
    ],
    ids=lambda each: repr(each) if isinstance(each, mtl.Regularizer) else "",
)
def test_max_strength_is_where_the_penalty_first_wins(regularizer, is_silent):
    X, Y = make_problem()
    top = mtl.max_strength(X, Y, regularizer)
    assert is_silent(mtl.solve(X, Y, 1.01 * top * regularizer, tol=1e-10).weight)
    assert not is_silent(mtl.solve(X, Y, 0.99 * top * regularizer, tol=1e-10).weight)


def test_no_multiple_of_the_bare_constraint_is_special():
    X, Y = make_problem()
    with pytest.raises(ValueError, match="No multiple of NonNegative"):
        mtl.max_strength(X, Y, NN)
    fits = mtl.path(X, Y, NN + mtl.Ridge(1.0), n_strengths=3).solutions
    assert fits[0].weight.norm() < 0.1 * fits[-1].weight.norm()


@pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
@pytest.mark.parametrize("regularizer", EACH, ids=repr)
@pytest.mark.sampled
def test_it_is_cross_validated_and_fitted_by_an_estimator(regularizer):
    X, Y = make_problem()
    chosen = mtl.cross_validate(X, Y, regularizer, n_strengths=3, min_ratio=0.05, cv=2).solution
    assert chosen.converged
    assert getattr(chosen.regularizer, "gamma", 0) == getattr(regularizer, "gamma", 0)
    estimator = MultiTaskRegressor(chosen.regularizer).fit(X.numpy(), Y.numpy())
    assert estimator.solution_.objective == pytest.approx(chosen.objective, rel=1e-4)


@pytest.mark.parametrize("regularizer", [NN, *EACH[1:], mtl.MaxRank(2)], ids=repr)
def test_it_is_read_from_yaml(regularizer):
    jsonargparse, yaml = pytest.importorskip("jsonargparse"), pytest.importorskip("yaml")
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--own", type=mtl.Regularizer)
    arguments = json.loads(json.dumps(regularizer.arguments(), default=torch.Tensor.tolist))
    text = {"own": {"class_path": f"torchmtl.{type(regularizer).__name__}", "init_args": arguments}}
    assert parser.instantiate(parser.parse_string(yaml.safe_dump(text))).own == regularizer


def test_clustered_tasks_finds_the_clusters_and_beats_a_ridge():
    rng = np.random.default_rng(0)
    labels = np.array([0, 1, 2] * 6)
    W = rng.normal(size=(3, 30))[labels] + 0.1 * rng.normal(size=(18, 30))
    X = list(rng.normal(size=(18, 22, 30)))
    y = [x @ w + 0.3 * rng.normal(size=22) for x, w in zip(X, W, strict=True)]
    clustered = mtl.ClusteredTasks(1.0, 0.003, 3)
    weight = mtl.solve(X, y, clustered, bias=False).weight
    assert clustered.clusters(weight).tolist() == labels.tolist()
    same = torch.from_numpy(labels[:, None] == labels)
    assert clustered.similarity(weight)[same].min() > clustered.similarity(weight)[~same].max()
    ridges = mtl.path(X, y, mtl.Ridge(1.0), n_strengths=8, bias=False).weights.numpy()
    assert np.linalg.norm(weight.numpy() - W) < 0.6 * np.linalg.norm(ridges - W, axis=(1, 2)).min()


@pytest.mark.parametrize("kind", [mtl.MCP, mtl.SCAD])
def test_a_folded_penalty_ends_at_a_stationary_point_without_bias(kind):
    (X, _), (Y, _) = joint_sparsity(0)
    fit = mtl.solve(X, Y, kind(0.35), tol=1e-12)
    neg_gradient = (Y - fit.predict(X)).T @ X / len(X)
    torch.testing.assert_close(
        kind(0.35).prox(fit.weight + neg_gradient, 1), fit.weight, atol=1e-5, rtol=0
    )
    long = fit.weight.norm(dim=0) > 0.35 * 3.7
    assert long.sum() >= 3
    assert neg_gradient[:, long].abs().max() < 1e-5


@pytest.mark.slow
def test_mcp_matches_the_block_mcp_of_skglm_from_the_same_start(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # Compiling takes longer than these solves.
    pytest.importorskip("skglm")
    from skglm.datafits import QuadraticMultiTask
    from skglm.penalties import BlockMCPenalty
    from skglm.solvers import MultiTaskBCD

    for seed in range(3):
        (X, _), (Y, _) = joint_sparsity(seed)
        x, y = np.asfortranarray(X), np.asfortranarray(Y)
        for strength in 0.8, 0.4, 0.3:
            start = mtl.solve(X, Y, mtl.L21(strength), bias=False).weight
            ours = mtl.solve(X, Y, mtl.MCP(strength), bias=False, init=start, tol=1e-12)
            W = start.numpy().T.copy()
            theirs, *_ = MultiTaskBCD(tol=1e-10, fit_intercept=False).solve(
                x, y, QuadraticMultiTask(), BlockMCPenalty(strength, 3.0), W, x @ W
            )
            np.testing.assert_allclose(ours.weight.numpy(), theirs.T, atol=1e-4)


@pytest.mark.slow
def test_tuned_for_prediction_mcp_finds_the_support_better_than_l21():
    def f1(kind, seed):
        (X, held_out), (Y, targets) = joint_sparsity(seed)
        fits = mtl.path(X, Y, kind(1.0), n_strengths=8, min_ratio=0.09).solutions
        support = min(fits, key=lambda fit: fit.predict(held_out).dist(targets)).support
        return 2 * support[:6].sum().item() / (support.sum().item() + 6)

    mcp, l21 = (np.mean([f1(kind, seed) for seed in range(2)]) for kind in (mtl.MCP, mtl.L21))
    assert mcp > l21 + 0.2
