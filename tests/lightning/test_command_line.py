"""python -m torchmtl.lightning, with users' own files."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from jsonargparse import ArgumentParser

import torchmtl as mtl
from tests.lightning.runs import rows
from tests.nn.test_onnx import run as run_onnx
from torchmtl.lightning import MultiTaskModule, TensorDataModule
from torchmtl.lightning.__main__ import main

CONFIG = """\
# Größen
seed_everything: 0
data:
  class_path: FileDataModule
  init_args: {path: rows.npz, y: {größe: size}, test: is_test}
model:
  head: {class_path: torchmtl.MultiTaskLinear, init_args: {in_features: 3, tasks: {größe: 1}}}
trainer:
  max_epochs: 1
  accelerator: cpu
  logger: false
  enable_progress_bar: false
  enable_model_summary: false
  callbacks: [{class_path: torchmtl.lightning.ExactRefit}]
"""


class OwnData(TensorDataModule):
    def __init__(self, slope: float):
        x = rows()[0][:, :3]
        super().__init__((x, {"größe": slope * x[:, 0]}))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["torchmtl"])
    x, is_test = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) < 8
    np.savez("rows.npz", X=x, size=x @ [1, 0, -2] + 100 * is_test, is_test=is_test)
    return tmp_path


def printed(config, encoding, capsys):
    Path("run.yaml").write_text(config, encoding)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", "run.yaml", "--print_config"])
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.slow
def test_a_utf16_config_trains_on_a_file_without_its_test_rows(folder):
    (folder / "run.yaml").write_text(CONFIG, "utf-16", newline="\r\n")
    cli = main(["fit", "--config", "run.yaml"])
    assert "val/nmse/größe" in cli.trainer.callback_metrics
    path = cli.trainer.checkpoint_callback.best_model_path
    weight = MultiTaskModule.load_from_checkpoint(path, weights_only=True).head.weight
    torch.testing.assert_close(weight, torch.tensor([[1.0, 0, -2]]), rtol=0, atol=1e-3)


def test_any_data_module_by_its_class_path(folder):
    (folder / "run.yaml").write_text(CONFIG, "utf-8")
    cli = main(["fit", "-c", "run.yaml", f"--data={__name__}.OwnData", "--data.slope=3"])
    assert cli.model.head.weight[0].tolist() == pytest.approx([3, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
@pytest.mark.sampled
def test_every_unicode_encoding_is_read(folder, capsys, encoding):
    assert printed(CONFIG, encoding, capsys)["data"]["init_args"]["y"] == {"größe": "size"}


def test_a_code_page_is_refused_in_one_line_unless_only_comments_need_it(
    folder, capsys, monkeypatch
):
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: "utf-8")
    assert printed(CONFIG.replace("größe", "size"), "cp1252", capsys)["seed_everything"] == 0
    (folder / "run.yaml").write_text(CONFIG, "cp1252")
    with pytest.raises(SystemExit, match=r"^error: run.yaml: line 5 .*cp1252.*UTF-8\.$"):
        main(["fit", "--config", "run.yaml"])


WEIGHTED = """\
data: {class_path: FileDataModule, init_args: {path: texts.pt, x: [input_ids, attention_mask]}}
model:
  backbone: {class_path: torchmtl.Pooled.from_pretrained, init_args: {name: encoder, pooling: cls}}
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args:
      in_features: 16
      tasks: {a: 1, b: 1, c: 2}
      regularizer:
        class_path: torchmtl.Sum
        init_args:
          terms:
            - {class_path: torchmtl.NonNegative}
            - {class_path: torchmtl.Fused, init_args: {strength: 0.01}}
            - {class_path: TaskGroups, init_args: {strength: 0.01, groups: [[0, 1], [2, 3]]}}
  loss:
    a: {class_path: torchmtl.losses.Logistic, init_args: {pos_weight: 2}}
    b: logistic
    c:
      class_path: torchmtl.losses.CrossEntropy
      init_args: {class_weight: [1, 2], label_smoothing: 0.1}
  task_weight: {a: 1, b: 2, c: 0.5}
  ignore_index: -100
  head_lr: 1e-2
  init_bias: true
trainer: {max_epochs: 1, accelerator: cpu, logger: false, enable_progress_bar: false}
"""


@pytest.mark.slow
def test_an_encoder_with_weights_and_penalties_loads_from_its_path_alone(folder):
    from tests.lightning.test_encoders import encoder, texts

    encoder().save_pretrained("encoder")
    data = texts()
    torch.save(data | {"y": data["labels"]}, "texts.pt")
    (folder / "run.yaml").write_text(WEIGHTED)
    cli = main(["fit", "--config", "run.yaml"])
    loaded = MultiTaskModule.load_from_checkpoint(cli.trainer.checkpoint_callback.best_model_path)
    groups = mtl.TaskGroups(0.01, [[0, 1], [2, 3]])
    assert loaded.head.regularizer == mtl.NonNegative() + mtl.Fused(0.01) + groups
    assert loaded.criterion.loss["a"] == mtl.losses.Logistic(pos_weight=2)
    assert loaded.criterion.loss["c"].class_weight == (1, 2)
    assert loaded.criterion.task_weight == {"a": 1, "b": 2, "c": 0.5}
    assert loaded.backbone.pooling == "cls"
    torch.testing.assert_close(loaded.state_dict(), cli.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("MCP", {"strength": 0.1, "gamma": 3}),
        ("SCAD", {"strength": 0.1, "gamma": 3.7}),
        ("ClusteredTasks", {"alpha": 0.1, "beta": 0.2, "n_clusters": 2}),
        ("MaxRank", {"r": 2}),
    ],
)
def test_a_regularizer_is_read_from_yaml(name, arguments):
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--regularizer", type=mtl.Regularizer)
    config = parser.parse_string(f"regularizer: {{class_path: {name}, init_args: {arguments}}}")
    assert parser.instantiate_classes(config).regularizer == getattr(mtl, name)(**arguments)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  max_epochs", "\tmax_epochs", r"character '\\t' .* in line 9"),
        ("is_test}", "is_test", "flow mapping in line 5"),
        (CONFIG, "", "no entries"),
        ("logger", "loger", "trainer.loger"),
        ("in_features: 3", "in_features: -3", "in_features is -3"),
        ("rows.npz", "gone.npz", "gone.npz"),
    ],
    ids=["tab", "brace", "empty", "key", "value", "data"],
)
@pytest.mark.sampled
def test_an_error_in_a_config_names_the_file_and_the_cause(folder, capsys, old, new, cause):
    (folder / "run.yaml").write_text(CONFIG.replace(old, new), "utf-8")
    with pytest.raises(SystemExit) as stop:
        main(["fit", "--config", "run.yaml"])
    assert re.search(f"(?s)error: run.yaml: .*{cause}", capsys.readouterr().err + str(stop.value))


EVERYTHING = """\
data: {class_path: FileDataModule, init_args: {path: maps.pt, y: [kind, depth], batch_size: 8}}
model:
  backbone:
    - {class_path: torch.nn.Conv2d, init_args: {in_channels: 3, out_channels: 6, kernel_size: 1}}
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args: {in_features: 6, tasks: {kind: 2, depth: 1}, dim: 1, regularizer: %s}
  loss: {kind: cross_entropy, depth: squared}
  ignore_index: {kind: 255}
  balance: uncertainty
trainer:
  max_epochs: 2
  accelerator: cpu
  logger: false
  enable_progress_bar: false
  callbacks:
    - class_path: torchmtl.lightning.ExactRefit
      init_args:
        during_training: true
        validation: true
        layers: {backbone.0: {class_path: torchmtl.MaxFeatures, init_args: {k: 2}}}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("MaxFeatures", {"k": 3, "per_output": 2, "keep": [0]}),
        ("Ridge", {"strength": [0.1] * 6, "center": [[1.0] * 6] * 3}),
        ("LearnedSharing", {}),
    ],
)
def test_a_config_takes_maps_balance_budgets_and_sharing(folder, name, arguments):
    x = torch.randn(20, 3, 4, 4)
    kind = (x[:, 0] + torch.randn(20, 4, 4) > 0).long().masked_fill(x[:, 1] > 1, 255)
    torch.save({"x": x, "kind": kind, "depth": x[:, 2] + torch.randn(20, 4, 4)}, "maps.pt")
    regularizer = {"class_path": f"torchmtl.{name}", "init_args": arguments}
    (folder / "run.yaml").write_text(EVERYTHING % regularizer)
    cli = main(["fit", "--config", "run.yaml"])
    path = cli.trainer.checkpoint_callback.best_model_path
    for options in {}, {"weights_only": True}:
        loaded = MultiTaskModule.load_from_checkpoint(path, **options)
        assert loaded.head.regularizer == getattr(mtl, name)(**arguments)
        assert repr(loaded.criterion) == repr(cli.model.criterion)
    small = mtl.narrow(torch.nn.Sequential(loaded.backbone, loaded.head), inputs=[0, 2])
    torch.testing.assert_close(small(x[:, [0, 2]]), cli.model(x))
    mtl.export_onnx(small, x[:2, [0, 2]], "model.onnx")
    torch.testing.assert_close(run_onnx("model.onnx", input=x[:, [0, 2]]), cli.model(x))


@pytest.mark.slow
def test_a_key_that_a_config_repeats_is_reported(folder, capsys):
    with pytest.warns(UserWarning, match=r"run.yaml: 'max_epochs' in line 15 replaces"):
        printed(CONFIG + "  max_epochs: 0\n", "utf-8", capsys)
    in_a_list = CONFIG.replace("ExactRefit}", "ExactRefit, init_args: {tol: 0.1, tol: 0.2}}")
    with pytest.warns(UserWarning, match=r"run.yaml: 'tol' in line 14 replaces"):
        printed(in_a_list, "utf-8", capsys)
