"""What choosing a strength costs, in single solves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import figure, heading, row
from benchmarks.timing import timed
from torchmtl.datasets._files import read_npz

N_STRENGTHS = 20


def tuning(arena: Arena) -> Iterator[str]:
    """A path, and cross-validation, over the default grid of 20 strengths of L21.

    The data are GoEmotions' training rows, as float32 MiniLM features, under the logistic loss. The
    single solve starts from nothing, at the geometric middle of the grid.
    """
    X, Y, is_test = read_npz("goemotions_minilm.npz", None, "X", "Y", "is_test")
    X, Y = (arena.tensor(each[~is_test]).float() for each in (X, Y))
    yield heading(
        "features", "one solve, s", "path, solves", "two folds, solves", "five folds, solves"
    )
    for name, standardize in ("raw", False), ("standardised", True):
        options: dict[str, Any] = {"loss": "logistic", "standardize": standardize}
        arguments, along = (X, Y, mtl.L21(1.0)), {"n_strengths": N_STRENGTHS, **options}
        path = timed(partial(mtl.path, *arguments, **along), repeat=False)
        tuned = [
            timed(partial(mtl.cross_validate, *arguments, cv=cv, **along), repeat=False)
            for cv in (2, 5)
        ]
        middle = (path.result.strengths[0] * path.result.strengths[-1]) ** 0.5
        single = timed(partial(mtl.solve, X, Y, mtl.L21(middle), **options)).seconds
        yield row(name, figure(single), *(figure(t.seconds / single) for t in (path, *tuned)))


def ridge(arena: Arena) -> Iterator[str]:
    """Five-fold cross-validation of 20 ridges under the squared loss, with the last fit: seconds.

    The peers get the same folds and strengths. himalaya runs on its torch backend.
    """
    yield heading("rows × features × targets", "torchmtl", "peer", "its time", "lead")
    strengths = np.geomspace(100, 0.01, N_STRENGTHS)
    grid = [mtl.Ridge(float(strength)) for strength in strengths]
    for n, d, n_targets, dtype, name, peer in [
        (240, 370, 6, np.float64, "scikit-learn's RidgeCV", _scikit_ridge),
        (5000, 300, 20, np.float64, "scikit-learn's RidgeCV", _scikit_ridge),
        (1000, 300, 10_000, np.float32, "himalaya", _himalaya),
        (500, 2000, 10_000, np.float32, "himalaya", _himalaya),
    ]:
        rng = np.random.default_rng(0)
        X, noise = rng.normal(size=(n, d)), rng.normal(size=(n, n_targets))
        X, Y = X.astype(dtype), (X @ rng.normal(size=(d, n_targets)) / d**0.5 + noise).astype(dtype)
        fold = np.arange(n) % 5
        ours = timed(partial(mtl.cross_validate, arena.tensor(X), arena.tensor(Y), grid, cv=fold))
        pairs = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
        theirs = timed(partial(peer, X, Y, 0.8 * n * strengths, pairs))
        times = figure(ours.seconds), name, figure(theirs.seconds)
        yield row(f"{n:,} × {d:,} × {n_targets:,}", *times, figure(theirs.seconds / ours.seconds))


def _scikit_ridge(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, pairs: list[Any]) -> None:
    from sklearn.linear_model import RidgeCV

    RidgeCV(alphas, cv=pairs, scoring="neg_mean_squared_error").fit(X, Y)


def _himalaya(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, pairs: list[Any]) -> None:
    from himalaya.backend import set_backend
    from himalaya.ridge import RidgeCV

    set_backend("torch")
    options = {"local_alpha": False, "warn": False}
    RidgeCV(alphas, fit_intercept=True, cv=pairs, solver_params=options).fit(X, Y)
