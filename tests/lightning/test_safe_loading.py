"""With weights_only=True, a checkpoint has nothing imported or called that it names."""

import sys

import lightning
import pytest
import torch
import yaml
from torch import nn

from torchmtl.lightning import MultiTaskModule, TensorDataModule
from torchmtl.lightning.__main__ import main

HEAD = {"class_path": "torchmtl.MultiTaskLinear", "init_args": {"in_features": 3, "tasks": 2}}
NAMED = {"class_path": "own_layers.make", "init_args": {"size": 7}}
CLI = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Writes a checkpoint of the command line, beside a module that has not been imported."""
    source = "import torch\ndef make(size: int) -> torch.nn.Module:\n    return torch.nn.Tanh()\n"
    (tmp_path / "own_layers.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)

    def save(entries=(), **arguments):
        checkpoint = {
            "state_dict": {"head.weight": torch.ones(2, 3), "head.bias": torch.zeros(2)},
            "hyper_parameters": CLI | {"head": HEAD, "backbone": None} | arguments,
            "pytorch-lightning_version": lightning.__version__,
        }
        torch.save(checkpoint | dict(entries), tmp_path / "run.ckpt")
        return tmp_path / "run.ckpt"

    yield save
    sys.modules.pop("own_layers", None)


@pytest.mark.parametrize(
    "arguments",
    [
        {"backbone": NAMED},
        {"backbone": [{"class_path": "torchmtl.Pooled", "dict_kwargs": {"encoder": NAMED}}]},
        {"backbone": {"class_path": "torchmtl.Pooled.from_pretrained", "init_args": {"name": "."}}},
        {"backbone": {"class_path": "torch.nn.init.zeros_"}},
        {"optimizer": "own_layers.make"},
        {"warmup": "own_layers.make"},
        {"loss": "own_layers.make"},
        {"metrics": {"mine": NAMED}},
    ],
    ids=str,
)
def test_a_foreign_name_is_refused_wherever_it_stands(saved, arguments):
    with pytest.raises(ValueError, match=r"does not import or call|which is unknown"):
        MultiTaskModule.load_from_checkpoint(saved(**arguments), weights_only=True)
    assert "own_layers" not in sys.modules


def test_former_keys_and_data_modules_have_nothing_imported_either(saved):
    own = {"head": {"format": 2, "value": HEAD["init_args"] | {"regularizer": None}}}
    entries = {"hyper_parameters": own | {"backbone": None}, "hparams": CLI | {"optimizer": NAMED}}
    with pytest.raises(TypeError, match="optimizer"):
        MultiTaskModule.load_from_checkpoint(saved(entries), None, None, None, True)
    entries = {"datamodule_hyper_parameters": CLI | {"train": {"x": NAMED}}}
    with pytest.raises(ValueError, match="does not import"):
        TensorDataModule.load_from_checkpoint(saved(entries), weights_only=True)
    assert "own_layers" not in sys.modules


def test_the_three_ways_to_load_a_backbone_of_ones_own(saved):
    path, load = saved(backbone=NAMED), MultiTaskModule.load_from_checkpoint
    with path.open("rb") as file:
        given = load(file, backbone=nn.Tanh(), weights_only=True)
    assert "own_layers" not in sys.modules
    trusted = load(path)
    with torch.serialization.safe_globals([sys.modules["own_layers"].make]):
        admitted = load(path, weights_only=True)
    for each in given, trusted, admitted:
        torch.testing.assert_close(each(torch.ones(3)), 3 * torch.ones(2).tanh())
    with pytest.raises(TypeError, match="instance"):
        given.load_from_checkpoint(path)


def test_torchs_own_classes_are_built_as_the_command_line_builds_them(saved):
    layer = {"in_features": 3, "out_features": 3, "dtype": "torch.float64"}
    path = saved(
        backbone=[{"class_path": "torch.nn.Linear", "init_args": layer}],
        optimizer={"class_path": "torch.optim.SGD", "init_args": {"lr": 0.5}},
        scheduler={"class_path": "torch.optim.lr_scheduler.StepLR", "init_args": {"step_size": 4}},
        metrics={"mae": {"class_path": "torchmetrics.MeanAbsoluteError"}},
    )
    with pytest.warns(UserWarning, match="not in the checkpoint"):
        ours = MultiTaskModule.load_from_checkpoint(path, strict=False, weights_only=True)
    made = ours.configure_optimizers()
    assert ours.backbone[0].weight.dtype == torch.float64
    assert made["optimizer"].param_groups[0]["lr"] == 0.5
    assert made["lr_scheduler"]["scheduler"].step_size == 4


@pytest.mark.slow
def test_the_command_line_then_takes_the_model_from_its_config(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["torchmtl"])
    monkeypatch.chdir(tmp_path)
    torch.save((torch.ones(9, 3), torch.ones(9, 2)), tmp_path / "rows.pt")
    data = {"class_path": "FileDataModule", "init_args": {"path": str(tmp_path / "rows.pt")}}
    config = {"data": data, "model": {"head": HEAD}, "trainer": {"logger": False}}
    (tmp_path / "run.yaml").write_text(yaml.dump(config))
    arguments = [f"--config={tmp_path / 'run.yaml'}", f"--ckpt_path={saved(backbone=NAMED)}"]
    with pytest.warns(UserWarning, match=r"'backbone'.* are the config's"):
        cli = main(["validate", *arguments, "--weights_only=true"])
    assert cli.trainer.callback_metrics["val/loss"] == 4
    assert "own_layers" not in sys.modules
