"""Reading and checking X, for a fit and for a prediction."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmtl._frames import column_names, is_pandas, list_some
from torchmtl.data._arrays import as_tensor, floating_dtype, is_scipy_sparse
from torchmtl.data._coo import coo_from_scipy, coo_from_torch
from torchmtl.data._dense import COPY_ENTRIES
from torchmtl.data._matrix import chunks

Names = tuple[Hashable, ...] | None


def read_features(X: Any, *, n_features: int, feature_names: Names) -> Tensor:
    """The rows to predict, dense or COO, checked against the columns of the fit."""
    names = column_names(X)
    check_same_columns(names, "X", feature_names, "the fit")
    features = read_matrix(X, "X")
    if features.shape[1] != n_features:
        raise ValueError(
            f"X has {features.shape[1]} features, but the fit has {n_features}; "
            "give the same columns."
        )
    check_finite(features, "X", names)
    return features


def read_matrix(X: Any, name: str) -> Tensor:
    """A matrix, COO if `X` is sparse. Its values are not checked yet.

    It is in its floating dtype, unless it is dense and large: that is widened chunk by chunk.
    """
    if _is_sparse_frame(X):
        X = X.sparse.to_coo()
    if is_scipy_sparse(X):
        _check_matrix(X.shape, name)
        return coo_from_scipy(X, name)
    matrix = as_tensor(X, name)
    _check_matrix(matrix.shape, name)
    if matrix.layout != torch.strided:
        return coo_from_torch(matrix)
    if matrix.numel() <= COPY_ENTRIES:
        matrix = matrix.to(floating_dtype(matrix.dtype, matrix.device))
    # BLAS needs a unit stride. Without one, torch would copy X anew for every product.
    return matrix if min(matrix.stride()) == 1 else matrix.contiguous()


def stack_designs(designs: Mapping[str, Any]) -> tuple[Tensor, list[int], Names]:
    """The tasks' matrices as one checked matrix, with their row counts and their column names."""
    matrices = {name: read_matrix(design, name) for name, design in designs.items()}
    first_name, first = next(iter(matrices.items()))
    columns, named = None, first_name
    for name, matrix in matrices.items():
        if matrix.shape[1] != first.shape[1]:
            raise ValueError(
                f"{name} has {matrix.shape[1]} features, but {first_name} has {first.shape[1]}; "
                "give every task the same columns."
            )
        if matrix.device != first.device:
            raise ValueError(
                f"{name} is on the device {matrix.device}, but {first_name} is on {first.device}; "
                "move them to one device with .to()."
            )
        if columns is None:
            columns, named = column_names(designs[name]), name
        else:
            check_same_columns(column_names(designs[name]), name, columns, named)
    stacked = _stack(list(matrices.values()))
    if not _has_finite_norm(stacked):
        for name, matrix in matrices.items():
            check_finite(matrix, name, columns)
        check_finite(stacked, "X", columns)
    return stacked, [matrix.shape[0] for matrix in matrices.values()], columns


def check_same_columns(names: Names, name: str, expected: Names, source: str) -> None:
    """Refuse column names that differ from those of `source`, where both have names."""
    if names is None or expected is None or names == expected:
        return
    given, wanted = set(names), set(expected)
    faults = []
    if missing := [column for column in expected if column not in given]:
        faults.append(f"it lacks {list_some(missing)}")
    if extra := [column for column in names if column not in wanted]:
        faults.append(f"it adds {list_some(extra)}")
    raise ValueError(
        f"The columns of {name} differ from those of {source}: "
        f"{', and '.join(faults) or 'they are repeated or in another order'}. "
        f"Select {list_some(expected)}, in that order."
    )


def check_finite(matrix: Tensor, name: str, columns: Names) -> None:
    """Refuse NaN, infinity and values whose squares overflow, and say where the first one is."""
    if _has_finite_norm(matrix):
        return
    if matrix.layout == torch.strided:
        # The extremes of a row reveal both NaN and infinity, with no temporary as large as X.
        row = _worst(torch.maximum(matrix.amax(1), -matrix.amin(1)))
        column = _worst(matrix[row])
        value = float(matrix[row, column])
    else:
        entry = _worst(matrix.values())
        row, column = matrix.indices()[:, entry].tolist()
        value = float(matrix.values()[entry])
    place = f"row {row}, column {column}" + (f" ({columns[column]!r})" if columns else "")
    if math.isnan(value):
        raise ValueError(f"{name} has NaN at {place}; fill in missing features or drop the row.")
    if math.isinf(value):
        raise ValueError(f"{name} has {value} at {place}; replace it or drop the row.")
    raise ValueError(
        f"{name} has {value:.3g} at {place}, so large that sums of squares overflow "
        f"{matrix.dtype}; rescale the features."
    )


def widest_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """The dtype that holds them all. An empty tensor's dtype is often an accident: ignore it."""
    dtypes = {tensor.dtype for tensor in tensors if tensor.numel()}
    return functools.reduce(torch.promote_types, dtypes or {tensors[0].dtype})


def _stack(matrices: Sequence[Tensor]) -> Tensor:
    dtype = floating_dtype(widest_dtype(matrices), matrices[0].device)
    if all(matrix.layout == torch.strided for matrix in matrices):
        return torch.cat([matrix.to(dtype) for matrix in matrices])
    return coo_from_torch(torch.cat([coo_from_torch(matrix).to(dtype) for matrix in matrices]))


def _has_finite_norm(matrix: Tensor) -> bool:
    values = matrix if matrix.layout == torch.strided else matrix.values()
    dtype = floating_dtype(values.dtype, values.device)
    if values.dtype != dtype:
        parts = chunks(len(values), values.shape[1], device=values.device)
        values = torch.stack([torch.linalg.vector_norm(values[part].to(dtype)) for part in parts])
    return math.isfinite(torch.linalg.vector_norm(values))


def _worst(values: Tensor) -> int:
    """The index of the first NaN or infinity, or else of the largest magnitude."""
    return int(values.abs().nan_to_num(math.inf, math.inf).argmax())


def _is_sparse_frame(X: Any) -> bool:
    """Whether X is a DataFrame of sparse columns that leave out zeros."""
    if not is_pandas(X, "DataFrame") or X.shape[1] == 0:
        return False
    fills = (getattr(dtype, "fill_value", None) for dtype in X.dtypes)
    return all(isinstance(fill, int | float) and fill == 0 for fill in fills)


def _check_matrix(shape: Sequence[int], name: str) -> None:
    if len(shape) == 2 and shape[1] > 0:
        return
    advice = {
        1: "for a single feature, use .reshape(-1, 1), and for a single row, .reshape(1, -1)",
        2: "give at least one feature",
        3: "to fit one design for each task, give lists: list(X) and list(y)",
    }.get(len(shape), "reshape it")
    raise ValueError(f"{name} has the shape {tuple(shape)}, not (rows, features); {advice}.")
