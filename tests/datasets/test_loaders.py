import gzip

import numpy as np
import pytest
import scipy.io
import torch

from tests.real_data import load_or_skip
from torchmtl import datasets

LOADERS = [getattr(datasets, name) for name in datasets.__all__ if name.startswith("load_")]


@pytest.mark.parametrize("load", LOADERS)
def test_an_absent_file_is_named_with_its_source(load, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"\.\w+ is not in the data folder .*published"):
        load(tmp_path)
    monkeypatch.delenv("TORCHMTL_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match=r"set TORCHMTL_DATA .*published"):
        load()


def test_school_is_read_from_the_named_folder_without_its_ones(tmp_path, monkeypatch):
    X, Y = np.empty((2, 1, 2), dtype=object)
    X[0] = np.uint8([[200, 1], [3, 1]]), np.uint8([[4, 1]])
    Y[0] = np.uint8([[7], [8]]), np.uint8([[9]])
    scipy.io.savemat(tmp_path / "school.mat", {"X": X, "Y": Y})
    monkeypatch.setenv("TORCHMTL_DATA", str(tmp_path))
    data = datasets.load_school(dtype=torch.float32)
    assert data.X.dtype == data.y.dtype == torch.float32
    assert data.X.tolist() == [[200], [3], [4]]
    assert (data.y.tolist(), data.task.tolist()) == ([7, 8, 9], [0, 0, 1])


def write_scene(path, row):
    labels = "".join(f"@attribute {name} {{0,1}}\n" for name in "abcdef")
    path.write_text(f"% a comment\n@relation r\n\n@attribute hue numeric\n{labels}\n@data\n{row}\n")


def test_scene_gives_the_published_subsets(tmp_path):
    write_scene(tmp_path / "scene-train.arff", "0.5,1,0,0,0,0,0")
    write_scene(tmp_path / "scene-test.arff", "0.25,0,0,0,0,0,1")
    data = datasets.load_scene(tmp_path)
    assert (data.X.tolist(), data.y.argmax(1).tolist()) == ([[0.5], [0.25]], [0, 5])
    assert (data.feature_names, data.task_names) == (("hue",), tuple("abcdef"))
    assert datasets.load_scene(tmp_path, subset="test").X.tolist() == [[0.25]]
    with pytest.raises(ValueError, match="subset is 'valid'"):
        datasets.load_scene(tmp_path, subset="valid")


@pytest.mark.parametrize("row", ["0.5,1", "<html>"])
def test_another_table_under_the_same_name_is_refused(tmp_path, row):
    write_scene(tmp_path / "scene-test.arff", row)
    with pytest.raises(ValueError, match=r"scene-test\.arff .* not the file expected"):
        datasets.load_scene(tmp_path, subset="test")


def test_an_absent_array_is_named(tmp_path):
    np.savez(tmp_path / "ocr_letters.npz", X=np.eye(2), y=np.arange(2))
    with pytest.raises(ValueError, match=r"lacks \['word_id'\]"):
        datasets.load_letters(tmp_path)


def test_tox21_keeps_missing_labels_and_joins_duplicates(tmp_path):
    text = "AR,ER,mol_id,smiles\n1,,m1,CC\n0,1,m2,CO\n,0,m3,CC\n"
    (tmp_path / "tox21.csv.gz").write_bytes(gzip.compress(text.encode()))
    data = datasets.load_tox21(tmp_path, fingerprints=False)
    assert data.y.nan_to_num(-1).tolist() == [[1, -1], [0, 1], [-1, 0]]
    assert (data.task_names, data.groups.tolist()) == (("AR", "ER"), [0, 1, 0])


def test_a_letter_serves_every_pair_that_names_it(tmp_path):
    letters = np.array([0, 6, 14, 25])
    np.savez(tmp_path / "ocr_letters.npz", X=letters[:, None], y=letters, word_id=[0, 0, 1, 1])
    data = datasets.load_letters(tmp_path, pairs=["ag", "oa"])
    assert data.X[:, 0].tolist() == [0, 6, 0, 14]
    assert (data.y.tolist(), data.task.tolist()) == ([0, 1, 1, 0], [0, 0, 1, 1])
    assert (data.task_names, data.groups.tolist()) == (("a/g", "o/a"), [0, 0, 0, 1])
    assert datasets.load_letters(tmp_path, pairs=None).y.tolist() == letters.tolist()


@pytest.mark.parametrize("pairs", ["ag", ["aa"], ["AG"], ["a/g"], []])
def test_bad_pairs_are_refused(pairs, tmp_path):
    with pytest.raises(ValueError, match="two different lower-case letters"):
        datasets.load_letters(tmp_path, pairs=pairs)


@pytest.mark.sampled
@pytest.mark.real_data
@pytest.mark.parametrize(
    ("load", "shape", "n_tasks"),
    [
        (datasets.load_school, (15362, 27), 139),
        (datasets.load_sarcos, (4449, 21), 7),
        (datasets.load_scene, (2407, 294), 6),
        (datasets.load_yeast, (2417, 103), 14),
        (datasets.load_tox21, (8006, 1024), 12),
        (datasets.load_yahoo_arts, (7484, 23146), 26),
        (datasets.load_letters, (45869, 128), 8),
    ],
)
def test_the_real_files_have_their_sizes(load, shape, n_tasks):
    data = load_or_skip(load)
    assert (data.X.shape, len(data.task_names)) == (shape, n_tasks)
    assert data.y.shape == (shape[:1] if data.task is not None else (shape[0], n_tasks))


@pytest.mark.real_data
def test_no_molecule_is_on_both_sides_of_a_split():
    data = load_or_skip(datasets.load_tox21)
    train, test = data.split(0.8)
    assert len(set(data.row_names)) < len(data.row_names)
    assert not set(train.row_names) & set(test.row_names)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("load", "shape", "fewest", "most"),
    [
        (datasets.load_toxcast, (8177, 1024, 617), 48, 7549),
        (datasets.load_adme, (3521, 1024, 6), 168, 3087),
        (datasets.load_computer_survey, (20, 13, 190), 20, 20),
    ],
)
def test_the_sets_with_few_labels_have_their_published_sizes(load, shape, fewest, most):
    data = load_or_skip(load, dtype=torch.float32)
    counts = (~data.y.isnan()).sum(0)
    assert (*data.X.shape, len(data.task_names)) == shape
    assert (counts.min(), counts.max()) == (fewest, most)
