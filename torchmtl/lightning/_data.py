"""Data modules over tensors in memory."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchmtl.datasets import SPLITS
from torchmtl.lightning._safe_loading import LoadsSafely
from torchmtl.training import read_batch, take_rows

Split = Sequence[Any] | Mapping[str, Any]


class TensorDataModule(LoadsSafely, LightningDataModule):
    """Batches from tensors in memory, shuffled for training.

    A split has any form that a batch of `MultiTaskModule` may have. Each entry is a tensor with one
    row for each example, or a dict of such tensors. Batches are dicts with the keys `"x"`, `"y"`
    and, where they are given, `"task"` and `"sample_weight"`.

    Args:
        train: The training rows.
        val: The validation rows, if any.
        test: The test rows, if any. They also serve `Trainer.predict`.
        batch_size: The rows in a batch.

    Examples:
        >>> import torch
        >>> from torchmtl.lightning import TensorDataModule
        >>> data = TensorDataModule((torch.zeros(10, 4), torch.zeros(10, 2)), batch_size=8)
        >>> [len(batch["x"]) for batch in data.train_dataloader()]
        [8, 2]
    """

    def __init__(
        self,
        train: Split,
        val: Split | None = None,
        test: Split | None = None,
        *,
        batch_size: int = 64,
    ) -> None:
        super().__init__()
        self.batch_size = batch_size
        splits = {"train": train, "val": val, "test": test}
        self._rows = {name: _Rows(rows, name) for name, rows in splits.items() if rows is not None}

    def train_dataloader(self) -> Any:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("val") if "val" in self._rows else []

    def test_dataloader(self) -> Any:
        return self._loader("test")

    def predict_dataloader(self) -> Any:
        return self._loader("test")

    def _loader(self, name: str) -> DataLoader:
        if name not in self._rows:
            raise ValueError(f"This TensorDataModule has no {name} rows; give it {name}=(x, y).")
        # Under DDP, Lightning can rebuild a loader only from keywords.
        return DataLoader(
            self._rows[name],
            batch_size=self.batch_size,
            shuffle=name == "train",
            collate_fn=_as_it_is,
        )


class ExampleData(TensorDataModule):
    """One of the data sets of the examples, split into training, validation and test rows.

    Args:
        name: All but the digits are read from the folder that TORCHMTL_DATA names.
        batch_size: The rows in a batch.
        seed: Sets the split.

    Examples:
        >>> from torchmtl.lightning import ExampleData
        >>> len(ExampleData("digits").train_dataloader().dataset)
        1078
    """

    def __init__(
        self,
        name: Literal["digits", "scene", "tox21", "school"],
        batch_size: int = 64,
        seed: int = 0,
    ) -> None:
        if name not in SPLITS:
            raise ValueError(f"name is {name!r}; choose among {list(SPLITS)}.")
        super().__init__(*SPLITS[name](seed), batch_size=batch_size)


class _Rows(Dataset):
    """A split that gives a whole batch in one indexing, rather than row by row."""

    def __init__(self, split: Split, name: str) -> None:
        fields = read_batch(split, name)._asdict()
        self._fields = {field: value for field, value in fields.items() if value is not None}
        self._length = count_rows(self._fields, name)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Any) -> dict[str, Any]:
        return take_rows(self._fields, rows)

    def __getitems__(self, rows: list[int]) -> dict[str, Any]:
        return self[torch.tensor(rows, device="cpu")]


def count_rows(fields: Mapping[str, Any], name: object) -> int:
    """The length of the fields' tensors, which must all have the same."""
    lengths = {}
    for field, value in fields.items():
        for key, entry in value.items() if isinstance(value, Mapping) else [(None, value)]:
            place = field if key is None else f"{field}[{key!r}]"
            if not isinstance(entry, Tensor):
                raise TypeError(
                    f"{place} of {name} is of type {type(entry).__name__}; give a tensor, as "
                    "torch.as_tensor makes one."
                )
            lengths[place] = len(entry)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The tensors of {name} differ in their numbers of rows: {lengths}.")
    return max(lengths.values())


def _as_it_is(batch: Any) -> Any:
    return batch
