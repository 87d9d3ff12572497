"""A data module over the arrays of a user's file."""

import pickle
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from torchmtl._frames import list_some
from torchmtl._warnings import warn
from torchmtl.lightning._data import TensorDataModule, count_rows
from torchmtl.training import Batch, take_rows

Names = str | list[str] | dict[str, str]
Fields = dict[str, Any]
SPELLINGS = {
    "train": ["train", "training"],
    "val": ["val", "valid", "validation", "dev"],
    "test": ["test"],
}


class FileDataModule(TensorDataModule):
    """Batches from the named arrays of a `.npz` file, or of a dict or tuple in a `.pt` file.

    Names match in either case. A file may hold its splits apart, as `x_train`, `x_val` (or
    `valid`, `validation`, `dev`) and `x_test`, or as `train_x` and so on; these come before `val`
    and `test`. An array that looks meant for a field but is not read gets a warning. Nothing in a
    file is run as code.

    Args:
        path: The file.
        x: The name of the input. A list of names, such as `[input_ids, attention_mask]`, or a dict
            of key → name, gives the backbone a dict.
        y: The name of the labels. A list of names, or a dict of task → name, is for named tasks.
        task: The name of each row's task id; by default `task`, if the file has it.
        sample_weight: The name of the weights; by default `sample_weight`, if the file has it.
        val: The validation rows: a share of those that are not for the test, the name of an array
            that is true for them, or another file.
        test: The test rows, likewise.
        ids: Whether a single input holds ids. Otherwise it is made floating-point.
        batch_size: The rows in a batch.
        seed: Sets which rows a share takes.

    Examples:
        >>> import numpy as np, tempfile
        >>> from torchmtl.lightning import FileDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/rows.npz", X=np.ones((50, 4)), Y=np.ones((50, 2)))
        ...     data = FileDataModule(f"{folder}/rows.npz", val=0.2)
        >>> len(data.train_dataloader().dataset), len(data.val_dataloader().dataset)
        (40, 10)
    """

    def __init__(
        self,
        path: str | Path,
        *,
        x: Names = "x",
        y: Names = "y",
        task: str | None = None,
        sample_weight: str | None = None,
        val: float | str = 0.1,
        test: float | str = 0.0,
        ids: bool = False,
        batch_size: int = 64,
        seed: int = 0,
    ) -> None:
        names = {"x": x, "y": y, "task": task, "sample_weight": sample_weight}
        file = _File(path, names, ids)
        rows = file.fields("train")
        left = torch.ones(count_rows(rows, path), dtype=torch.bool, device="cpu")
        generator = torch.Generator().manual_seed(seed)
        held: dict[str, Fields] = {}
        # A share is drawn from the rows that no array has claimed, so it comes last.
        choices = {"test": test, "val": val}.items()
        for name, choice in sorted(choices, key=lambda item: not isinstance(item[1], str)):
            if file.has_split(name):
                held[name] = file.fields(name)
                if isinstance(choice, str):
                    unread = f"{path} has {name} rows of its own, so {choice!r} is not read."
                    warn(unread, UserWarning)
            elif isinstance(choice, str) and Path(choice).suffix.lower() in READERS:
                other = _File(choice, names, ids)
                held[name] = other.fields(name)
                other.warn_of_unread()
            else:
                if isinstance(choice, str):
                    chosen = file.mask(choice, name, left)
                else:
                    chosen = _draw(choice, name, left, generator)
                if chosen.any():
                    held[name] = take_rows(rows, chosen)
                left &= ~chosen
        if not left.any():
            raise ValueError(f"val={val!r} and test={test!r} leave no row of {path} to train on.")
        file.warn_of_unread()
        train = rows if left.all() else take_rows(rows, left)
        super().__init__(train, **held, batch_size=batch_size)


class _File:
    """A file's arrays, as the fields of a batch."""

    def __init__(self, path: str | Path, names: Mapping[str, Names | None], ids: bool) -> None:
        self.path, self.names, self.ids = Path(path).expanduser(), names, ids
        read = READERS.get(self.path.suffix.lower())
        if read is None:
            raise ValueError(f"path is {str(path)!r}; give a file that ends in {list(READERS)}.")
        self.arrays, self.read = read(self.path), set[str]()

    def has_split(self, split: str) -> bool:
        x = self.names["x"] or ""
        first = x if isinstance(x, str) else next(iter(_by_key(x).values()), "")
        return self._key(first, split) is not None

    def fields(self, split: str) -> Fields:
        """Those of the split, if the file holds it apart, and otherwise all of the file's."""
        fields: Fields = {}
        own = split if self.has_split(split) else None

        def key(name: str) -> str:
            # Beside x_train, a name without a split is the training's too.
            found = self._key(name, own) or (own == "train" and self._key(name))
            return found or (name if own is None else f"{name}_{own}")

        for field, name in self.names.items():
            if name is None and key(field) not in self.arrays:
                continue
            if isinstance(name, str | None):
                fields[field] = self._tensors(key(name or field), field)
            else:
                fields[field] = {k: self._tensors(key(v), field) for k, v in _by_key(name).items()}
        if isinstance(fields["x"], Tensor) and not self.ids:
            fields["x"] = fields["x"].to(torch.get_default_dtype())
        apply_to_collection(fields["x"], Tensor, self._check_finite)
        return fields

    def mask(self, name: str, argument: str, left: Tensor) -> Tensor:
        mask = self._tensors(name, argument)
        if mask.shape != left.shape or ((mask != 0) & (mask != 1)).any():
            raise ValueError(
                f"{argument} is {name!r}, but that array of {self.path} is not one true or false "
                f"for each of the {len(left)} rows."
            )
        if (mask.bool() & ~left).any():
            raise ValueError(f"val and test have rows of {self.path} in common; keep them apart.")
        return mask.bool()

    def warn_of_unread(self) -> None:
        words = {*self.names, "weight", "weights", "sample_weights", "tasks"}
        splits = [word for each in SPELLINGS.values() for word in each]
        words |= {field + split for field in ("", "x", "y") for split in splits}
        others = {key: str(key).lower() for key in self.arrays if key not in self.read}
        unread = [key for key, text in others.items() if words & {text, *re.split(r"[\W_]", text)}]
        if unread:
            warn(
                f"FileDataModule does not read {list_some(unread)} of {self.path}. Name an array "
                "as x, y, task, sample_weight, val or test to have it read.",
                UserWarning,
            )

    def _key(self, name: str, split: str | None = None) -> str | None:
        """The file's name for an array: the exact one, or else the only one in another case."""
        words = SPELLINGS.get(split or "", ())
        for each in [form for w in words for form in (f"{name}_{w}", f"{w}_{name}")] or [name]:
            alike = [key for key in self.arrays if str(key).lower() == each.lower()]
            if each in alike or len(alike) == 1:
                return each if each in alike else alike[0]
        return None

    def _tensors(self, name: str, argument: str) -> Any:
        key = self._key(name)
        if key is None:
            raise ValueError(
                f"{self.path} has no array {name!r} for {argument}; choose among "
                f"{list_some(self.arrays)}."
            )
        self.read.add(key)
        value, place = self.arrays[key], f"{key!r} of {self.path}"
        if isinstance(value, Mapping):
            return {inner: _tensor(entry, place) for inner, entry in value.items()}
        return _tensor(value, place)

    def _check_finite(self, x: Tensor) -> None:
        if not x.isfinite().all():
            row = int((~x.isfinite()).nonzero()[0, 0])
            raise ValueError(f"x of {self.path} is not finite in row {row}; fill it or drop it.")


def _read_npz(path: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path} is not a whole .npz file; write it with numpy.savez.")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            for key in archive.files:
                try:
                    arrays[key] = archive[key]
                except ValueError:  # Python objects, which are an error only if they are asked for.
                    arrays[key] = object()
    return arrays


def _read_pt(path: Path) -> Mapping[str, Any]:
    advice = "save a dict of tensors, or a tuple (x, y), with torch.save"
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
        raise ValueError(f"{path} is damaged or holds more than tensors; {advice}.") from error
    if isinstance(saved, tuple | list) and 2 <= len(saved) <= 4:
        return dict(zip(Batch._fields, saved, strict=False))
    if not isinstance(saved, Mapping):
        raise ValueError(f"{path} holds a {type(saved).__name__}; {advice}.")
    return saved


READERS = {".npz": _read_npz, ".pt": _read_pt, ".pth": _read_pt}


def _tensor(value: Any, place: str) -> Tensor:
    """Whole numbers as int64, and the others in torch's default dtype."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        kinds = {"b": np.bool_, "f": np.float32 if value.itemsize <= 4 else np.float64}
        value = torch.from_numpy(value.astype(kinds.get(value.dtype.kind, np.int64), copy=False))
    if not isinstance(value, Tensor) or value.ndim == 0 or value.is_complex():
        raise ValueError(
            f"{place} is no array of real numbers with a row for each example. Save names of "
            "classes or tasks as ids, and a missing label as NaN."
        )
    value = value.detach().to_dense()
    return value.to(torch.get_default_dtype() if value.is_floating_point() else torch.long)


def _by_key(names: list[str] | dict[str, str]) -> dict[str, str]:
    return names if isinstance(names, dict) else {name: name for name in names}


def _draw(share: float, argument: str, left: Tensor, generator: torch.Generator) -> Tensor:
    if not 0 <= share < 1:
        raise ValueError(
            f"{argument} is {share!r}; give a share from 0 to below 1, an array's name or a file."
        )
    rows = left.nonzero()[:, 0]
    count = max(round(share * len(rows)), int(share > 0))
    order = torch.randperm(len(rows), generator=generator, device="cpu")
    return torch.zeros_like(left).index_fill(0, rows[order[:count]], True)
