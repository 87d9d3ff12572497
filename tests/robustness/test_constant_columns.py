"""Rounding errors in X are not taken for signal."""

import pytest

import torchmtl as mtl
from tests.solvers.oracle import make_problem

LOOSE = [None, mtl.TaskVariance(0.1), mtl.MaxFeatures(7), mtl.MaxRank(2), mtl.NonNegative()]


@pytest.mark.parametrize("regularizer", LOOSE, ids=repr)
@pytest.mark.parametrize("mean", [0.0, 100.0])
def test_a_numerically_constant_column_gets_no_weight(regularizer, mean):
    X, Y = (tensor.float() for tensor in make_problem())
    X[:, -1] = mean + (2e-9 + 4e-8 * mean) * X[:, -1].roll(1)
    assert X[:, -1].std() > 0
    fit, without = mtl.solve(X, Y, regularizer), mtl.solve(X[:, :-1], Y, regularizer)
    assert not fit.weight[:, -1].any()
    assert fit.objective == pytest.approx(without.objective, rel=1e-3)
    assert not mtl.solve(X, Y, regularizer, init=fit.weight + 1).weight[:, -1].any()


def test_a_real_feature_that_looks_constant_is_named():
    X, Y = (tensor.float() for tensor in make_problem(n=200))
    Y = Y + 20 * X[:, :1]
    X[:, 0] *= 2e-9
    with pytest.warns(mtl.DataWarning, match="columns 0 of X .* left out"):
        mtl.solve(X, Y, mtl.MaxFeatures(3))
    assert 0 in mtl.solve(X.double(), Y, mtl.MaxFeatures(3)).selected_features


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
@pytest.mark.parametrize("regularizer", [None, mtl.TaskVariance(0.1)], ids=repr)
def test_one_float32_feature_in_two_units_is_one_feature(regularizer, loss):
    X, Y = make_problem(loss, n=200, d=6)
    X[:, 5] = 2.54 * X[:, 0]
    fit, exact = (mtl.solve(x, Y, regularizer, loss=loss) for x in (X.float(), X))
    assert fit.converged
    assert -1e-5 <= fit.objective - exact.objective <= fit.gap + 1e-5
    assert fit.weight.abs().max() < 1e3
