"""The layouts, and the names that travel with them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from torch.utils.flop_counter import FlopCounterMode

import torchmtl as mtl
from tests.data.reading import X, Y

RIDGE = mtl.Ridge(1.0)


def solve(X, y, **options):
    return mtl.solve(X, y, RIDGE, tol=1e-13, **options)


def assert_fits(fit, *tasks):
    """Each row of the weight is the ridge regression on one (X, y) or (X, y, weights)."""
    for row, (x, y, *given) in zip(fit.weight, tasks, strict=True):
        shares = given[0] / given[0].sum() if given else np.full(len(y), 1 / len(y))
        x = x - shares @ x
        expected = np.linalg.solve((x.T * shares) @ x + np.eye(x.shape[1]), (x.T * shares) @ y)
        np.testing.assert_allclose(row, expected, atol=1e-5)


def test_names_of_a_frame_and_a_series_carry_through():
    fit = solve(pd.DataFrame(X, columns=list("wxyz")), pd.DataFrame(Y, columns=["b", "a"]))
    assert (fit.feature_names, fit.task_names) == (tuple("wxyz"), ("b", "a"))
    fit = solve(X, pd.Series(Y[:, 0], name="price"))
    assert (fit.task_names, fit.predict(X).shape) == (("price",), (6,))


def test_a_wide_entry_of_a_dict_makes_several_tasks():
    y = {"box": Y, "age": Y[:, 0] > 0, "size": Y[:, 1:]}
    fit = solve(X, y, loss=dict.fromkeys(y, "squared"))
    assert fit.task_names == ("box[0]", "box[1]", "age", "size")
    assert_fits(fit, *((X, column) for column in np.c_[Y, Y[:, 0] > 0, Y[:, 1]].T))


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical, pd.Index])
@pytest.mark.parametrize(
    "labels",
    [("a", "b", "c"), (-5, 10**12, 10**12 + 1), (0.5, 1.5, 2.5), (2**63, 2**63 + 1, 2**63 + 2)],
)
def test_tasks_follow_the_sorted_labels(container, labels):
    order = np.array([2, 0, 2, 1, 0, 2])
    fit = solve(X, Y[:, 0], task=container([labels[i] for i in order]))
    assert fit.task_names == labels
    assert type(fit.task_names[0]) is type(labels[0])
    assert_fits(fit, *((X[order == t], Y[order == t, 0]) for t in range(3)))


@pytest.mark.parametrize("container", [lambda ids: ids, list, lambda ids: ids.double()])
def test_labels_in_tensors(container):
    ids = np.array([10**12, 3, 3, 7, 3, 7])
    fit = solve(X, Y[:, :1], task=container(torch.tensor(ids)))
    assert fit.task_names == (3, 7, 10**12)
    assert_fits(fit, *((X[ids == t], Y[ids == t, 0]) for t in fit.task_names))


@pytest.mark.parametrize("last", [np.array, sp.coo_array, pd.DataFrame, np.ndarray.tolist])
def test_designs_in_a_list_may_be_of_any_kinds(last):
    designs, y = [X[:2].astype(np.float32), np.empty((0, 4)), last(X[2:])], Y[:, 0]
    with pytest.warns(mtl.DataWarning, match="no label for task 1"):
        fit = solve(designs, [y[:2], [], y[2:]], sample_weight=[[2, 1], [], np.arange(4)])
    assert (fit.task_names, fit.weight.dtype) == (None, torch.float64)
    first, empty = (X[:2], y[:2], np.array([2, 1])), (X[:1], y[:1])
    assert_fits(fit, first, empty, (X[2:], y[2:], np.arange(4)))


def test_dicts_of_designs_are_matched_by_name():
    fit = solve({"b": X[:2], "a": X[2:]}, {"a": Y[2:, 0], "b": Y[:2, 0]})
    assert fit.task_names == ("b", "a")
    assert_fits(fit, (X[:2], Y[:2, 0]), (X[2:], Y[2:, 0]))


@pytest.mark.parametrize("weights", [Y, Y[:, 0]])
def test_weights_are_for_rows_or_for_labels(weights):
    each = np.broadcast_to(weights.reshape(6, -1), Y.shape).T
    assert_fits(solve(X, Y, sample_weight=weights), (X, Y[:, 0], each[0]), (X, Y[:, 1], each[1]))


def test_nothing_is_made_on_the_default_device():
    with torch.device("meta"):
        lists = solve([sp.coo_array(X), X], [Y[:, 0], Y[:, 1]])
        long = solve(X, Y[:, 0].tolist(), task=list("abbaab"))
    assert lists.weight.is_cpu
    assert long.weight.is_cpu


def test_rows_to_predict_need_names_on_neither_side():
    frame = pd.DataFrame(X, columns=list("wxyz"))
    named, unnamed = solve(frame, Y), solve(X, Y)
    for fit, rows in (unnamed, frame), (named, frame), (named, X):
        torch.testing.assert_close(fit.predict(rows), unnamed.predict(X))
    assert unnamed.predict(X[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("task", "names", "expected"),
    [
        (["c", "a"], ("c", "b", "a"), [0, 2]),
        ("b", ("c", "b", "a"), [1, 1]),
        (torch.tensor([10**12, 5]), (1, 5, 10**12), [2, 1]),
        (torch.tensor(2), None, [2, 2]),
        (np.array([2, 0]), None, [2, 0]),
    ],
)
def test_tasks_to_predict(task, names, expected):
    y = np.c_[Y, Y.sum(1)]
    fit = solve(X, y if names is None else dict(zip(names, y.T, strict=True)))
    torch.testing.assert_close(fit.predict(X[:2], task), fit.predict(X[:2])[[0, 1], expected])


def thinned(labelled, filled):
    rng = np.random.default_rng(0)
    x = rng.normal(2, size=(3000, 40)) * (rng.random((3000, 40)) < filled)
    y = x @ rng.normal(size=(40, 10)) + rng.normal(size=(3000, 10))
    return x, np.where(rng.random(y.shape) < labelled, y, np.nan), rng.random(y.shape)


@pytest.mark.parametrize(("labelled", "filled"), [(0.03, 1), (0.2, 0.03), (1, 0.03)])
def test_few_labels_and_mostly_zeros_change_no_answer(labelled, filled):
    x, y, weights = thinned(labelled, filled)
    known = ~np.isnan(y.T)
    tasks = ((x[k], y[k, t], weights[k, t]) for t, k in enumerate(known))
    assert_fits(solve(x, y, sample_weight=weights), *tasks)


def test_few_labels_of_several_kinds_are_the_long_layout():
    x, y, _ = thinned(0.03, 1)
    labels = {"sign": np.floor(y[:, 0] % 2), "size": y[:, 1], "id": np.floor(y[:, 2] % 3)}
    labels["mix"] = torch.tensor(x[:, :4] + 0 * y[:, 3:4]).softmax(1).numpy()
    loss = dict(zip(labels, ["logistic", "huber"] + ["cross_entropy"] * 2, strict=True))
    known = {name: ~np.isnan(y[:, t]) for t, name in enumerate(labels)}
    shared = mtl.solve(x, labels, mtl.L21(0.1), loss=loss)
    designs, own = ({t: of(t)[k] for t, k in known.items()} for of in (lambda _: x, labels.get))
    long = mtl.solve(designs, own, mtl.L21(0.1), loss=loss)
    assert shared.converged
    assert abs(shared.objective - long.objective) <= max(shared.gap, long.gap)


def test_the_work_follows_the_labels():
    x, y, _ = thinned(0.02, 1)
    rows, task = np.nonzero(~np.isnan(y))
    with FlopCounterMode(display=False) as shared:
        solve(x, y)
    with FlopCounterMode(display=False) as long:
        solve(x[rows], y[rows, task], task=task)
    assert shared.get_total_flops() < 1.5 * long.get_total_flops()


def test_a_head_takes_designs_for_some_of_its_tasks():
    head = mtl.MultiTaskLinear(4, dict.fromkeys("abc", 1), regularizer=RIDGE).double()
    with pytest.warns(mtl.DataWarning, match="no label for task 'b'"):
        fit = head.fit({"c": X[:2], "a": X[2:]}, {"c": Y[:2, 0], "a": Y[2:, 0]}, tol=1e-13)
    assert_fits(fit, (X[2:], Y[2:, 0]), (X[:1], Y[:1, 0]), (X[:2], Y[:2, 0]))
