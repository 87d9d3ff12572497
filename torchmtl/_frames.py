"""Data frames and series of any library: their names, and how those are matched.

Rows always go by position. Columns, and the entries of a series of weights, go by name wherever
both sides have names.
"""

import sys
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

Names = tuple[Hashable, ...]


def list_some(items: Iterable[Any], limit: int = 8) -> str:
    """The first few items, for a message."""
    items = list(items)
    shown = ", ".join(map(repr, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def check_keys(given: Mapping[Any, Any], name: str, tasks: Sequence[Hashable]) -> None:
    """Refuse a dict that has not exactly one entry for each task."""
    if set(given) != set(tasks):
        raise ValueError(
            f"{name} has the keys {list_some(given)}, but the tasks are "
            f"{list_some(dict.fromkeys(tasks))}. Give one entry for each task."
        )


def is_pandas(value: Any, *classes: str) -> bool:
    """Whether `value` is of one of these pandas classes. If it is, pandas is loaded already."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(value, getattr(pandas, c)) for c in classes)


def as_labelled(value: Any) -> Any:
    """A narwhals frame or series; None for other values.

    pandas gives None too: narwhals refuses its repeated column names, and hides its index.
    """
    if isinstance(value, Tensor | np.ndarray | Mapping | Sequence | int | float | None):
        return None
    if is_pandas(value, "DataFrame", "Series", "Index"):
        return None
    import narwhals.stable.v2 as nw  # Only here, so that `import torchmtl` stays short.

    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(value, arrow.RecordBatch):
        value = arrow.Table.from_batches([value])
    elif arrow is not None and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError(f"A {type(value).__name__} is lazy and holds no values; collect it first.")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def column_names(value: Any) -> Names | None:
    """The columns of a data frame; None for anything else."""
    frame = value if is_pandas(value, "DataFrame") else as_labelled(value)
    return None if frame is None or len(frame.shape) != 2 else tuple(frame.columns)


def series_name(value: Any) -> Hashable | None:
    """The name of a series; None if it has none, and for anything else."""
    series = value if is_pandas(value, "Series") else as_labelled(value)
    return None if (name := getattr(series, "name", None)) == "" else name


def named_columns(value: Any, names: Iterable[Hashable]) -> Any:
    """A frame as a dict of its columns if one of them is among `names`; anything else as it is."""
    if (own := column_names(value)) is None or set(own).isdisjoint(names):
        return value
    if is_pandas(value, "DataFrame"):
        return {name: value[name] for name in own}  # A repeated name keeps all its columns.
    return {column.name: column.to_native() for column in as_labelled(value).iter_columns()}


def order_of(own: Names | None, names: Sequence[Hashable] | None, what: str) -> list[int] | None:
    """The position of each of `names` among `own`; None if going by position misplaces no name."""
    if own is None or names is None or not _misplaces(own, names):
        return None
    position = {name: index for index, name in enumerate(own)}
    if len(position) != len(own) or len(own) != len(names) or position.keys() != set(names):
        if tuple(names) == tuple(range(len(names))):  # Positions stand in for names.
            return None
        raise ValueError(
            f"{what} has the names {list_some(own)}, but {list_some(names)} are expected. "
            "Give each of these once, or an array without names."
        )
    return [position[name] for name in names]


def columns_in_order(value: Any, names: Sequence[Hashable] | None, what: str) -> Any:
    """A frame with its columns in the order of `names`; anything else as it is."""
    if (order := order_of(column_names(value), names, what)) is None:
        return value
    if is_pandas(value, "DataFrame"):
        return value.iloc[:, order]
    return as_labelled(value)[:, order].to_native()


def named_entries(value: Any) -> OrderedDict[Hashable, Any] | None:
    """The entries of a series with an index of its own, or of a frame of one row; else None."""
    if is_pandas(value, "Series"):
        names, entries = tuple(value.index.tolist()), value.tolist()
    elif (names := column_names(value) or ()) and value.shape[0] == 1:
        row = value.iloc[0] if is_pandas(value, "DataFrame") else as_labelled(value).row(0)
        entries = list(row)
    else:
        return None
    if names == tuple(range(len(names))) or len(set(names)) < len(names):
        return None
    return OrderedDict(zip(names, entries, strict=True))


def by_position(owner: object, value: Any) -> Any:
    """An argument of a loss or a regularizer, which knows tasks and features by position alone.

    A series indexed by the positions 0 to n − 1 is sorted by them. Other names are kept on the
    owner, for `check_order`.
    """
    if (entries := named_entries(value)) is None:
        names = column_names(value)
        if names is not None and is_pandas(value, "DataFrame") and set(value.index) == set(names):
            value = value.loc[list(names)]
    else:
        names, value = tuple(entries), list(entries.values())
        positions = range(len(names))
        if all(isinstance(name, Integral) for name in names) and set(names) == set(positions):
            return [entries[position] for position in positions]
    if names is not None and names != tuple(range(len(names))):
        # Python's own types keep the owner loadable by `torch.load`.
        vars(owner)["_argument_names"] = tuple(map(str, names))
    return value if column_names(value) is None else np.asarray(value)


def check_order(owner: object, *axes: Sequence[Hashable] | None) -> None:
    """Refuse a loss or a regularizer made from names in another order than the data's."""
    if (own := getattr(owner, "_argument_names", None)) is None:
        return
    for names in axes:
        if names is not None and len(names) == len(own) and _misplaces(own, tuple(map(str, names))):
            raise ValueError(
                f"{type(owner).__name__} was given values for {list_some(own)}, but the data have "
                f"{list_some(names)}. It goes by position, so give them in the data's order."
            )


def _misplaces(own: Names, names: Sequence[Hashable]) -> bool:
    known = set(names)
    return any(
        name in known and (i >= len(names) or names[i] != name) for i, name in enumerate(own)
    )
