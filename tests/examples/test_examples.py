"""The demo, the configs and the comparison of heads."""

import gzip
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


@pytest.mark.slow
def test_the_demos_small_network_is_as_good_as_the_dense_one(example, capsys):
    example("demo").main()
    dense, small = (line.split()[1:] for line in capsys.readouterr().out.splitlines()[1:])
    assert (dense[0], small[0]) == ("256", "24")
    for own, other in zip(small[2:], dense[2:], strict=True):
        assert float(own) >= float(other) - 0.01


@pytest.mark.slow
def test_the_minilm_example_trains_a_tiny_encoder_and_exports_it(example, tmp_path, monkeypatch):
    import onnxruntime
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "joy", "fear", "the"]
    tokenizer = BertTokenizer(vocab={word: place for place, word in enumerate(words)})
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    torch.manual_seed(0)
    for part in tokenizer, BertModel(BertConfig(vocab_size=8, num_hidden_layers=1, **sizes)):
        part.save_pretrained(tmp_path)
    rows = [
        f"{'the ' * (row % 2)}{word},{word},{split}"
        for row in range(24)
        for word in ("joy", "fear")
        for split in ("train", "test")
    ]
    table = "\n".join(["text,labels,split", *rows])
    (tmp_path / "goemotions.csv.gz").write_bytes(gzip.compress(table.encode()))
    monkeypatch.setenv("TORCHMTL_DATA", str(tmp_path))
    file = str(tmp_path / "model.onnx")
    sys.argv += [f"--encoder={tmp_path}", "--layers=1", "--features=3", f"--out={file}"]
    example("minilm").main()

    inputs = tokenizer(["the joy", "fear"], padding=True, return_token_type_ids=False)
    joy, fear = onnxruntime.InferenceSession(file).run(["joy", "fear"], dict(inputs))
    assert joy[0] > 0 > joy[1]
    assert fear[1] > 0 > fear[0]


@pytest.mark.slow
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
@pytest.mark.slow
def test_on_scene_a_quarter_of_the_units_match_the_dense_network(example):
    load_or_skip(datasets.load_scene)
    heads, (rows, _, test) = example("compare_heads"), example("splits").scene(0)
    dense = heads.train(rows, heads.RECIPES["scene"], 0, "dense")
    sparse = heads.train(rows, heads.RECIPES["scene"], 0, "exact", 0.1)
    assert sparse[-1].support.sum() <= 64
    assert heads.auc(sparse, test) >= heads.auc(dense, test)
