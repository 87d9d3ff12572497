"""A grid of ridges under the squared loss, and each task's held-out score."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import linear_model
from sklearn.metrics import roc_auc_score

import torchmtl as mtl
from tests.accelerator import Accelerator
from torchmtl.metrics import AUROC, NMSE

pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
STRENGTHS = np.geomspace(10, 1e-3, 8).tolist()
GRID = [mtl.Ridge(strength) for strength in STRENGTHS]


def problem(n_features, missing=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(45, n_features)) * rng.uniform(0.5, 3, n_features) + 2
    Y = X[:, :3] @ rng.normal(size=(3, 4)) + rng.normal(size=(45, 4))
    Y[rng.random(Y.shape) < missing] = np.nan
    return X, Y, np.arange(45) % 3


def squared_errors(X, Y, fold, bias=True, standardize=False):
    """By scikit-learn: `(strengths, rows, tasks)`."""
    errors = np.full((len(GRID), *Y.shape), np.nan)
    for index, number, task in np.ndindex(len(GRID), 3, Y.shape[1]):
        train, test = (fold != number) & ~np.isnan(Y[:, task]), fold == number
        x = X / X[(fold != number) & ~np.isnan(Y).all(1)].std(0) if standardize else X
        ridge = linear_model.Ridge(STRENGTHS[index] * train.sum(), fit_intercept=bias, solver="svd")
        predicted = ridge.fit(x[train], Y[train, task]).predict(x[test])
        errors[index, test, task] = (predicted - Y[test, task]) ** 2
    return errors


@pytest.mark.parametrize("n_features", [6, 70])
@pytest.mark.parametrize(
    ("layout", "missing", "options"),
    [
        ("shared", 0, {}),
        ("shared", 0, {"bias": False}),
        ("sparse", 0, {"standardize": True}),
        ("shared", 0.3, {"standardize": True}),
        ("shared", 0.75, {}),
        ("long", 0.3, {}),
    ],
)
def test_the_scores_are_those_of_scikit_learn(n_features, layout, missing, options):
    X, Y, fold = problem(n_features, missing)
    errors = squared_errors(X, Y, fold, **options) / 2
    data = {"X": scipy.sparse.csr_matrix(X) if layout == "sparse" else X, "y": Y, "cv": fold}
    if layout == "long":
        rows, task = np.nonzero(~np.isnan(Y))
        data = {"X": X[rows], "y": Y[rows, task], "task": task, "cv": fold[rows]}
    tuned = mtl.cross_validate(regularizer=GRID, **data, **options)
    by_task = np.stack([np.nanmean(errors[:, fold == number], 1) for number in range(3)], 1)
    # A label weighs the inverse of its task's count.
    shares = np.stack([(~np.isnan(Y[fold == k])).sum(0) for k in range(3)]) / (~np.isnan(Y)).sum(0)
    np.testing.assert_allclose(tuned.scores, (by_task * shares).sum(2) / shares.sum(1), rtol=1e-8)
    np.testing.assert_allclose(tuned.task_scores, by_task[tuned.best_index].mean(0), rtol=1e-8)


def test_each_fold_takes_one_decomposition():
    X, Y, fold = problem(6)
    with Accelerator() as gpu:
        mtl.cross_validate(torch.tensor(X).to(gpu.device), Y, mtl.Ridge(1.0), cv=fold)
    factorised = {name: n for name, n in gpu.kernels.items() if "eigh" in name or "chol" in name}
    assert 3 <= sum(factorised.values()) < 10, factorised


def test_task_scores_follow_the_metric():
    X, Y, fold = problem(6)
    tuned = mtl.cross_validate(X, Y, GRID, cv=fold, metric=NMSE(4), one_se=True)
    errors = squared_errors(X, Y, fold)[tuned.best_index]
    expected = [errors[fold == k].mean(0) / Y[fold == k].var(0) for k in range(3)]
    np.testing.assert_allclose(tuned.task_scores, np.mean(expected, 0))

    labels, options = np.median(Y, 0) < Y, {"loss": "logistic", "tol": 1e-10}
    tuned = mtl.cross_validate(X, labels, GRID[3:4], cv=fold, metric=AUROC(4), **options)
    fits = [mtl.solve(X[fold != k], labels[fold != k], GRID[3], **options) for k in range(3)]
    expected = [
        roc_auc_score(labels[fold == k], fit.predict(X[fold == k]), average=None)
        for k, fit in enumerate(fits)
    ]
    np.testing.assert_allclose(tuned.task_scores, np.mean(expected, 0))


def test_more_folds_than_rows_are_refused_at_once():
    X, Y, _ = problem(6)
    with pytest.raises(ValueError, match="cv is 1000000000, but X has 45 rows"):
        mtl.cross_validate(X, Y, GRID, cv=10**9)
