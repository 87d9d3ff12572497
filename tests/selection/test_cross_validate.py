import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, KFold
from torchmetrics import MeanSquaredError, Metric

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.solvers.oracle import LOSSES, Oracle, make_problem, to_lists, to_long
from tests.versions import so_many_alphas

anywhere = pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
GRID = [mtl.L21(0.3), mtl.L21(0.05)]


def fold_ids(X, y, **options):
    """Each row's fold, as a metric sees it. A row's weight tells which it is."""
    seen = []

    class Spy(Metric):
        higher_is_better = False

        def update(self, *scores_and_labels, sample_weight):
            seen.append(sample_weight.round().long() - 1)

        def compute(self):
            return torch.zeros(())

    weights = torch.arange(len(X)) + 1.0
    mtl.cross_validate(X, y, [mtl.Ridge(1.0)], metric=Spy(), sample_weight=weights, **options)
    rows, order = torch.cat(seen).sort()
    assert rows.tolist() == list(range(len(X)))
    return torch.repeat_interleave(torch.tensor([len(fold) for fold in seen]))[order]


@pytest.mark.parametrize("n", [60, 1200])
def test_scores_and_choice_are_those_of_scikit_learn(n):
    X, Y = make_problem(n=n, d=20)
    folds = KFold(4, shuffle=True, random_state=0)
    theirs = MultiTaskLassoCV(
        cv=folds, tol=1e-12, max_iter=100_000, **so_many_alphas(MultiTaskLassoCV, 15)
    ).fit(X, Y)
    ours = mtl.cross_validate(X, Y, mtl.L21(1.0), cv=folds, n_strengths=15, tol=1e-11)
    np.testing.assert_allclose(2 * ours.scores, theirs.mse_path_, rtol=1e-4)
    assert ours.best.strength == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(ours.solution.weight, theirs.coef_, atol=1e-4)


@anywhere
@pytest.mark.parametrize("loss", LOSSES)
def test_a_score_is_the_held_out_loss_of_the_labels_that_are_there(loss):
    X, Y = make_problem(loss, n=60)
    Y[:20, 0] = torch.nan
    grid, fold = [each + mtl.Ridge(0.1) for each in GRID], torch.arange(60) % 2
    tuned = mtl.cross_validate(X, Y, grid, cv=fold, loss=loss, tol=1e-9)
    fit = mtl.solve(X[fold == 1], Y[fold == 1], grid[1], loss=loss, tol=1e-9)
    held_out = Oracle(X[fold == 0], Y[fold == 0], loss=loss).objective(fit) / 3
    assert tuned.scores[1, 0] == pytest.approx(held_out, rel=1e-3)


@anywhere
def test_every_layout_gives_the_same_scores():
    X, Y = make_problem()
    fold = torch.arange(40) % 4
    shared = mtl.cross_validate(X, Y, GRID, cv=fold, tol=1e-10).scores
    rows, y, task = to_long(torch.cat([fold[:, None], X], 1), Y)
    for tuned in (
        mtl.cross_validate(rows[:, 1:], y, GRID, task=task, cv=rows[:, 0].long(), tol=1e-10),
        mtl.cross_validate(*to_lists(X, Y), GRID, cv=fold.repeat(3), tol=1e-10),
        mtl.cross_validate(scipy.sparse.csr_array(X.numpy()), Y, GRID, cv=fold, tol=1e-10),
    ):
        torch.testing.assert_close(tuned.scores, shared, rtol=1e-4, atol=0)


@anywhere
@pytest.mark.parametrize("n", [40, 1200])
def test_a_sample_weight_is_that_many_copies(n):
    X, Y = make_problem(n=n)
    fold, copies = torch.arange(n) % 4, torch.arange(n) % 3
    rows = torch.repeat_interleave(copies)
    weighted = mtl.cross_validate(X, Y, GRID, cv=fold, sample_weight=copies, tol=1e-10)
    repeated = mtl.cross_validate(X[rows], Y[rows], GRID, cv=fold[rows], tol=1e-10)
    torch.testing.assert_close(weighted.scores, repeated.scores, rtol=1e-4, atol=0)


def test_folds_are_seeded_shuffled_and_even_within_each_task():
    task = torch.repeat_interleave(torch.tensor([3, 50, 22]))
    X, y = torch.randn(75, 2), torch.randn(75)
    fold = fold_ids(X, y, task=task)
    assert torch.equal(fold, fold_ids(X, y, task=task))
    assert not torch.equal(fold, fold_ids(X, y, task=task, seed=1))
    counts = torch.stack([fold[task == t].bincount(minlength=5) for t in range(3)])
    assert (counts.amax(1) - counts.amin(1) <= 1).all()


def test_a_rare_class_is_spread_over_the_folds():
    Y = torch.stack([torch.arange(100) < 5, torch.arange(100) % 2 == 0], 1)
    assert fold_ids(torch.randn(100, 2), Y, loss="logistic")[:5].unique().numel() == 5


def test_a_group_stays_in_one_fold():
    groups = [f"site {row % 11}" for row in range(40)]
    fold = fold_ids(*make_problem(), groups=groups).tolist()
    assert len(set(zip(groups, fold, strict=True))) == 11
    assert len(set(fold)) == 5


@anywhere
@pytest.mark.parametrize("rows", [1, 3])
def test_a_tiny_task_does_not_break_it(rows):
    X, Y = make_problem()
    Y[rows:, 0] = torch.nan
    x, y, task = to_long(X, Y)
    tuned = mtl.cross_validate(x, y, mtl.L21(1.0), task=task, n_strengths=4)
    assert tuned.scores.isfinite().all()
    assert tuned.solution.converged


def test_one_se_takes_the_strongest_within_one_standard_error():
    X, Y = make_problem(n=60, d=20)
    tuned = mtl.cross_validate(X, Y, mtl.L21(1.0), n_strengths=20, one_se=True)
    mean, error = tuned.scores.mean(1), tuned.scores.std(1) / 5**0.5
    within = mean <= mean.min() + error[mean.argmin()]
    assert tuned.best_index == int(within.nonzero()[0]) < int(mean.argmin())


def test_debias_refits_the_chosen_support():
    X, Y = make_problem(n=100, d=20)
    fit = mtl.cross_validate(X, Y, mtl.L21(1.0), n_strengths=10, debias=True, tol=1e-12).solution
    assert 0 < fit.support.sum() < 20
    assert (X[:, fit.support].T @ (fit.predict(X) - Y)).abs().max() < 1e-3


@anywhere
def test_a_metric_takes_the_place_of_the_loss():
    X, Y = make_problem("logistic", n=60)
    fold, options = torch.arange(60) % 2, {"loss": "logistic", "tol": 1e-10}
    tuned = mtl.cross_validate(X, Y, GRID, cv=fold, metric=mtl.metrics.AUROC(3), **options)
    z = mtl.solve(X[fold == 1], Y[fold == 1], GRID[1], **options).predict(X[fold == 0])
    assert tuned.scores[1, 0] == pytest.approx(roc_auc_score(Y[fold == 0], z))
    assert tuned.best_index == int(tuned.mean.argmax())


def test_one_greedy_search_finds_the_number_of_features():
    data = mtl.datasets.make_joint_sparse(n_tasks=4, n_rows=40, n_features=30, n_informative=4)
    tuned = mtl.cross_validate(data.X, data.y, mtl.MaxFeatures(10), task=data.task, one_se=True)
    assert torch.equal(tuned.solution.support, data.weight.any(0))


@pytest.mark.parametrize(
    "options",
    [
        {"regularizer": mtl.L21(1.0), "n_strengths": 3, "min_ratio": 0.8},
        {"regularizer": [mtl.L21(a) + mtl.Ridge(b) for a in (9, 6, 3) for b in (1, 2)]},
    ],
)
def test_a_best_value_at_the_edge_warns(options):
    with pytest.warns(mtl.GridWarning, match="edge of the grid"):
        mtl.cross_validate(*make_problem(), **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cv": 1}, ValueError, "at least 2"),
        ({"cv": 41}, ValueError, "fewer folds"),
        ({"cv": [0, 1]}, ValueError, "cv"),
        ({"cv": [([0, 1], [1, 2])]}, ValueError, "trains on"),
        ({"cv": [([0, 1], [40])]}, ValueError, "0 to 39"),
        ({"groups": [0, 1]}, ValueError, "groups"),
        ({"metric": "auc"}, TypeError, "Metric"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mtl.cross_validate(*make_problem(), GRID, **options)


@pytest.mark.parametrize("metric", [None, mtl.metrics.NMSE(3)])
def test_a_fold_of_tasks_that_it_cannot_train_is_refused(metric):
    X, y, task = to_long(*make_problem())
    with pytest.raises(ValueError, match="no rows to train on"):
        mtl.cross_validate(X, y, GRID, task=task, groups=task, cv=3, metric=metric)
    with pytest.raises(ValueError, match="no rows to train on"):
        mtl.cross_validate(*to_lists(*make_problem()), GRID, cv=KFold(3), metric=metric)


@anywhere
@pytest.mark.parametrize("metric", [False, True])
def test_a_task_that_a_fold_cannot_train_is_left_out_of_its_score(metric):
    X, Y = make_problem()
    Y[20:, 2] = torch.nan
    cv, grid = [(range(20, 40), range(20))], [mtl.L1(0.3), mtl.L1(0.05)]
    found, expected = (
        mtl.cross_validate(
            X, Y[:, :n], grid, cv=cv, metric=mtl.metrics.NMSE(n) if metric else None, tol=1e-10
        )
        for n in (3, 2)
    )
    torch.testing.assert_close(found.scores, expected.scores, rtol=1e-4, atol=0)


@anywhere
@pytest.mark.parametrize("metric", [None, mtl.metrics.NMSE(3), MeanSquaredError()])
def test_a_repeated_row_counts_each_time(metric):
    X, Y = make_problem()
    train, test = torch.randint(20, (30,)), torch.randint(20, 40, (30,))
    rows, options = torch.cat([train, test]), {"metric": metric, "tol": 1e-10}
    found = mtl.cross_validate(X, Y, GRID, cv=[(train, test)], **options)
    copied = mtl.cross_validate(X[rows], Y[rows], GRID, cv=[(range(30), range(30, 60))], **options)
    torch.testing.assert_close(found.scores, copied.scores, rtol=1e-4, atol=0)


@anywhere
@pytest.mark.parametrize("metric", [None, mtl.metrics.NMSE(3)])
def test_every_way_to_leave_a_label_out_gives_one_score(metric):
    X, Y = make_problem()
    known, options = torch.rand(40, 3) > 0.3, {"cv": KFold(3), "metric": metric, "tol": 1e-10}
    expected = mtl.cross_validate(X, Y.where(known, torch.nan), GRID, **options).scores
    for way in {"sample_weight": known}, {"ignore_index": -999}:
        found = mtl.cross_validate(X, Y.where(known, -999), GRID, **way, **options).scores
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@anywhere
def test_a_metric_gets_the_weights_or_says_that_it_cannot():
    X, Y = make_problem("logistic")
    weights, fold = 1 + torch.arange(40) % 3, torch.arange(40) % 2
    options = {"cv": fold, "loss": "logistic", "sample_weight": weights, "tol": 1e-10}
    tuned = mtl.cross_validate(X, Y, GRID, metric=mtl.metrics.AUROC(3), **options)
    fit = mtl.solve(X, Y, GRID[1], loss="logistic", sample_weight=weights * fold, tol=1e-10)
    expected = roc_auc_score(Y[::2], fit.predict(X[::2]), sample_weight=weights[::2])
    assert tuned.scores[1, 0] == pytest.approx(expected)
    with pytest.warns(mtl.DataWarning, match="takes no sample_weight"):
        mtl.cross_validate(X, Y, GRID, metric=MeanSquaredError(), **options)


@anywhere
@pytest.mark.parametrize("loss", ["squared", "calibrated", mtl.losses.Logistic(pos_weight=3.0)])
def test_scores_in_blocks_weigh_tasks_and_labels_as_the_objective_does(monkeypatch, loss):
    monkeypatch.setattr("torchmtl.selection._held_out.BLOCK_ENTRIES", 80)
    X, Y = make_problem("logistic")
    options = {"loss": loss, "task_weight": [1.0, 3.5, 0.5]}
    tuned = mtl.cross_validate(X, Y, GRID, cv=torch.arange(40) % 2, tol=1e-9, **options)
    fit = mtl.solve(X[1::2], Y[1::2], GRID[1], tol=1e-9, **options)
    expected = mtl.MultiTaskLoss(**options)(fit.predict(X[::2]), Y[::2]) / 5
    assert tuned.scores[1, 0] == pytest.approx(float(expected), rel=1e-3)


@anywhere
@pytest.mark.slow
@pytest.mark.parametrize(
    "regularizer", [mtl.L21(1.0), mtl.Trace(1.0), mtl.Decomposed(a=mtl.L21(1.0), b=mtl.L1(0.7))]
)
def test_starts_from_other_folds_leave_no_trace_in_the_scores(regularizer):
    X, Y = make_problem("logistic", n=400, d=40)
    options = {"cv": 2, "loss": "logistic", "standardize": True}
    shared = mtl.cross_validate(X, Y, regularizer, n_strengths=6, **options)
    apart = mtl.cross_validate(X, Y, list(shared.regularizers), **options)
    torch.testing.assert_close(shared.scores, apart.scores, rtol=1e-3, atol=0)
    assert shared.solution.rank == apart.solution.rank
    assert torch.equal(shared.solution.support, apart.solution.support)


@anywhere
def test_the_chosen_count_comes_from_the_search_that_was_scored():
    # The third column, nearly the sum of two true ones, is taken first and dropped later.
    X = torch.randn(100, 8, dtype=torch.float64)
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    y = X[:, 0] + X[:, 1] + 0.1 * torch.randn(100)
    tuned = mtl.cross_validate(X, y, mtl.MaxFeatures(6), one_se=True)
    assert tuned.solution.selected_features == (0, 1)
    assert torch.equal(tuned.solution.weight, mtl.path(X, y, mtl.MaxFeatures(6)).weights[2])


@pytest.mark.slow
def test_the_rank_is_found():
    X = torch.randn(100, 8, dtype=torch.float64)
    Y = X @ torch.randn(8, 2).double() @ torch.randn(2, 5).double() + torch.randn(100, 5)
    tuned = mtl.cross_validate(X, Y, mtl.MaxRank(9), one_se=True)
    assert tuned.strengths == (0, 1, 2, 3, 4, 5)
    assert tuned.best == mtl.MaxRank(2)
    assert tuned.solution.rank == 2


@anywhere
@pytest.mark.slow
@pytest.mark.parametrize("metric", [None, mtl.metrics.NMSE(3)])
def test_a_splitter_takes_groups_from_an_accelerator_that_streams_x(metric):
    X, Y = make_problem()
    groups, options = torch.arange(40) % 5, {"cv": GroupKFold(2), "metric": metric}
    expected = mtl.cross_validate(X, Y, GRID[:1], groups=groups, **options).scores
    with Accelerator() as gpu:
        options.update(groups=groups.to(gpu.device), device=gpu.device)
        found = mtl.cross_validate(X, Y, GRID[:1], **options).scores
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@anywhere
@pytest.mark.slow
@pytest.mark.parametrize(
    "regularizer",
    [
        mtl.L21(1.0) + mtl.NonNegative(),
        mtl.Ridge(1.0) + mtl.NonNegative(),
        mtl.Fused(1.0),
        mtl.Fused(1.0) + mtl.L21(1.0),
        mtl.TaskGroups(1.0, [[0, 1], [1, 2]]),
        mtl.ClusteredTasks(1.0, 0.1, 2),
        mtl.MCP(1.0, 3.0),
        mtl.SCAD(1.0, 3.7),
        mtl.MaxRank(2) + mtl.Ridge(1.0),
    ],
    ids=repr,
)
def test_a_grid_runs_from_a_simple_model_to_a_close_fit(regularizer):
    X, Y = make_problem()
    options = {"n_strengths": 4, "standardize": True, "task_weight": [1, 2, 3]}
    tuned = mtl.cross_validate(X, Y, regularizer, cv=[(range(25), range(25, 40))], **options)
    fits = mtl.path(X[:25], Y[:25], tuned.regularizers, **options).solutions
    criterion = mtl.MultiTaskLoss(task_weight=[1, 2, 3])
    held_out = torch.stack([criterion(fit.predict(X[25:]), Y[25:]) / 6 for fit in fits])
    torch.testing.assert_close(tuned.scores[:, 0], held_out, rtol=1e-2, atol=0)
    first, *_, last = (criterion(fit.predict(X[:25]), Y[:25]) for fit in fits)
    assert last < 0.9 * first
    assert all(getattr(each, "gamma", 3.0) in (3.0, 3.7) for each in tuned.regularizers)


def test_the_number_of_features_is_tuned_under_a_fixed_ridge():
    X = torch.randn(200, 12, dtype=torch.float64)
    Y = X[:, :3] @ (1 + torch.rand(3, 8, dtype=X.dtype)) + torch.randn(200, 8)
    tuned = mtl.cross_validate(X, Y, mtl.MaxFeatures(8) + mtl.Ridge(0.01), vary="limit")
    assert tuned.best == mtl.MaxFeatures(3) + mtl.Ridge(0.01)
    assert tuned.solution.selected_features == (0, 1, 2)
