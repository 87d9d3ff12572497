"""Solves for pixels, tokens beside sentences, a loader for each task, and stock classifiers."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchmtl as mtl
from tests.accelerator import Accelerator

RIDGE = mtl.Ridge(0.05)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_rows(head, rows, x, y, loss="squared"):
    """Under a ridge the tasks are independent, so each one's rows are those of its own solve."""
    expected = mtl.solve(x, y, RIDGE, loss=loss, tol=1e-9)
    assert_close(head.weight[rows].detach(), expected.weight, atol=5e-3, rtol=0)


def test_channels_first_maps_are_read_along_their_channels():
    x, tasks = torch.randn(6, 4, 5, 4).double(), {"kind": 3, "flow": 2}
    y = {"kind": x[:, :3].argmax(1), "flow": x[:, 2:] * 2}
    head = mtl.MultiTaskLinear(4, tasks, regularizer=RIDGE, dim=1).double()
    mtl.refit(head, [(x, y)], loss={"kind": "cross_entropy", "flow": "squared"})
    pixels = x.movedim(1, -1).flatten(0, 2)
    assert_rows(head, slice(3), pixels, y["kind"].flatten(), "cross_entropy")
    assert_rows(head, slice(3, 5), pixels, pixels[:, 2:] * 2)


def test_a_sample_of_pixels_is_bounded_labelled_and_from_all_images():
    # Feature i marks image i, and its label is 1. So under "sum" its weight is n_i / (n_i + 1).
    x = torch.eye(20).double()[:, :, None, None].expand(20, 20, 16, 16)
    y = torch.ones(20, 16, 16).double()
    y[:, 4:] = 255
    head = mtl.MultiTaskLinear(20, 1, bias=False, regularizer=mtl.Ridge(1.0), dim=1).double()
    loader = DataLoader(TensorDataset(x, y), 2)
    mtl.refit(
        head, loader, loss="squared", reduction="sum", ignore_index=255, max_rows=400, tol=1e-12
    )
    counts = (head.weight / (1 - head.weight)).detach().round()
    assert counts.sum() == 400
    assert 10 <= counts.min() <= counts.max() <= 30


def test_a_byte_is_never_taken_for_a_negative_ignore_index():
    x, y = torch.randn(2, 4, 3, 3).double(), torch.full((2, 3, 3), 256 - 100, dtype=torch.uint8)
    head = mtl.MultiTaskLinear(4, 1, dim=1).double()
    with pytest.warns(mtl.DataWarning):
        mtl.refit(head, [(x, y)], loss="squared", ignore_index=-100)
    assert head.bias.item() == pytest.approx(156)


class Tagger(nn.Module):
    def __init__(self, regularizer):
        super().__init__()
        self.head = mtl.MultiTaskLinear(6, {"tag": 3, "topic": 2}, regularizer=regularizer).double()

    def forward(self, x):
        return self.head({"tag": x, "topic": x[:, 0]})


def sentences(n, length):
    x = torch.randn(n, length, 6).double()
    tags = x[..., :3].argmax(2)
    tags[::2, -1] = -100
    return x, {"tag": tags, "topic": x[:, 0, 4:] * 2}


TAGGING = {"loss": {"tag": "cross_entropy", "topic": "squared"}, "ignore_index": {"tag": -100}}


@pytest.mark.parametrize("entry", ["refit", "fit"])
def test_tokens_and_sentences_are_solved_for_together(entry):
    model, (x, y) = Tagger(RIDGE), sentences(30, 4)
    if entry == "refit":
        batches = [
            (x[rows], {name: y[name][rows] for name in y}) for rows in (slice(9), slice(9, 30))
        ]
        mtl.refit(model, batches, **TAGGING)
    else:
        model.head.fit({"tag": x, "topic": x[:, 0]}, y, **TAGGING)
    real = y["tag"] != -100
    assert_rows(model.head, slice(3), x[real], y["tag"][real], "cross_entropy")
    assert_rows(model.head, slice(3, 5), x[:, 0], y["topic"])


def test_tokens_and_sentences_share_one_budget():
    model, batches = Tagger(mtl.MaxFeatures(5)), [sentences(40, 4), sentences(40, 30)]
    fit = mtl.RefitSchedule(model, batches, steps=5, **TAGGING).finish()
    assert fit.selected_features == (0, 1, 2, 4, 5)


def test_a_sample_of_tokens_keeps_their_share_of_a_mean_over_all_labels():
    batches, weights = [sentences(100, 40)], []
    for max_rows in None, 400:
        model = Tagger(RIDGE)
        weights.append(
            mtl.refit(model, batches, reduction="mean", max_rows=max_rows, **TAGGING).weight
        )
    assert_close(weights[1][3:], weights[0][3:], atol=1e-2, rtol=0)


@pytest.mark.parametrize("form", ["keys", "positions", "dicts"])
def test_each_task_may_have_a_data_set_of_its_own(form):
    a, b = torch.randn(40, 4).double(), torch.randn(25, 4).double()
    ya, yb = a[:, 0] + 1, (b[:, 1] > 0).long()
    tasks, keys = (2, (0, 1)) if form == "positions" else ({"a": 1, "b": 1}, "ab")
    loaders = {keys[1]: DataLoader(TensorDataset(b, yb), 10), keys[0]: [(a, ya)]}
    head = mtl.MultiTaskLinear(4, tasks, regularizer=RIDGE).double()
    batches = [(b, {"b": yb}), (a, {"a": ya})] if form == "dicts" else loaders
    mtl.RefitSchedule(head, batches, loss=["squared", "logistic"], steps=5).finish()
    assert_rows(head, [0], a, ya)
    assert_rows(head, [1], b, yb, "logistic")


def test_a_sample_has_rows_of_every_loader_and_an_unknown_task_is_an_error():
    x = torch.randn(400, 4).double()
    head = mtl.MultiTaskLinear(4, {"a": 1, "b": 1}, regularizer=RIDGE).double()
    loaders = {
        "a": list(zip(x.split(10), x[:, 0].split(10), strict=True)),
        "b": [(x[:9], x[:9, 1])],
    }
    mtl.refit(head, loaders, loss="squared", max_rows=40)
    assert_rows(head, [1], x[:9], x[:9, 1])
    with pytest.raises(ValueError, match="y has the keys 'c'"):
        mtl.refit(head, [(x, {"c": x[:, 0]})], loss="squared")


@pytest.mark.slow
@pytest.mark.parametrize("limit", [mtl.MaxFeatures(3, 2), mtl.MaxFeatures(3) + mtl.MaxRank(1)])
def test_a_schedule_on_a_device_ends_as_on_the_host(limit):
    x = torch.randn(4, 5, 3, 3).double()

    def finished(device):
        torch.manual_seed(0)
        head = mtl.MultiTaskLinear(6, 2, regularizer=limit, dim=1)
        model = nn.Sequential(nn.Conv2d(5, 6, 1), head).double().to(device)
        batches, layers = [(x, x[:, :2])], {"0": mtl.MaxFeatures(4)}
        options = {"loss": "squared", "steps": 1, "validation": batches, "layers": layers}
        return mtl.RefitSchedule(model, batches, **options).finish().weight.cpu()

    with Accelerator() as gpu:
        found = finished(gpu.device)
    assert_close(found, finished("cpu"), atol=1e-3, rtol=1e-3)


def test_class_probabilities_are_labels():
    x = torch.randn(60, 4).double()
    head, y = mtl.MultiTaskLinear(4, 3, dtype=x.dtype), x[:, :3].softmax(1)
    mtl.refit(
        head, list(zip(x.split(20), y.split(20), strict=True)), loss="cross_entropy", tol=1e-10
    )
    assert_close(head(x).softmax(1).detach(), y, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_decoder_under_lora_is_solved_for_its_last_real_token():
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    tokens = {"vocab_size": 20, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = transformers.GPT2Config(n_embd=8, n_layer=1, n_head=2, num_labels=3, **tokens)
    base = transformers.GPT2ForSequenceClassification(config)
    head = base.score = mtl.MultiTaskLinear(8, 3, bias=False, regularizer=RIDGE)
    nn.init.zeros_(head.weight)  # All tokens then have the same scores.
    model = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", fan_in_fan_out=True))
    ids, lengths = torch.randint(1, 20, (40, 3)), torch.randint(1, 4, (40,))
    ids[torch.arange(3) >= lengths[:, None]] = 0
    y = torch.randn(40, 3)  # As many outputs as tokens: the shapes alone would mislead.
    last = base.eval().transformer(ids).last_hidden_state[torch.arange(40), lengths - 1].detach()
    expected = mtl.solve(last, y, RIDGE, bias=False).predict(last)
    for given in None, head:
        mtl.refit(model, [{"input_ids": ids, "labels": y}], loss="squared", head=given)
        assert_close(model.eval()(input_ids=ids).logits.detach(), expected, atol=1e-2, rtol=0)
    assert not head.weight.any()
