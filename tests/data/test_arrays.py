"""Every kind of array gives the same numbers, without a copy where none is needed."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.data.reading import X, Y
from tests.robustness.watch import Operations

F32, F64 = torch.float32, torch.float64


def solve(X, y, **options):
    return mtl.solve(X, y, mtl.Ridge(1.0), **options)


def assert_same_fit(fit, X, y, dtype=F64):
    """It is the fit of these plain arrays, and is no part of a graph."""
    expected = solve(torch.tensor(X).to(dtype), torch.tensor(y).double())
    torch.testing.assert_close(fit.weight, expected.weight, rtol=0, atol=1e-14)
    torch.testing.assert_close(fit.bias, expected.bias, rtol=1e-15, atol=1e-14)
    assert not fit.weight.requires_grad


def largest_copy(run):
    """The bytes of the largest array that torch or NumPy makes."""
    with Operations() as operations:
        run()
    tracemalloc.start()
    try:
        run()
        return max(operations.largest, tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def record_field(array):
    records = np.zeros(array.shape, dtype=[("flag", "u1"), ("value", "f8")])
    records["value"] = array
    return records["value"]


DENSE = {
    "int64": (lambda a: a.astype(np.int64), F64),
    "uint8": (lambda a: a.astype(np.uint8), F64),
    "uint64": (lambda a: a.astype(np.ulonglong), F64),
    "float16": (lambda a: a.astype(np.float16), F32),
    "long double": (lambda a: a.astype(np.longdouble), F64),
    "object": (lambda a: a.astype(object), F64),
    "read-only": (read_only, F64),
    "reversed": (lambda a: a[::-1].copy()[::-1], F64),
    "big-endian": (lambda a: a.astype(">f4"), F32),
    "strided": (lambda a: a.repeat(2, axis=1)[:, ::2], F64),
    "fortran": (np.asfortranarray, F64),
    "record field": (record_field, F64),
    "masked": (np.ma.array, F64),
    "nested lists": (lambda a: a.tolist(), F64),
    "list of rows": (lambda a: list(torch.tensor(a)), F64),
    "bfloat16": (lambda a: torch.tensor(a).bfloat16(), F32),
    "int32 tensor": (lambda a: torch.tensor(a).int(), F64),
    "requires grad": (lambda a: torch.tensor(a, requires_grad=True) * 1, F64),
    "frame": (pd.DataFrame, F64),
    "frame of Float32": (lambda a: pd.DataFrame(a).astype("Float32"), F32),
    "mixed frame": (lambda a: pd.DataFrame(a).astype({0: "Int8", 1: "float32"}), F64),
    "frame of objects": (lambda a: pd.DataFrame(a).astype({0: object, 1: "category"}), F64),
    "frame of sparse columns": (lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float)), F64),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("convert", "dtype"), DENSE.values(), ids=DENSE)
def test_dense_input(convert, dtype):
    with torch.no_grad():
        assert_same_fit(solve(convert(X), convert(Y)), X, Y, dtype)


def test_bool_input():
    assert_same_fit(solve(X > 1, pd.DataFrame(Y > 1).astype("boolean")), X > 1, Y > 1)


@pytest.mark.parametrize(
    "view", [np.copy, read_only, np.asfortranarray, lambda a: a.repeat(2, axis=0)[::2]]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_are_not_copied(view, dtype):
    features = view(np.tile(X.astype(dtype), (20_000, 8)))
    flags, fit = str(features.flags), solve(features[:6], Y[:, 0])
    assert largest_copy(lambda: fit.predict(features)) < features.nbytes / 4
    assert str(features.flags) == flags


def test_large_integer_targets_are_exact_beside_float32_features():
    targets = np.arange(6) + 10**12
    fit = solve(np.zeros((6, 1), np.float32), targets, bias=False)
    assert fit.objective == pytest.approx(np.mean(targets.astype(float) ** 2) / 2, rel=1e-14)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 0, 1, 0, 1],
        pd.Series([1, None, 0, 1, 0, 1], dtype="Int64"),
        pd.Series([True, None, False, True, False, True], dtype="boolean"),
        pd.Series([1, pd.NA, 0, 1, 0, 1], dtype=object),
        pd.Series([1, None, 0, 1, 0, 1], dtype="category"),
        np.ma.masked_equal([1, 9, 0, 1, 0, 1], 9),
    ],
)
def test_missing_labels_become_nan(y):
    assert_same_fit(solve(X, y), X, [1, np.nan, 0, 1, 0, 1])


def halves_in_reverse(dense):
    """The parts of a CSR matrix that stores each entry as two halves, from right to left."""
    rows, columns = dense.nonzero()
    order = np.lexsort((-columns, rows)).repeat(2)
    starts = np.r_[0, 2 * (dense != 0).sum(1).cumsum()]
    return starts, columns[order], dense[rows, columns][order] / 2


SPARSE = {
    **{
        f"scipy {name}": lambda a, name=name: sp.coo_array(a).asformat(name)
        for name in ("coo", "csr", "csc", "bsr", "lil", "dok", "dia")
    },
    "scipy matrix of uint8": lambda a: sp.csr_matrix(a.astype(np.uint8)),
    "scipy unsorted": lambda a: sp.csr_array(halves_in_reverse(a)[::-1], shape=a.shape),
    "torch coo": lambda a: torch.tensor(a).to_sparse(),
    "torch uncoalesced": lambda a: torch.sparse_coo_tensor(
        np.tile(a.nonzero(), 2), np.tile(a[a != 0] / 2, 2), a.shape
    ),
    "torch hybrid": lambda a: torch.tensor(a).to_sparse(1),
    "torch csr of integers": lambda a: torch.tensor(a).long().to_sparse_csr(),
    "torch csr that requires grad": lambda a: torch.tensor(a).to_sparse_csr().requires_grad_(),
    "torch unsorted": lambda a: torch.sparse_csr_tensor(*halves_in_reverse(a), a.shape),
    "torch csc": lambda a: torch.tensor(a).to_sparse_csc(),
    "torch bsr": lambda a: torch.tensor(a).to_sparse_bsr((2, 2)),
    "torch bsc": lambda a: torch.tensor(a).to_sparse_bsc((2, 2)),
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("convert", SPARSE.values(), ids=SPARSE)
def test_sparse_input(convert):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        matrix, targets = convert(X), convert(Y)
    with torch.no_grad():
        fit = solve(matrix, targets, standardize=True)
    # A variance is wrong if an entry that is stored in two parts is squared part by part.
    torch.testing.assert_close(fit.weight, solve(X, Y, standardize=True).weight)
    torch.testing.assert_close(fit.predict(matrix), fit.predict(X))


def test_sparse_input_is_never_modified():
    unsorted = SPARSE["scipy unsorted"](X)
    solve(unsorted, Y)
    np.testing.assert_array_equal(unsorted.indices, halves_in_reverse(X)[1])


def test_sparse_input_is_never_dense_and_may_be_empty():
    wide = sp.hstack([sp.coo_array(X), sp.coo_array((6, 10**5))])
    fit, huge = mtl.solve(wide, Y, mtl.L21(10.0)), sp.coo_array((10**6, wide.shape[1]))
    assert torch.equal(fit.predict(huge), fit.bias.expand(10**6, -1))


def test_arrays_follow_x_to_its_device(device):
    features = torch.tensor(X, dtype=F32, device=device)
    fit = solve(features, Y[:, 0], task=list("abbaab"), sample_weight=np.ones(6))
    assert fit.weight.device == features.device


def test_a_device_without_float64_gets_float32(monkeypatch):
    monkeypatch.setattr("torchmtl._numerics.DEVICES_WITHOUT_FLOAT64", {"cpu"})
    assert solve(torch.tensor(X).long(), Y, sample_weight=np.ones(6)).weight.dtype == F32


@pytest.mark.slow
def test_a_fresh_process_loads_no_optional_package_and_sees_no_warning():
    script = """
import sys, warnings, torch, torchmtl as mtl
warnings.simplefilter("error")
mtl.solve(torch.eye(3).to_sparse(), [1, None, 2], mtl.Ridge(1.0), task=["a", "b", "b"])
assert not {"pandas", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
