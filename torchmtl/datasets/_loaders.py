"""Public data sets, read from a local folder. Nothing is downloaded."""

import csv
import gzip
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any, Literal

import numpy as np
import torch

from torchmtl.datasets._files import Folder, find, read_arff, read_mat, read_npz
from torchmtl.datasets._task_data import TaskData

Subset = Literal["all", "train", "test"]

_LETTER_PAIRS = ("ag", "ao", "ce", "gy", "mn", "ft", "ij", "hn")


def load_school(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """Exam scores of 15,362 pupils, with their 139 schools as tasks.

    `X` is `(15362, 27)`, unscaled, without the file's column of ones; `y` and `task` are
    `(15362,)`. The one-hot columns are collinear, and six columns are constant within a school.
    From the Inner London Education Authority (Goldstein 1991). Needs SciPy.

    Args:
        folder: Where `school.mat` is. The default is the folder that `TORCHMTL_DATA` names.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_school("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: school.mat is not in the data folder elsewhere. It is published at ...
    """
    designs, scores = (cells.ravel() for cells in read_mat("school.mat", folder, "X", "Y"))
    sizes = [len(design) for design in designs]
    return TaskData(
        X=torch.tensor(np.concatenate(designs)[:, :-1], dtype=dtype).contiguous(),
        y=torch.tensor(np.concatenate(scores).ravel(), dtype=dtype),
        task=torch.repeat_interleave(torch.tensor(sizes)),
        task_names=_numbered("school", len(sizes)),
    )


def load_sarcos(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """The 7 joint torques of a robot arm, from its positions, velocities and accelerations.

    This is the published test file alone: `X` is `(4449, 21)` and `y` is `(4449, 7)`. Neighbouring
    rows are correlated. By Vijayakumar and Schaal. Needs SciPy.

    Args:
        folder: Where `sarcos_inv_test.mat` is. The default is `TORCHMTL_DATA`.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_sarcos("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: sarcos_inv_test.mat is not in the data folder elsewhere. ...
    """
    (table,) = read_mat("sarcos_inv_test.mat", folder, "sarcos_inv_test")
    inputs = ("position", "velocity", "acceleration")
    columns = tuple(name for kind in (*inputs, "torque") for name in _numbered(kind, 7))
    return _from_table(columns, table, 7, dtype)


def load_scene(
    folder: Folder = None, *, subset: Subset = "all", dtype: torch.dtype = torch.float64
) -> TaskData:
    """2,407 photographs, each with one or more of 6 kinds of scene.

    `X` is `(2407, 294)` and `y` is `(2407, 6)`, of 0 and 1. The rows are sorted by class, so
    shuffle them before making folds. By Boutell et al. (2004).

    Args:
        folder: Where `scene-train.arff` and `scene-test.arff` are. The default is `TORCHMTL_DATA`.
        subset: The published `"train"` (1,211) or `"test"` (1,196) rows, or `"all"` in that order.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_scene("elsewhere", subset="test")
        Traceback (most recent call last):
        FileNotFoundError: scene-test.arff is not in the data folder elsewhere. ...
    """
    return _load_mulan("scene", 6, folder, subset, dtype)


def load_yeast(
    folder: Folder = None, *, subset: Subset = "all", dtype: torch.dtype = torch.float64
) -> TaskData:
    """2,417 genes, each in one or more of 14 functional classes.

    `X` is `(2417, 103)` and `y` is `(2417, 14)`, of 0 and 1. By Elisseeff and Weston (2001).

    Args:
        folder: Where `yeast-train.arff` and `yeast-test.arff` are. The default is `TORCHMTL_DATA`.
        subset: The published `"train"` (1,500) or `"test"` (917) rows, or `"all"` in that order.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_yeast("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: yeast-train.arff is not in the data folder elsewhere. ...
    """
    return _load_mulan("yeast", 14, folder, subset, dtype)


def load_tox21(
    folder: Folder = None, *, fingerprints: bool = True, dtype: torch.dtype = torch.float64
) -> TaskData:
    """8,006 molecules and their toxicity in 12 assays, with 17% of the labels missing.

    `X` is `(8006, 1024)`, Morgan fingerprints of radius 2; `y` is `(8006, 12)`, of 0, 1 and NaN.
    `row_names` holds the SMILES. Some molecules are there twice: `groups` joins equal
    fingerprints. From the Tox21 Challenge (2014).

    Args:
        folder: Where `tox21.npz` is. The default is `TORCHMTL_DATA`.
        fingerprints: False reads all 8,014 molecules from `tox21.csv.gz`, for features of your
            own. `X` then has no columns, and `groups` joins equal SMILES.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_tox21("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: tox21.npz is not in the data folder elsewhere. ...
    """
    if fingerprints:
        return _load_fingerprints("tox21.npz", folder, dtype)
    with gzip.open(find("tox21.csv.gz", folder), "rt", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assays = [column for column in rows[0] if column not in ("mol_id", "smiles")]
    y = [[float(row[assay] or "nan") for assay in assays] for row in rows]
    smiles = [row["smiles"] for row in rows]
    return _molecules(np.empty((len(rows), 0)), y, assays, smiles, smiles, dtype)


def load_toxcast(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """8,177 molecules and their activity in 617 assays, with 71% of the labels missing.

    `X` is `(8177, 1024)` and `y` is `(8177, 617)`, as in `load_tox21`. An assay has 48 to 7,549
    labels. From the US EPA's ToxCast (Richard et al. 2016).

    Args:
        folder: Where `toxcast.npz` is. The default is `TORCHMTL_DATA`.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_toxcast("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: toxcast.npz is not in the data folder elsewhere. ...
    """
    return _load_fingerprints("toxcast.npz", folder, dtype)


def load_adme(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """3,521 molecules and 6 measurements, on a log scale, of how the body handles them.

    `X` is `(3521, 1024)`, as in `load_tox21`; `y` is `(3521, 6)`, with NaN. A measurement has 168
    to 3,087 labels. By Fang et al. (2023), under the MIT licence.

    Args:
        folder: Where `adme.npz` is. The default is `TORCHMTL_DATA`.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_adme("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: adme.npz is not in the data folder elsewhere. ...
    """
    return _load_fingerprints("adme.npz", folder, dtype)


def load_computer_survey(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """How likely each of 190 people, who are the tasks, is to buy each of 20 computers.

    `X` is `(20, 13)`, attributes of ±1; `y` is `(20, 190)`, ratings from 0 to 10. By Lenk et al.
    (1996).

    Args:
        folder: Where `computer_survey.npz` is. The default is `TORCHMTL_DATA`.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_computer_survey("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: computer_survey.npz is not in the data folder elsewhere. ...
    """
    arrays = read_npz("computer_survey.npz", folder, "X", "Y")
    X, y = (torch.as_tensor(array, dtype=dtype) for array in arrays)
    return TaskData(X=X, y=y, task_names=_numbered("person", y.shape[1]))


def load_yahoo_arts(folder: Folder = None, *, dtype: torch.dtype = torch.float64) -> TaskData:
    """7,484 web pages of Yahoo's Arts directory, each under one or more of 26 topics.

    `X` is `(7484, 23146)`, word counts as a sparse COO tensor; `y` is `(7484, 26)`, of 0 and 1.
    Two topics have only 1 and 6 pages. By Ueda and Saito (2002).

    Args:
        folder: Where `yahoo_arts.npz` is. The default is `TORCHMTL_DATA`.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_yahoo_arts("elsewhere")
        Traceback (most recent call last):
        FileNotFoundError: yahoo_arts.npz is not in the data folder elsewhere. ...
    """
    arrays = ("data", "indices", "indptr", "shape", "Y")
    counts, words, starts, shape, y = read_npz("yahoo_arts.npz", folder, *arrays)
    pages = np.repeat(np.arange(shape[0]), np.diff(starts))
    X = torch.sparse_coo_tensor(
        torch.as_tensor(np.stack([pages, words]), dtype=torch.long),
        torch.as_tensor(counts, dtype=dtype),
        shape.tolist(),
        check_invariants=True,
    )
    topics = _numbered("topic", y.shape[1])
    return TaskData(X=X.coalesce(), y=torch.as_tensor(y, dtype=dtype), task_names=topics)


def load_letters(
    folder: Folder = None,
    *,
    pairs: Sequence[str] | None = _LETTER_PAIRS,
    dtype: torch.dtype = torch.float64,
) -> TaskData:
    """Handwritten letters of 16 × 8 pixels. A task is to tell the two letters of a pair apart.

    `X` is `(n, 128)`, of 0 and 1; `y` and `task` are `(n,)`, and `y` is 1 for a pair's second
    letter. `groups` joins the letters of one written word; the file does not name the writers.
    Collected by Kassel (1995), prepared by Taskar et al. (2003).

    Args:
        folder: Where `ocr_letters.npz` is. The default is `TORCHMTL_DATA`.
        pairs: Two letters for each task. None gives all 52,152 letters as one multi-class task,
            with `y` from 0 for a to 25 for z.
        dtype: Of `X` and `y`.

    Examples:
        >>> load_letters("elsewhere", pairs=["ce", "mn"])
        Traceback (most recent call last):
        FileNotFoundError: ocr_letters.npz is not in the data folder elsewhere. ...
    """
    if pairs is not None and not (pairs and all(map(_is_letter_pair, pairs))):
        raise ValueError(
            f"pairs is {pairs!r}. Give two different lower-case letters for each task, such as "
            "['ce', 'mn']."
        )
    arrays = read_npz("ocr_letters.npz", folder, "X", "y", "word_id")
    pixels, letter, word = map(torch.as_tensor, arrays)
    if pairs is None:
        return TaskData(
            X=pixels.to(dtype), y=letter.to(dtype), task_names=("letter",), groups=word.long()
        )
    codes = torch.tensor([[ascii_lowercase.index(one) for one in pair] for pair in pairs])
    task, rows, is_second = (letter[:, None] == codes[:, None]).nonzero(as_tuple=True)
    return TaskData(
        X=pixels[rows].to(dtype),
        y=is_second.to(dtype),
        task=task.contiguous(),
        task_names=tuple("/".join(pair) for pair in pairs),
        groups=word[rows].long(),
    )


def _load_fingerprints(name: str, folder: Folder, dtype: torch.dtype) -> TaskData:
    X, y, assays, smiles = read_npz(name, folder, "X", "Y", "task_names", "smiles")
    identity = [bits.tobytes().hex() for bits in np.packbits(X != 0, axis=1)]
    return _molecules(X, y, assays, smiles, identity, dtype)


def _molecules(
    X: Any, y: Any, assays: Any, smiles: Any, identity: list[str], dtype: torch.dtype
) -> TaskData:
    """Molecules of equal `identity` form a group."""
    return TaskData(
        X=torch.as_tensor(X, dtype=dtype),
        y=torch.as_tensor(y, dtype=dtype),
        task_names=tuple(map(str, assays)),
        row_names=tuple(map(str, smiles)),
        groups=torch.as_tensor(np.unique(identity, return_inverse=True)[1]),
    )


def _is_letter_pair(pair: str) -> bool:
    return len(pair) == len(set(pair) & set(ascii_lowercase)) == 2


def _load_mulan(
    name: str, n_tasks: int, folder: Folder, subset: Subset, dtype: torch.dtype
) -> TaskData:
    if subset not in ("all", "train", "test"):
        raise ValueError(f"subset is {subset!r}. Choose 'all', 'train' or 'test'.")
    parts = ("train", "test") if subset == "all" else (subset,)
    files = [read_arff(f"{name}-{part}.arff", folder) for part in parts]
    return _from_table(files[0][0], np.concatenate([table for _, table in files]), n_tasks, dtype)


def _from_table(
    columns: tuple[str, ...], table: np.ndarray, n_tasks: int, dtype: torch.dtype
) -> TaskData:
    """Shared rows, from a table whose last columns are the tasks."""
    values = torch.tensor(table, dtype=dtype)
    return TaskData(
        X=values[:, :-n_tasks].contiguous(),
        y=values[:, -n_tasks:].contiguous(),
        task_names=columns[-n_tasks:],
        feature_names=columns[:-n_tasks],
    )


def _numbered(kind: str, count: int) -> tuple[str, ...]:
    return tuple(f"{kind}_{number}" for number in range(1, count + 1))
