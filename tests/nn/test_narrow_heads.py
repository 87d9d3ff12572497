"""`narrow` replaces each head by plain modules, and checks them against it."""

from dataclasses import make_dataclass

import numpy as np
import pytest
import torch
from torch import nn

import torchmtl as mtl
from tests.nn.sparse_models import assert_plain_and_equal, count, scrambled, sparse_head


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.heads = (
            nn.Linear(5, 8),
            nn.ModuleList([sparse_head(), sparse_head(2, [0])]),
        )

    def forward(self, x):
        return [head(self.layer(x)) for head in self.heads]


def test_any_model_gets_small_heads():
    model, x = TwoHeads(), torch.randn(4, 5)
    small = mtl.narrow(model)
    assert [head.linear.in_features for head in small.heads] == [3, 1]
    torch.testing.assert_close(small(x), model(x))


@pytest.mark.parametrize("tasks", [12, {"a": 5, "b": 7}], ids=["counted", "named"])
@pytest.mark.parametrize("norm", [nn.Identity(), nn.LayerNorm(8)], ids=["dropping", "selecting"])
def test_a_low_rank_head_becomes_two_thin_layers(tasks, norm):
    head, x = mtl.MultiTaskLinear(8, tasks, regularizer=mtl.MaxRank(2)), torch.randn(4, 5)
    head.weight.data = torch.randn(12, 2) @ torch.randn(2, 8) * (torch.arange(8) > 1)
    model = nn.Sequential(nn.Linear(5, 8), norm, head)
    assert count(mtl.narrow(model)[-1]) == 2 * (6 + 12) + 12
    assert count(mtl.narrow(model, factor=False)[-1]) == 6 * 12 + 12
    head.regularizer = mtl.Trace(0.1)
    assert count(mtl.narrow(model)[-1]) == 6 * 12 + 12
    small = mtl.narrow(model, factor=True)
    assert count(small[-1]) == 2 * (6 + 12) + 12
    assert_plain_and_equal(small, model, x)


def test_a_head_of_full_rank_stays_one_layer():
    assert type(mtl.narrow(mtl.MultiTaskLinear(8, 3), factor=True)) is nn.Linear


@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
def test_named_tasks_can_be_scripted_once_narrow():
    model, x = nn.Sequential(nn.LayerNorm(8), sparse_head({"a": 2, "b": 1})), torch.randn(4, 8)
    torch.testing.assert_close(torch.jit.script(mtl.narrow(model))(x), model(x))


class Cosine(mtl.MultiTaskLinear):
    def forward(self, x):
        return super().forward(nn.functional.normalize(x, dim=-1)) / 0.07


class FirstToken(mtl.MultiTaskLinear):
    def forward(self, x):
        return super().forward(x[:, 0] if x.ndim == 3 else x)


def patched(head):
    head.forward = lambda x: 2 * x[..., :3]


CHANGES = {
    "subclass": lambda head: setattr(head, "__class__", Cosine),
    "pooling subclass": lambda head: setattr(head, "__class__", FirstToken),
    "clamping hook": lambda head: head.register_forward_hook(lambda _, x, z: z.clamp(-30, 30)),
    "pre-hook": lambda head: head.register_forward_pre_hook(lambda _, x: x[0] - x[0].mean()),
    "wrapping hook": lambda head: head.register_forward_hook(lambda _, x, z: {"logits": z}),
    "patched forward": patched,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_head_that_does_more_than_a_linear_layer_stays_whole(change):
    model, x = nn.Sequential(nn.Linear(5, 8), sparse_head()), 100 * torch.randn(4, 2, 5)
    change(model[1])
    with pytest.warns(UserWarning, match="change its scores"):
        small = mtl.narrow(model)
    torch.testing.assert_close(small(x), model(x))


@pytest.mark.filterwarnings("error")
def test_a_hook_that_only_watches_the_head_is_left_out_with_a_word():
    model, x = nn.Sequential(nn.Linear(5, 8), sparse_head()), torch.randn(4, 5)
    model[1].register_forward_hook(lambda *_: None)
    with pytest.warns(UserWarning, match="leaves them out"):
        assert mtl.narrow(model)[0].out_features == 3
    assert_plain_and_equal(mtl.narrow(model, example=x), model, x)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("large", ["task", "feature"])
def test_factors_keep_tasks_and_features_in_any_units(large, dtype):
    head, x = mtl.MultiTaskLinear(64, 20, False, mtl.MaxRank(4)), torch.randn(200, 64)
    weight = torch.randn(20, 3) @ torch.randn(3, 64) / 14
    if large == "task":
        weight[0] = 100 * torch.randn(64)
    else:
        weight[:, 0], x[:, 0] = torch.randn(20) / 1000, 1000 * x[:, 0]
    head.weight.data = weight
    small = mtl.narrow(head.to(dtype))
    assert small[0].out_features == 4
    found, wanted = small.double()(x.double()), head.double()(x.double())
    assert ((found - wanted).norm(dim=0) < 3 * torch.finfo(dtype).eps * wanted.norm(dim=0)).all()


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.head = nn.Linear(5, 8), sparse_head({"tag": 3, "topic": 2})

    def forward(self, x):
        return self.head({"tag": self.layer(x), "topic": self.layer(x).mean(1)})


def test_a_head_with_an_input_for_each_task():
    model, x = Tagger(), torch.randn(2, 6, 5)
    small = mtl.narrow(model, example=x)
    assert small.head.linear.in_features == 3
    torch.testing.assert_close(small(x), model(x))
    inputs = {"tag": torch.randn(2, 6, 8), "topic": torch.randn(2, 8)}
    assert_plain_and_equal(mtl.narrow(model).head, model.head, inputs)


def test_an_example_shows_what_the_layers_do_not():
    # The norm is over the 8 tokens, and not over the 8 units.
    x = torch.randn(4, 8, 5)
    model = scrambled(nn.Linear(5, 8), nn.BatchNorm1d(8), sparse_head(), x=x)
    assert_plain_and_equal(mtl.narrow(model, example=x), model, x)

    class ByTask(TwoHeads):
        def forward(self, x):
            return self.heads[0](self.layer(x), task=1)

    with pytest.raises(ValueError, match=r"fails on the example.*task"):
        mtl.narrow(ByTask(), example=x)


def test_a_head_that_differs_only_in_eval_mode_is_kept():
    head, x = sparse_head(), torch.randn(4, 8)
    head.register_forward_hook(lambda head, _, z: z if head.training else z.sigmoid())
    with pytest.warns(UserWarning, match="change its scores") as caught:
        small = mtl.narrow(head)
    assert caught[0].filename == __file__
    torch.testing.assert_close(small.eval()(x), head.eval()(x))


def test_tasks_may_be_named_by_numpy():
    head = sparse_head({np.str_("kind"): 2, np.int64(7): 1})
    assert_plain_and_equal(mtl.narrow(head), head, torch.randn(4, 8))
    with pytest.raises(TypeError, match="strings or numbers as names"):
        mtl.narrow(sparse_head({int: 1}))


@pytest.mark.parametrize(
    ("output", "error", "message"),
    [
        (make_dataclass("Output", ["logits"]), ValueError, "other outputs .* 'logits'"),
        (lambda z: z.argmax(1), ValueError, "other outputs"),
        (torch.Tensor.tolist, TypeError, "list in which no tensor"),
    ],
)
def test_no_kind_of_output_passes_unchecked(output, error, message):
    class Signed(nn.Sequential):
        def forward(self, x):
            return output(self[0](x) * (1 if hasattr(self[0], "tasks") else -1))

    with pytest.raises(error, match=message):
        mtl.narrow(nn.Sequential(Signed(sparse_head())), example=torch.randn(8, 8))
