"""A mistake gets an error that names the argument, what was found and what to do."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.data.reading import X, Y, with_entry

NAN = with_entry(X, (4, 2), np.nan)
FRAME = pd.DataFrame(X, columns=list("wxyz"))
META = torch.zeros(6, device="meta")
y = Y[:, 0]
LISTS = {"X": [X, X], "y": [y, y]}

BAD_VALUES = {
    "X has NaN at row 4, column 2; fill": {"X": with_entry(NAN, (5, 0), np.inf)},
    "X has NaN at row 4, column 2;": {"X": sp.csc_array(NAN)},
    "X has NaN at row 4, column 2 ('y')": {"X": FRAME.astype("Int64").mask(np.isnan(NAN))},
    "X has -inf at row 3, column 1": {"X": with_entry(X, (3, 1), -np.inf)},
    "X has inf at row 0, column 3": {"X": np.asfortranarray(with_entry(X, (0, 3), np.inf))},
    "X has -1e+30 at row 2, column 0, so large": {"X": with_entry(X, (2, 0), -1e30).astype("f4")},
    "X[1] has NaN at row 4, column 2": {**LISTS, "X": [X, NAN]},
    "X has the shape (6,), not (rows, features); for a single": {"X": y},
    "X has the shape (6, 0)": {"X": X[:, :0]},
    "X has the shape (1, 6, 4), not (rows, features); to fit": {"X": X[None]},
    "X has no rows": {"X": X[:0], "y": y[:0]},
    "X is empty": {"X": [], "y": []},
    "X is on the device meta": {"X": META[:, None]},
    "y has inf at row 2, column 1; give": {"y": with_entry(Y, ([0, 2], 1), [np.nan, np.inf])},
    "y['a'] has -inf at row 5;": {"y": {"a": with_entry(y, 5, -np.inf)}},
    "y has 5 rows (its shape is (5,)), but X has 6": {"y": y[:5]},
    "y has 1 rows (its shape is (1, 2)), but X has 6": {"y": Y[:1]},
    "y has 2 rows (its shape is (2, 6)), but X has 6; transpose": {"y": Y.T},
    "y has the shape (6, 0)": {"y": Y[:, :0]},
    "y has the shape (6, 2, 1)": {"y": Y[..., None]},
    "y is an empty dict": {"y": {}},
    "y is a list whose items differ": {"y": [y, y[:3]]},
    "y is on the device meta, but X is on cpu": {"y": META},
    "y has the shape (6, 2), but each row of X belongs to one task": {"y": Y, "task": y},
    "y is a dict of tasks on shared rows, but task is given": {"y": {"a": y}, "task": y},
    "task has the shape (5,), but X has 6 rows": {"task": y[:5]},
    "task has nan at row 3": {"task": torch.tensor(with_entry(y, 3, np.nan))},
    "task has nan at row 2": {"task": with_entry(y, 2, np.nan)},
    "task has None at row 1": {"task": ["a", None, *"abab"]},
    "task has <NA> at row 0": {"task": pd.Series([None, *range(5)], dtype="Int64")},
    "task is on the device meta, but X is on cpu": {"task": META},
    "task is given, but X holds one design for each task": {**LISTS, "task": y},
    "sample_weight has -1 at row 3": {"sample_weight": with_entry(y, 3, -1)},
    "sample_weight has nan at row 3": {"sample_weight": with_entry(y, 3, np.nan)},
    "sample_weight has inf at row 1, column 0": {
        "y": Y,
        "sample_weight": with_entry(Y, (1, 0), np.inf),
    },
    "sample_weight has the shape (2,), but there are 6 rows": {"y": Y, "sample_weight": [1, 2]},
    "sample_weight is on the device meta, but X is on cpu": {"sample_weight": META},
    "sample_weight[1] has the shape (3,), but there are 6": {**LISTS, "sample_weight": [y, y[:3]]},
    "X[1] has 3 features, but X[0] has 4": {**LISTS, "X": [X, X[:, :3]]},
    "The columns of X[1] differ from those of X[0]": {**LISTS, "X": [FRAME, FRAME.iloc[:, ::-1]]},
    "y has 1 entries, but X has 2 designs": {**LISTS, "y": [y]},
    "y[1] has 5 rows (its shape is (5,)), but X[1] has 6": {**LISTS, "y": [y, y[:5]]},
    "y has the keys 'b', but X has 'a'": {"X": {"a": X}, "y": {"b": y}},
}
BAD_TYPES = {
    "X has the dtype complex128": {"X": X + 1j},
    "X has the dtype torch.complex128": {"X": torch.tensor(X + 1j)},
    "X has the dtype <U": {"X": X.astype(str)},
    "column 'town' of X holds '1'": {"X": FRAME.assign(town="1")},
    "column 'day' of X has the dtype datetime64": {"X": FRAME.assign(day=pd.Timestamp(0))},
    "y is of type NoneType": {"y": None},
    "y is of type ndarray, but X is a list of 2 designs": {**LISTS, "y": Y},
    "task holds labels of type int and str": {"task": [1, "1", 1, 2, 2, 2]},
    "task holds a value that is no label": {"task": Y.tolist()},
}


@pytest.mark.parametrize("message", BAD_VALUES | BAD_TYPES)
def test_bad_data(message):
    kind = ValueError if message in BAD_VALUES else TypeError
    with pytest.raises(kind, match=re.escape(message)):
        mtl.solve(**{"X": X, "y": y, **(BAD_VALUES | BAD_TYPES)[message]})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FRAME.rename(columns={"x": "v"}), "it lacks 'x', and it adds 'v'"),
        (FRAME.iloc[:, ::-1], "another order. Select 'w', 'x', 'y', 'z', in that order"),
        (X[:, :3], "X has 3 features, but the fit has 4"),
        (NAN, "X has NaN at row 4, column 2"),
    ],
)
def test_bad_rows_to_predict(rows, message):
    with pytest.raises(ValueError, match=message):
        mtl.solve(FRAME, y).predict(rows)


@pytest.mark.parametrize(
    ("task", "names", "message"),
    [
        (["a", "c"], ("a", "b"), "task holds 'c', unknown to the fit; .* 'a', 'b'"),
        ([0, 1], (3, 7), "task holds 0, 1, unknown to the fit; .* 3, 7"),
        ([-1, 2], None, "task holds -1, 2, unknown to the fit; .* 0, 1"),
        ([0], None, r"task has the shape \(1,\), but X has 2 rows"),
        ("a", ("a", "a"), "names repeat"),
    ],
)
def test_bad_tasks_to_predict(task, names, message):
    fit = mtl.solve(X, Y if names is None else pd.DataFrame(Y, columns=names))
    with pytest.raises(ValueError, match=message):
        fit.predict(X[:2], task)
