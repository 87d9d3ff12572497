"""Pooling, on tiny models of the real transformers library."""

import json

import pytest
import torch
import transformers
from torch import nn

import torchmtl as mtl

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
IDS = torch.tensor([[3, 4, 5, 6], [7, 8, 0, 0]])


def bert(kind=transformers.BertModel):
    return kind(transformers.BertConfig(vocab_size=20, intermediate_size=8, **SIZES)).eval()


@pytest.mark.parametrize(
    ("pooling", "alone"),
    [
        ("mean", lambda output: output.last_hidden_state.mean(1)),
        ("max", lambda output: output.last_hidden_state.amax(1)),
        ("cls", lambda output: output.last_hidden_state[:, 0]),
        ("last", lambda output: output.last_hidden_state[:, -1]),
        ("pooler", lambda output: output.pooler_output),
    ],
)
def test_a_padded_row_pools_as_it_does_alone(pooling, alone):
    encoder = bert()
    pooled = mtl.Pooled(encoder, pooling)
    expected = torch.cat([alone(encoder(IDS[:1])), alone(encoder(IDS[1:, :2]))])
    inputs = {"input_ids": IDS, "attention_mask": (IDS > 0).long()}
    for found in pooled(**inputs), pooled(*inputs.values()), nn.Sequential(pooled)(inputs):
        torch.testing.assert_close(found, expected)
    pooled(**inputs).square().sum().backward()
    assert all(p.grad is not None for p in pooled.parameters() if p.requires_grad)


def test_padding_on_the_left():
    class Tokens(nn.Module):
        def forward(self, ids, attention_mask):
            return ids[..., None].float()

    ids = torch.tensor([[0, 0, 5, 6], [0, 0, 0, 0]])
    found = {
        p: mtl.Pooled(Tokens(), p)(ids, ids > 0)[:, 0].tolist() for p in ("cls", "last", "max")
    }
    assert found == {"cls": [5, 0], "last": [6, 0], "max": [6, 0]}


def test_a_saved_encoder_decoder_loads_by_its_folder(tmp_path):
    config = transformers.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=1)
    model = transformers.T5Model(config).eval()
    model.save_pretrained(tmp_path)
    found = mtl.Pooled.from_pretrained(str(tmp_path), normalize=True)(IDS)
    mean = model.encoder(IDS).last_hidden_state.mean(1)
    torch.testing.assert_close(found, mean / mean.norm(dim=1, keepdim=True))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="pooling is 'avg'"):
        mtl.Pooled(bert(), "avg")
    with pytest.raises(ValueError, match=r"\['logits'\].*AutoModel"):
        mtl.Pooled(bert(transformers.BertForSequenceClassification))(IDS)
    with pytest.raises(ValueError, match=r"shape \(2, 4\)"):
        mtl.Pooled(nn.Identity())(IDS)


@pytest.mark.parametrize("name", ["bert", "roberta", "gpt2"])
def test_padding_on_the_left_changes_no_feature(name):
    config = transformers.AutoConfig.for_model(name, vocab_size=20, intermediate_size=8, **SIZES)
    ways = ["mean", "cls", "last", "none"] + ["pooler"] * (name != "gpt2")
    pooled = mtl.Pooled(transformers.AutoModel.from_config(config).eval(), {w: w for w in ways})
    ids = torch.tensor([[1, 1, 4, 7, 2], [5, 6, 7, 8, 9]])
    padded = pooled(ids, ids > 1)
    for row, start in enumerate([2, 0]):
        found = {way: own[row] for way, own in padded.items()} | {
            "none": padded["none"][row, start:]
        }
        alone = {way: own[0] for way, own in pooled(ids[None, row, start:]).items()}
        torch.testing.assert_close(found, alone)


def declare(folder, config, *later):
    encoder = bert()
    encoder.save_pretrained(folder)
    (folder / "1").mkdir()
    (folder / "1" / "config.json").write_text(json.dumps(config))
    steps = enumerate(["Transformer", "Pooling", *later])
    listed = [{"path": str(i), "type": f"sentence_transformers.models.{kind}"} for i, kind in steps]
    (folder / "modules.json").write_text(json.dumps(listed))
    return encoder(IDS).last_hidden_state


@pytest.mark.parametrize(
    "config", [{"pooling_mode_cls_token": True, "include_prompt": True}, {"pooling_mode": "cls"}]
)
def test_a_declared_pooling_is_followed_or_warned_of(tmp_path, config):
    tokens, load = declare(tmp_path, config, "Normalize"), mtl.Pooled.from_pretrained
    torch.testing.assert_close(
        load(str(tmp_path), "auto")(IDS), nn.functional.normalize(tokens[:, 0])
    )
    torch.testing.assert_close(load(str(tmp_path), "max")(IDS), tokens.amax(1))
    with pytest.warns(UserWarning, match=r"\['cls', 'Normalize'\].*pooling='auto'"):
        load(str(tmp_path))


def test_a_step_that_cannot_be_followed_is_refused(tmp_path):
    declare(tmp_path, {"pooling_mode_mean_tokens": True}, "Dense")
    with pytest.raises(ValueError, match="'Dense'"):
        mtl.Pooled.from_pretrained(str(tmp_path), "auto")


@pytest.mark.parametrize(("given", "expected"), [(None, torch.float32), ("auto", torch.bfloat16)])
def test_the_dtype_of_a_half_precision_checkpoint(tmp_path, given, expected):
    bert().bfloat16().save_pretrained(tmp_path)
    assert mtl.Pooled.from_pretrained(str(tmp_path), dtype=given)(IDS).dtype is expected


@pytest.mark.slow
def test_tokens_and_sentences_are_exported_with_any_padding(tmp_path):
    import onnxruntime

    pooled = mtl.Pooled(bert(), {"tag": "none", "topic": "cls"})
    model = nn.Sequential(pooled, mtl.MultiTaskLinear(8, {"tag": 3, "topic": 2})).eval()
    model(example := {"input_ids": IDS, "attention_mask": (IDS > 0).long()})
    mtl.export_onnx(mtl.narrow(model), example, tmp_path / "model.onnx")
    ids = torch.tensor([[0, 0, 3, 4, 5], [6, 7, 8, 9, 0], [1, 2, 3, 4, 5]])
    inputs = {"input_ids": ids, "attention_mask": (ids > 0).long()}
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(["tag", "topic"], {name: own.numpy() for name, own in inputs.items()})
    torch.testing.assert_close(list(map(torch.tensor, found)), list(model(inputs).values()))
