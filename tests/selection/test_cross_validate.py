import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import torchmtl as mtl
from tests.solvers.oracle import LOSSES, Oracle, make_problem, to_lists, to_long
from torchmtl.selection._folds import make_folds
from torchmtl.solvers._objective._data_term import DataTerm

anywhere = pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
GRID = [mtl.L21(0.3), mtl.L21(0.05)]


def fold_ids(X, y, cv=5, groups=None, seed=0, **options):
    folds = make_folds(DataTerm.read(X, y, **options), cv, groups, seed)
    assert (sum(fold.test.long() for fold in folds) == 1).all()
    return sum(number * fold.test for number, fold in enumerate(folds))


@pytest.mark.parametrize("n", [60, 1200])
def test_scores_and_choice_are_those_of_scikit_learn(n):
    X, Y = make_problem(n=n, d=20)
    folds = KFold(4, shuffle=True, random_state=0)
    theirs = MultiTaskLassoCV(alphas=15, cv=folds, tol=1e-12, max_iter=100_000).fit(X, Y)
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
