"""`FileDataModule` finds a file's arrays and splits, and says what it cannot read."""

from pathlib import Path

import numpy as np
import pytest
import torch

from torchmtl.lightning import FileDataModule


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def split(data, name):
    (batch,) = getattr(data, f"{name}_dataloader")()
    return batch


def test_the_splits_of_a_file_share_no_row():
    ids = torch.arange(100)
    torch.save((ids[:, None], ids.double(), ids % 3), "rows.pt")
    data = FileDataModule("rows.pt", val=0.25, test=0.2, batch_size=100)
    parts = [split(data, name) for name in ("train", "val", "test")]
    assert [len(part["x"]) for part in parts] == [60, 20, 20]
    assert sorted(torch.cat([part["y"] for part in parts]).tolist()) == ids.tolist()
    for part in parts:
        torch.testing.assert_close(part["x"][:, 0], part["y"])
        assert torch.equal(part["task"], part["y"].long() % 3)


def test_splits_by_suffix_and_in_other_files():
    x = np.arange(6, dtype=">u2")[:, None]
    np.savez("apart.npz", X_train=x, y_train=x, X_test=x + 10, y_test=x, notes=np.array([{}]))
    np.savez("other.npz", x=x + 20, y=x)
    data = FileDataModule("apart.npz", val="other.npz", ids=True)
    assert [split(data, name)["x"].min() for name in ("train", "test", "val")] == [0, 10, 20]
    assert split(data, "val")["x"].dtype == torch.long


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"labels": np.ones(4)}, {}, "no array 'y' for y; choose among .*'labels'"),
        ({"y": np.array(list("abcd"))}, {}, "'y' of bad.npz is no array of real numbers"),
        ({"y": np.array([{}] * 4)}, {}, "'y' of bad.npz is no array of real numbers"),
        ({"y": np.ones(5)}, {}, "bad.npz differ in their numbers of rows"),
        ({"y": np.ones(4), "x": np.array([[1], [np.nan], [1], [1]])}, {}, "not finite in row 1"),
        ({"y": np.ones(4)}, {"val": 20}, "val is 20"),
        ({"y": np.ones(4), "fold": np.arange(4)}, {"test": "fold"}, "true or false"),
        ({"y": np.ones(4)}, {"test": "y"}, "no row of bad.npz to train on"),
    ],
)
def test_mistakes_in_a_file_are_named(arrays, options, message):
    np.savez("bad.npz", **{"x": np.ones((4, 2))} | arrays)
    with pytest.raises(ValueError, match=message):
        FileDataModule("bad.npz", **options)


def test_a_file_is_never_run_as_code():
    torch.save({"x": torch.nn.Linear(1, 1)}, "module.pt")
    with pytest.raises(ValueError, match="more than tensors"):
        FileDataModule("module.pt")
    np.savez("rows.npz", x=np.ones((4, 2)), y=np.ones(4))
    Path("cut.npz").write_bytes(Path("rows.npz").read_bytes()[:100])
    with pytest.raises(ValueError, match="not a whole"):
        FileDataModule("cut.npz")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["{}_valid", "{}_validation", "{}_dev", "val_{}"])
def test_a_files_splits_are_found_under_their_usual_names(form):
    x = np.arange(6.0)[:, None]
    held = {form.format("X"): x + 10, form.format("y"): x}
    np.savez("apart.npz", X_train=x, y_train=x, sample_weight=x[:, 0], names=x, **held)
    data = FileDataModule("apart.npz")
    train, val = split(data, "train"), split(data, "val")
    assert torch.equal(train["sample_weight"], train["x"][:, 0])
    assert (len(train["x"]), len(val["x"]), val["x"].min()) == (6, 6, 10)


@pytest.mark.parametrize("name", ["x_holdout", "y_test", "Xtest", "weights", "is_test", "task_id"])
def test_an_array_that_looks_meant_to_be_read_is_not_passed_over(name):
    np.savez("more.npz", **dict.fromkeys(["x", "y", name], np.ones((9, 1))))
    with pytest.warns(UserWarning, match=f"does not read .*{name}.* of more.npz"):
        FileDataModule("more.npz")
