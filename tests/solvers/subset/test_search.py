"""The default method under `MaxFeatures`, against all subsets and against CVXPY."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist

import torchmtl as mtl
from tests.ranks import run_ranks
from tests.robustness.cases import LAYOUTS, lay_out
from tests.solvers.oracle import Oracle, make_problem
from torchmtl.solvers import SubsetSearch

SMOOTH = ["squared", "logistic", "huber", "poisson", "cross_entropy"]


def correlated(n=120, d=40, n_tasks=4, seed=0):
    """A quarter of the features are nearly one feature, and some of those are the true ones."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 1)) + rng.normal(size=(n, d)) * np.where(np.arange(d) < d / 4, 0.2, 2)
    Y = X[:, :6] @ rng.normal(size=(6, n_tasks)) + 0.5 * rng.normal(size=(n, n_tasks))
    return torch.from_numpy(X), torch.from_numpy(Y)


def least_squares(X, Y, columns):
    """The objective on some columns, where each task has its own labelled rows."""
    total = 0.0
    for y in Y.T.numpy():
        rows = np.c_[np.ones(len(y)), X[:, list(columns)].numpy()][~np.isnan(y)]
        y = y[~np.isnan(y)]
        total += np.mean((y - rows @ np.linalg.lstsq(rows, y, rcond=None)[0]) ** 2) / 2
    return total


@pytest.mark.parametrize("missing", [False, True])
def test_least_squares_beats_forward_selection_and_no_swap_helps(missing):
    X, Y = correlated()
    if missing:
        Y[:50, 0] = Y[::3, 1] = torch.nan
    fit, chosen = mtl.solve(X, Y, mtl.MaxFeatures(5)), []
    for model in fit.path[1:]:
        others = set(range(40)) - set(chosen)
        chosen.append(min(others, key=lambda j: least_squares(X, Y, [*chosen, j])))
        assert model.objective <= least_squares(X, Y, chosen) + 1e-9
        assert model.objective == pytest.approx(least_squares(X, Y, model.selected_features))
        assert model.objective == pytest.approx(Oracle(X, Y).objective(model))
    ours = set(fit.selected_features)
    swapped = [ours - {i} | {j} for i in ours for j in set(range(40)) - ours]
    assert min(least_squares(X, Y, each) for each in swapped) > fit.objective
    assert (fit.method, fit.converged, fit.gap) == ("subset", True, None)
    assert "subset search" in fit.plan


@pytest.mark.sampled
@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("loss", [*SMOOTH, ["squared", "cross_entropy", "poisson"]], ids=str)
def test_every_smooth_loss_finds_the_best_of_all_subsets(loss, bias, ridge):
    (X, Y), options = make_problem(loss, n=80, d=6), {"loss": loss, "bias": bias}
    fit = mtl.solve(X, Y, mtl.MaxFeatures(2) + mtl.Ridge(ridge), **options)
    pairs = combinations(range(6), 2)
    best = min(pairs, key=lambda S: mtl.solve(X[:, S], Y, mtl.Ridge(ridge), **options).objective)
    assert (fit.method, fit.converged, fit.selected_features) == ("subset", True, best)
    optimum = Oracle(X[:, best], Y, mtl.Ridge(ridge), **options).optimum()
    assert fit.objective == pytest.approx(optimum, abs=3e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("budget", [mtl.MaxFeatures(3, keep=[9]), mtl.MaxFeatures(4, 2)], ids=repr)
def test_every_layout_gives_the_same_fit(budget, loss, layout):
    X, Y = make_problem(loss, n=90, d=60)
    Y[70:, 0] = Y[::3, 1] = torch.nan
    options = {"regularizer": budget + mtl.Ridge(0.05), "loss": loss}
    fit, shared = mtl.solve(**lay_out(layout, X, Y), **options), mtl.solve(X, Y, **options)
    assert torch.equal(fit.weight != 0, shared.weight != 0)
    assert fit.objective == pytest.approx(shared.objective, rel=1e-5)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_per_output_gives_each_task_its_own_best_subset(loss):
    X, Y = make_problem(loss, n=80, d=6)
    fit = mtl.solve(X, Y, mtl.MaxFeatures(None, per_output=1, keep=[5]), loss=loss)
    best = [min(mtl.solve(X[:, [j, 5]], y, loss=loss).objective for j in range(5)) for y in Y.T]
    assert fit.objective == pytest.approx(sum(best), abs=3e-6)
    assert fit.weight.count_nonzero(1).tolist() == [2, 2, 2]
    assert fit.weight[:, 5].all()
    assert fit.converged


def test_per_output_beside_a_bare_constraint_converges():
    fit = mtl.solve(*make_problem(), mtl.MaxFeatures(2, per_output=1) + mtl.NonNegative())
    assert (fit.converged, float(fit.weight.min())) == (True, 0)


def test_per_output_within_a_total_is_the_best_of_all_choices():
    X, Y = correlated(d=8, n_tasks=6)
    pairs = {S: [least_squares(X, y[:, None], S) for y in Y.T] for S in combinations(range(8), 2)}
    best = min(
        np.min([pairs[S] for S in combinations(columns, 2)], 0).sum()
        for columns in combinations(range(8), 3)
    )
    fit = mtl.solve(X, Y, mtl.MaxFeatures(3, per_output=2))
    assert (int(fit.support.sum()), int(fit.weight.count_nonzero(1).max())) == (3, 2)
    assert fit.objective == pytest.approx(best)


@pytest.mark.parametrize("k", [0, 2, 50])
def test_kept_columns_are_in_and_do_not_count(k):
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(k, keep=np.array([7, 6])))
    best = min(least_squares(X, Y, (*S, 6, 7)) for S in combinations(range(6), min(k, 6)))
    assert fit.objective == pytest.approx(best)
    assert [int(model.support.sum()) for model in fit.path] == list(range(2, min(k, 6) + 3))


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("shape", [(6,), (3, 1), (3, 6)])
def test_a_ridge_with_a_center_and_strengths_of_its_own(shape, loss):
    X, Y = make_problem(loss, d=6)
    generator = torch.Generator().manual_seed(0)
    strength, center = (torch.rand(s, generator=generator).double() for s in (shape, (3, 6)))
    ridge = mtl.Ridge(strength, center=center - 0.5)

    def on(columns):
        excluded = torch.ones(6, dtype=torch.bool).index_fill(0, torch.tensor(columns), False)
        held = mtl.Ridge(torch.where(excluded, torch.inf, 0.0))
        return Oracle(X, Y, ridge, loss=loss).objective(mtl.solve(X, Y, ridge + held, loss=loss))

    fit = mtl.solve(X, Y, mtl.MaxFeatures(2) + ridge, loss=loss)
    assert fit.objective == pytest.approx(min(map(on, combinations(range(6), 2))), abs=1e-5)


@pytest.mark.parametrize("budget", [mtl.MaxFeatures(4), mtl.MaxFeatures(None, 4)], ids=repr)
def test_50000_sparse_features_within_a_small_memory_limit(budget):
    rng = np.random.default_rng(0)
    true = [5, 20_000, 31_000, 49_999]
    X = sp.random_array((200, 50_000), density=0.001, rng=rng).tolil()
    X[:, true] = rng.normal(size=(200, 4))
    Y = X.tocsr()[:, true] @ rng.uniform(1, 2, (4, 3)) + 0.1 * rng.normal(size=(200, 3))
    fit = mtl.solve(X.tocsr(), Y, budget, method=SubsetSearch(memory_limit=2**22))
    assert (list(fit.selected_features), fit.converged) == (true, True)
    assert "candidates screened" in fit.plan


def test_no_feature_is_added_once_the_classes_are_separated():
    X = make_problem()[0]
    fit = mtl.solve(X, X[:, 7] > X[:, 7].median(), mtl.MaxFeatures(4), loss="logistic")
    assert fit.selected_features == (7,)


def test_a_start_is_never_made_worse():
    X, Y = make_problem("logistic", d=20)
    regularizer = mtl.MaxFeatures(4) + mtl.Ridge(0.01)
    start = mtl.solve(X, Y, regularizer, loss="logistic")
    again = mtl.solve(X, Y, regularizer, loss="logistic", init=start)
    assert again.objective <= start.objective + 1e-9


SHARDED = [
    (mtl.MaxFeatures(3), "squared"),
    (mtl.MaxFeatures(3, 2) + mtl.Ridge(0.1), "logistic"),
    (mtl.MaxFeatures(3) + mtl.MaxRank(1), "squared"),
    (mtl.L21(0.1) + mtl.MaxRank(1), "squared"),
]


def solve_shard(rank):
    rows, group = slice(25) if rank else slice(25, None), dist.group.WORLD
    shards = [[part[rows] for part in make_problem(loss, n=60)] for _, loss in SHARDED]
    return [
        mtl.solve(*shard, regularizer, loss=loss, process_group=group).weight
        for shard, (regularizer, loss) in zip(shards, SHARDED, strict=True)
    ]


@pytest.mark.slow
def test_sharded_rows_give_the_fit_of_all_rows():
    for first, second, (regularizer, loss) in zip(*run_ranks(solve_shard, 2), SHARDED, strict=True):
        whole = mtl.solve(*make_problem(loss, n=60), regularizer, loss=loss)
        assert torch.equal(first, second)
        torch.testing.assert_close(first, whole.weight, atol=2e-3, rtol=0)
