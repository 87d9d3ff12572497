"""The layouts, and the names that travel with them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

from tests.data.reading import X, Y, read
from torchmtl.data import read_features, read_task_ids

CPU = torch.device("cpu")


def test_names_of_a_frame_and_a_series_carry_through():
    data = read(pd.DataFrame(X, columns=list("wxyz")), pd.DataFrame(Y, columns=["b", "a"]))
    assert (data.feature_names, data.task_names) == (tuple("wxyz"), ("b", "a"))
    assert (data.n_tasks, data.task_index, data.flat_targets) == (2, None, False)
    data = read(X, pd.Series(Y[:, 0], name="price"))
    assert (data.task_names, data.flat_targets, data.targets.shape) == (("price",), True, (6, 1))


def test_a_wide_entry_of_a_dict_makes_several_tasks():
    data = read(X, {"box": Y, "age": Y[:, 0] > 0, "size": Y[:, 1:]})
    assert data.task_names == ("box[0]", "box[1]", "age", "size")
    assert data.task_keys == ("box", "box", "age", "size")
    np.testing.assert_array_equal(data.targets, np.c_[Y, Y[:, 0] > 0, Y[:, 1]])


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical, pd.Index])
@pytest.mark.parametrize(
    "labels",
    [("a", "b", "c"), (-5, 10**12, 10**12 + 1), (0.5, 1.5, 2.5), (2**63, 2**63 + 1, 2**63 + 2)],
)
def test_tasks_follow_the_sorted_labels(container, labels):
    order = [2, 0, 2, 1, 0, 2]
    data = read(X, Y[:, 0], task=container([labels[i] for i in order]))
    assert (data.task_names, data.n_tasks, data.task_index.tolist()) == (labels, 3, order)
    assert type(data.task_names[0]) is type(labels[0])


@pytest.mark.parametrize("container", [lambda ids: ids, list, lambda ids: ids.double()])
def test_labels_in_tensors(container):
    data = read(X, Y[:, :1], task=container(torch.tensor([10**12, 3, 3, 7, 3, 7])))
    assert (data.task_names, data.task_index.tolist()) == ((3, 7, 10**12), [2, 0, 0, 1, 0, 1])
    assert data.targets.shape == (6,)


@pytest.mark.parametrize("second", [np.array, sp.coo_array, pd.DataFrame, np.ndarray.tolist])
def test_lists_become_the_long_layout(second):
    designs = [X[:1].astype(np.float32), np.empty((0, 4)), second(X[1:])]
    data = read(designs, [Y[:1, 0], [], Y[1:, 0]], sample_weight=[[2], [], np.arange(5)])
    assert (data.n_tasks, data.task_names) == (3, None)
    assert data.task_index.tolist() == [0, 2, 2, 2, 2, 2]
    assert data.features.is_sparse_csr == (second is sp.coo_array)
    assert data.features.dtype == torch.float64
    assert data.features.to_dense().tolist() == X.tolist()
    assert data.targets.tolist() == Y[:, 0].tolist()
    assert data.sample_weight.tolist() == [2, 0, 1, 2, 3, 4]


def test_dicts_of_designs_are_matched_by_name():
    data = read({"b": X[:2], "a": X[2:]}, {"a": Y[2:, 0], "b": Y[:2, 0]})
    assert (data.task_names, data.task_index.tolist()) == (("b", "a"), [0, 0, 1, 1, 1, 1])
    assert data.targets.tolist() == Y[:, 0].tolist()


@pytest.mark.parametrize("weights", [Y, Y[:, 0]])
def test_weights_are_for_rows_or_for_labels(weights):
    assert read(X, Y, sample_weight=weights).sample_weight.tolist() == weights.tolist()


def test_nothing_is_made_on_the_default_device():
    with torch.device("meta"):
        datasets = [
            read([sp.coo_array(X), X], [Y[:, 0], Y[:, 1]]),
            read(X, Y[:, 0].tolist(), task=list("abbaab")),
        ]
    for data in datasets:
        assert {data.features.device, data.targets.device, data.task_index.device} == {CPU}


def test_rows_to_predict_need_names_on_neither_side():
    frame = pd.DataFrame(X, columns=list("wxyz"))
    for rows, names in (frame, None), (frame, tuple("wxyz")), (X, tuple("wxyz")):
        assert read_features(rows, n_features=4, feature_names=names).tolist() == X.tolist()
    assert read_features(X[:0], n_features=4, feature_names=None).shape == (0, 4)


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
    index = read_task_ids(task, n_rows=2, n_tasks=3, task_names=names, device=CPU)
    assert index.tolist() == expected
