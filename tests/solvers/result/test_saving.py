"""`torch.load` with its defaults opens what a solve returns."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CASES
from tests.solvers.oracle import make_problem


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file)


def assert_same(fit, again, X, **options):
    assert torch.equal(again.predict(X, **options), fit.predict(X, **options))
    assert (again.history, again.regularizer) == (fit.history, fit.regularizer)
    assert (again.task_names, again.feature_names) == (fit.task_names, fit.feature_names)


@pytest.mark.parametrize(
    "regularizer", [None, mtl.MaxFeatures(2), mtl.Decomposed(a=mtl.L1(0.1), b=2 * mtl.Trace(0.1))]
)
def test_a_solution(regularizer):
    X, Y = make_problem()
    fit = mtl.solve(X, Y, regularizer)
    assert_same(fit, reloaded(fit), X)


def test_every_regularizer():
    assert reloaded(CASES) == CASES


def test_what_the_first_release_saved(monkeypatch):
    X, Y = make_problem()
    fit, file = mtl.solve(X, Y, mtl.L21(0.1)), io.BytesIO()
    with monkeypatch.context() as patch:
        for kind in mtl.Solution, mtl.solvers.Record:
            patch.setattr(kind, "__module__", "torchmtl.solvers._solution")
        torch.save(fit, file)
    assert b"torchmtl.solvers._solution" in file.getvalue()
    assert_same(fit, torch.load(io.BytesIO(file.getvalue())), X)


@pytest.mark.parametrize("names", [np.array(["a", "b"]), np.array([3, 7]), np.array([0.5, 1.5])])
def test_names_that_came_from_numpy_and_pandas(names):
    X, Y = make_problem(d=2, n_tasks=2)
    frame, task = pd.DataFrame(X.numpy(), columns=names), np.resize(names, len(X))
    fit = mtl.solve(frame, Y[:, 0], mtl.L21(0.1), task=task)
    assert_same(fit, reloaded(fit), frame, task=task)
    fit = mtl.solve(frame, dict(zip(names, Y.T, strict=True)), mtl.L21(0.1))
    assert_same(fit, reloaded(fit), frame)
    fit = mtl.solve(frame, dict(zip(names, Y.T, strict=True)), mtl.LearnedSharing())
    assert reloaded(fit).sharing.names == tuple(names)


@pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
def test_a_path_and_a_cross_validation():
    X, Y = make_problem()
    path = mtl.path(X, Y, mtl.L21(1.0), n_strengths=3)
    assert torch.equal(reloaded(path).weights, path.weights)
    cv = mtl.cross_validate(X, Y, mtl.L21(1.0), n_strengths=3, cv=2)
    again = reloaded(cv)
    assert torch.equal(again.scores, cv.scores)
    assert_same(cv.solution, again.solution, X)
