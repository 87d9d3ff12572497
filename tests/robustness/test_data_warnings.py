"""Data that leave the answer undetermined give finite weights, and a warning that says why."""

import itertools

import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import LAYOUTS, assert_gap_is_a_bound, lay_out, regularizer_for
from tests.solvers.oracle import LOSSES, Oracle, make_problem, to_long

CLASSIFICATION = ["logistic", "hinge", "cross_entropy"]


def solve_with_warning(message, **arguments):
    with pytest.warns(mtl.DataWarning, match=message) as caught:
        fit = mtl.solve(**arguments)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.weight.isfinite().all()
    assert fit.bias.isfinite().all()
    assert fit.converged
    return fit


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize(
    ("loss", "layout"), list(zip(CLASSIFICATION * 2, itertools.cycle(LAYOUTS), strict=False))
)
@pytest.mark.sampled
def test_labels_of_one_class(loss, layout, label, bias):
    X, Y = make_problem(loss)
    Y[:, 1] = label
    options = {"regularizer": mtl.L21(0.05), "loss": loss, "bias": bias}
    fit = solve_with_warning("task 1 are all one class", **lay_out(layout, X, Y), **options)
    assert_gap_is_a_bound(fit, Oracle(X, Y, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", [*CLASSIFICATION, "poisson"])
def test_every_task_has_one_class(loss, dtype):
    X, Y = make_problem(loss)
    options = {"regularizer": mtl.L21(0.05), "loss": loss}
    fit = solve_with_warning("tasks 0, 1, 2", X=X.to(dtype), y=0 * Y, **options)
    assert not fit.weight.any()


def test_a_class_whose_rows_weigh_nothing_is_absent():
    X, Y = make_problem("logistic")
    data = {"X": X, "y": {"rare": Y[:, 0]}, "sample_weight": Y[:, 0]}
    solve_with_warning("'rare' are all one", **data, regularizer=mtl.L1(0.1), loss="logistic")


@pytest.mark.parametrize("loss", CLASSIFICATION)
@pytest.mark.parametrize(
    ("name", "layout"), [("none", "shared"), ("none", "sparse_long"), ("l21_some_free", "lists")]
)
@pytest.mark.sampled
def test_separable_classes_without_a_penalty(loss, name, layout):
    X, Y = make_problem(loss, n=60, d=4)
    Y[:, 2] = X[:, 1] > X[:, 1].median()
    options = {"regularizer": regularizer_for(name, X, Y, loss), "loss": loss}
    fit = solve_with_warning("task 2 are separable", **lay_out(layout, X, Y), **options)
    scores = fit.predict(X)
    score = scores[:, -1] - scores[:, -2] if loss == "cross_entropy" else scores[:, -1]
    assert torch.equal(score > 0, Y[:, 2] > 0)


@pytest.mark.parametrize("loss", CLASSIFICATION)
def test_separable_classes_under_a_penalty_are_ordinary(loss):
    X, _ = make_problem(loss)
    Y = (X[:, :2] > X[:, :2].median(0).values).double()
    fit = mtl.solve(X, Y, mtl.L21(1e-3), loss=loss)
    assert_gap_is_a_bound(fit, Oracle(X, Y, mtl.L21(1e-3), loss=loss))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("name", "layout"), [("l21", "shared"), ("none", "lists"), ("trace", "sparse")]
)
@pytest.mark.sampled
def test_a_task_without_a_label(loss, name, layout):
    X, Y = make_problem(loss, n=60, d=4)
    Y[:, 2] = torch.nan
    options = {"regularizer": regularizer_for(name, X, Y, loss), "loss": loss}
    fit = solve_with_warning("no label for task 2", **lay_out(layout, X, Y), **options)
    assert fit.weight[-1].abs().max() < 1e-6
    optimum = Oracle(X, Y[:, :2], **options).optimum()
    assert optimum - 1e-7 <= fit.objective <= optimum + fit.gap + 1e-7


def test_a_task_without_a_label_is_named_and_follows_the_others():
    x, y, task = to_long(*make_problem())
    names = [["north", "south", "west"][t] for t in task]
    data = {"X": x, "y": y.masked_fill(task == 1, torch.nan), "task": names}
    fit = solve_with_warning("task 'south'", **data, regularizer=mtl.TaskVariance(1.0), tol=1e-12)
    torch.testing.assert_close(fit.weight[1], fit.weight[::2].mean(0), atol=1e-4, rtol=0)
