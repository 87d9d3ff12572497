"""Awkward data converge with no false warning: here any warning is an error."""

import itertools

import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import (
    CONVEX,
    LAYOUTS,
    PARTLY_FREE,
    assert_gap_is_a_bound,
    lay_out,
    regularizer_for,
)
from tests.solvers.oracle import LOSSES, Oracle, make_problem

# The oracle's own doubts are settled by comparing objectives.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")

REGRESSION = ["squared", "huber", "calibrated"]
SCALES = torch.logspace(-3, 3, 6, dtype=torch.float64)[[2, 5, 0, 3, 1, 4]]

COLUMNS = {
    "constant": lambda X: X.index_fill(1, torch.tensor([1]), 0.1),
    "zero": lambda X: X.index_fill(1, torch.tensor([1, 4]), 0),
    "duplicate": lambda X: X[:, [0, 1, 0, 3, 4, 1]],
    "all constant": lambda X: X[:1].expand_as(X).clone(),
    "all zero": torch.zeros_like,
    "one feature": lambda X: X[:, :1],
    "scales 1e6 apart": lambda X: X * SCALES,
    "mean of 1e6": lambda X: X + 1e6,
}


def spread(kinds, losses, each):
    """For each kind and loss, `each` regularizers and layouts, taken in turn so that all occur."""
    names, layouts = itertools.cycle(CONVEX), itertools.cycle(LAYOUTS)
    pairs = itertools.product(kinds, losses, range(each))
    return [(kind, loss, next(names), next(layouts)) for kind, loss, _ in pairs]


def solve_and_check(X, Y, loss, name, layout, equivalent=None, **options):
    """`equivalent` are features that have the same optimum, and are easier on the oracle."""
    options |= {"regularizer": regularizer_for(name, X, Y, loss), "loss": loss}
    fit = mtl.solve(**lay_out(layout, X, Y), **options)
    optimum = Oracle(X if equivalent is None else equivalent, Y, **options).optimum()
    assert fit.converged
    assert_gap_is_a_bound(fit, Oracle(X, Y, **options), optimum)
    return fit


@pytest.mark.parametrize(("kind", "loss", "name", "layout"), spread(COLUMNS, LOSSES, 2))
@pytest.mark.sampled
def test_awkward_columns(kind, loss, name, layout):
    X, Y = make_problem(loss, n=60, d=6)
    X = COLUMNS[kind](X)
    solve_and_check(X, Y, loss, name, layout, equivalent=X - X.mean(0))


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", COLUMNS)
def test_awkward_columns_in_float32(kind, layout):
    X, Y = make_problem(n=60, d=6)
    X = COLUMNS[kind](X).float()
    fit = mtl.solve(**lay_out(layout, X, Y), regularizer=mtl.L21(0.05))
    X = X.double()
    optimum = Oracle(X - X.mean(0), Y, mtl.L21(0.05)).optimum()
    assert_gap_is_a_bound(fit, Oracle(X, Y, mtl.L21(0.05)), optimum)


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "loss", "name", "layout"), spread(COLUMNS, ["squared"], 2))
def test_awkward_columns_without_a_bias(kind, loss, name, layout):
    X, Y = make_problem(loss, n=60, d=6)
    solve_and_check(COLUMNS[kind](X), Y, loss, name, layout, bias=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("value", "loss", "name", "layout"), spread([0, 0.1, 1e6], REGRESSION, 2))
def test_constant_targets(value, loss, name, layout, dtype):
    X, Y = make_problem(loss)
    X, Y = X.to(dtype), torch.full_like(Y, value)
    regularizer = regularizer_for(name, X, Y)
    fit = mtl.solve(**lay_out(layout, X, Y), regularizer=regularizer, loss=loss)
    assert not fit.weight.any()
    torch.testing.assert_close(fit.bias, Y[0].to(dtype))


@pytest.mark.sampled
@pytest.mark.parametrize(("value", "loss", "name", "layout"), spread([0, 3], REGRESSION, 3))
def test_one_constant_task_among_others(value, loss, name, layout):
    X, Y = make_problem(loss)
    Y[:, 1] = value
    solve_and_check(X, Y, loss, name, layout)


@pytest.mark.parametrize("loss", REGRESSION)
def test_targets_with_a_mean_of_a_million(loss):
    X, Y = make_problem(loss)
    fit = mtl.solve(X, Y + 1e6, mtl.L21(0.05), loss=loss)
    optimum = Oracle(X, Y, mtl.L21(0.05), loss=loss).optimum()
    assert_gap_is_a_bound(fit, Oracle(X, Y + 1e6, mtl.L21(0.05), loss=loss), optimum)


@pytest.mark.sampled
@pytest.mark.parametrize(("rows", "loss", "name", "layout"), spread([1], REGRESSION, 5))
def test_a_task_with_one_row(rows, loss, name, layout):
    X, Y = make_problem(loss)
    Y[rows:, 1] = torch.nan
    solve_and_check(X, Y, loss, name, layout)


@pytest.mark.sampled
@pytest.mark.parametrize(("n", "loss", "name", "layout"), spread([1, 5], REGRESSION, 3))
def test_fewer_rows_than_features(n, loss, name, layout):
    solve_and_check(*make_problem(loss, n=n), loss, name, layout)


@pytest.mark.sampled
@pytest.mark.parametrize("loss", REGRESSION)
@pytest.mark.parametrize("name", ["none", "l21", "l21_some_free", "trace"])
def test_targets_without_noise(name, loss):
    X, _ = make_problem()
    solve_and_check(X, X[:, [1, 5, 1]] * 2 + 1, loss, name, "shared")


@pytest.mark.sampled
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["l1", "l21", "l1inf", "groups", "trace", "trace_l1", "dirty"])
def test_a_strength_above_the_maximum_gives_zeros(name, loss):
    X, Y = make_problem(loss)
    fit = mtl.solve(X, Y, regularizer_for(name, X, Y, loss, strength=100.0), loss=loss)
    assert fit.converged
    assert not fit.weight.any()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("name", "layout"), list(zip(sorted(PARTLY_FREE), LAYOUTS, strict=False)))
@pytest.mark.sampled
def test_unpenalised_directions(name, layout, loss):
    fit = solve_and_check(*make_problem(loss, n=60, d=6), loss, name, layout)
    assert fit.support[1]
