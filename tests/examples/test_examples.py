"""The demo, the configs and the comparison of heads."""

import importlib
import sys
from pathlib import Path

import pytest
import torch

import torchmtl as mtl
from tests.real_data import load_or_skip
from torchmtl import datasets
from torchmtl.lightning import MultiTaskModule

ROOT = Path(__file__).parents[2]
REGULARIZERS = {
    "digits": mtl.MaxFeatures,
    "scene": mtl.Sum,
    "tox21": mtl.Sum,
    "school": mtl.Decomposed,
}


@pytest.fixture
def example(monkeypatch):
    """Imports a script as `python examples/NAME.py` would."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example"])
    return importlib.import_module


def test_the_demo_keeps_few_features_and_the_accuracy(example, capsys):
    example("demo").main()
    lines = capsys.readouterr().out.splitlines()[1:4]
    dense, sparse, refit = (line.replace("/256", "").split()[2:] for line in lines)
    assert int(dense[0]) == 256
    for kept, accuracy, *_ in sparse, refit:
        assert int(kept) <= 64
        assert float(accuracy) > float(dense[1]) - 0.02
    assert float(refit[3]) < 1e-3


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=[] if path.stem == "digits" else pytest.mark.real_data)
        for path in sorted((ROOT / "configs").glob("*.yaml"))
    ],
)
def test_a_config_trains_and_its_checkpoint_loads_from_the_path_alone(example, tmp_path, name):
    if name != "digits":
        load_or_skip(getattr(datasets, f"load_{name}"))
    brief = {"max_epochs": 1, "accelerator": "cpu", "default_root_dir": tmp_path}
    options = [f"--trainer.{key}={value}" for key, value in brief.items()]
    cli = example("train").main(["fit", f"--config={ROOT / 'configs' / name}.yaml", *options])
    assert cli.trainer.callback_metrics["val/loss"].isfinite()
    assert type(cli.model.head.regularizer) is REGULARIZERS[name]

    (path,) = tmp_path.rglob("*.ckpt")
    loaded = MultiTaskModule.load_from_checkpoint(path, weights_only=True)
    torch.testing.assert_close(loaded.state_dict(), cli.model.state_dict(), rtol=0, atol=0)
    assert loaded.head.regularizer == cli.model.head.regularizer


@pytest.mark.real_data
def test_on_scene_a_quarter_of_the_units_match_the_dense_network(example):
    load_or_skip(datasets.load_scene)
    heads, (rows, _, test) = example("compare_heads"), example("splits").scene(0)
    dense = heads.train(rows, heads.RECIPES["scene"], 0, "dense")
    sparse = heads.train(rows, heads.RECIPES["scene"], 0, "exact", 0.1)
    assert sparse[-1].support.sum() <= 64
    assert heads.auc(sparse, test) >= heads.auc(dense, test)
