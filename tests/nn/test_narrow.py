"""`narrow` gives a smaller network of plain modules, with the same outputs."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torchmtl as mtl

KEPT = [1, 4, 6]


def sparse_head(tasks=3, kept=KEPT, **options):
    head = mtl.MultiTaskLinear(8, tasks, **options)
    for matrix in head.parts.values() or [head.weight]:
        matrix.data[:, [unit for unit in range(8) if unit not in kept]] = 0
    return head


def network(head):
    activation = nn.ReLU()
    backbone = nn.Sequential(nn.Linear(5, 7), activation, nn.Linear(7, 8), nn.BatchNorm1d(8))
    model = nn.Sequential(backbone, nn.PReLU(8), nn.Dropout(), activation, head)
    for parameter in model[:2].parameters():
        nn.init.normal_(parameter)
    model(torch.randn(20, 5))
    return model.eval()


HEADS = {
    "counted": {},
    "named": {"tasks": {"kind": 3, 'a "b"': 1}, "bias": False},
    "parts": {"regularizer": mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.1))},
    "empty": {"kept": []},
}


@pytest.mark.parametrize("options", HEADS.values(), ids=HEADS)
def test_the_narrow_network_is_plain_and_equal(options, device):
    model, x = network(sparse_head(**options)).to(device), torch.randn(6, 5, device=device)
    before = copy.deepcopy(model.state_dict())
    small = mtl.narrow(model)
    assert small[0][2].weight.shape == (len(options.get("kept", KEPT)) or 1, 7)
    assert all(type(module).__module__.startswith("torch.") for module in small.modules())
    assert not any(module.training for module in small.modules())
    assert b"torchmtl" not in pickle.dumps(small)
    for form in (
        small,
        pickle.loads(pickle.dumps(small)),
        torch.export.export(small, (x,)).module(),
    ):
        torch.testing.assert_close(form(x), model(x))
    for tensor in small.state_dict().values():
        tensor.zero_()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("kept", [KEPT, []])
def test_layers_can_be_given_one_by_one(kept):
    layer, head, x = nn.Linear(5, 8, bias=False), sparse_head(kept=kept), torch.randn(2, 6, 5)
    small_layer, small_head = mtl.narrow(layer, head)
    assert small_layer.out_features == small_head.in_features == len(kept)
    torch.testing.assert_close(small_head(small_layer(x).sin()), head(layer(x).sin()))


def test_units_pass_through_every_elementwise_activation_and_no_other():
    x, mixing = torch.randn(6, 5), {"LogSoftmax", "Softmax", "Softmin"}
    for name in set(nn.modules.activation.__all__) - {"GLU", "MultiheadAttention", "Softmax2d"}:
        arguments = (0.1, 2.0) if name == "Threshold" else (-1,) * (name in mixing)
        model = nn.Sequential(nn.Linear(5, 8), getattr(nn, name)(*arguments), sparse_head()).eval()
        small = mtl.narrow(model)
        assert small[0].out_features == (8 if name in mixing else 3), name
        torch.testing.assert_close(small(x), model(x))


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())


def assert_plain_and_equal(small, model, x):
    stored = pickle.dumps(small)
    assert b"torchmtl" not in stored
    for form in (small, pickle.loads(stored)):
        torch.testing.assert_close(form(x), model(x))


def scrambled(*layers, x):
    """A network in which every unit has numbers and running statistics of its own."""
    model = nn.Sequential(*layers)
    for parameter in model[:-1].parameters():
        nn.init.normal_(parameter, std=0.5)
    model(x)
    return model.eval()


@pytest.mark.parametrize("kept", [KEPT, []])
@pytest.mark.parametrize("norm", ["BatchNorm", "InstanceNorm"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_convolution_loses_its_channels(d, norm, kept, device):
    def layer(name, *arguments, **options):
        return getattr(nn, f"{name}{d}d")(*arguments, **options)

    x = torch.randn(4, 2, *[9] * d)
    model = scrambled(
        layer("Conv", 2, 8, 3, stride=2, padding=1, padding_mode="reflect"),
        *(layer(norm, 8, affine=True), nn.PReLU(8), layer("MaxPool", 2), layer("Dropout")),
        *(layer("AdaptiveAvgPool", 1), nn.Flatten(), nn.BatchNorm1d(8), sparse_head(kept=kept)),
        x=x,
    ).to(device)
    small = mtl.narrow(model)
    assert small[0].out_channels == small[-1].in_features == (len(kept) or 1)
    assert_plain_and_equal(small, model, x.to(device))


def test_a_flattened_map_keeps_the_channels_of_which_a_place_is_used():
    x, head = torch.randn(5, 3, 4), sparse_head(kept=[1, 4, 5])
    model = scrambled(nn.Conv1d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.BatchNorm1d(8), head, x=x)
    small = mtl.narrow(model)
    assert (small[0].out_channels, small[-1].linear.in_features) == (2, 3)
    assert_plain_and_equal(small, model, x)


def test_a_convolution_can_be_given_without_its_pooling():
    conv, head, x = nn.Conv2d(3, 8, 3), sparse_head(), torch.randn(2, 3, 5, 5)
    small_conv, small_head = mtl.narrow(conv, head)
    assert small_conv.out_channels == 3
    torch.testing.assert_close(small_head(small_conv(x).mean((2, 3))), head(conv(x).mean((2, 3))))


MIXING = {
    "nothing": lambda: [],
    "LayerNorm": lambda: [nn.Linear(8, 8), nn.LayerNorm(8)],
    "Softmax": lambda: [nn.Linear(8, 8), nn.Softmax(-1)],
    "GroupNorm": lambda: [nn.Conv1d(8, 8, 8), nn.GroupNorm(2, 8), nn.Flatten()],
    "grouped convolution": lambda: [nn.Conv1d(8, 8, 8, groups=2), nn.Flatten()],
    "a head on the places": lambda: [nn.Conv1d(8, 8, 1)],
    "pooling across channels": lambda: [nn.Conv1d(8, 8, 8), nn.MaxPool2d(3, 1, 1), nn.Flatten()],
}


@pytest.mark.parametrize("options", HEADS.values(), ids=HEADS)
@pytest.mark.parametrize("name", MIXING)
def test_where_units_must_stay_the_head_selects_its_columns(name, options):
    model, x = nn.Sequential(*MIXING[name](), sparse_head(**options)), torch.randn(2, 8, 8)
    small = mtl.narrow(model)
    assert count(small[:-1]) == count(model[:-1])
    assert small[-1].linear.in_features == len(options.get("kept", KEPT))
    assert_plain_and_equal(small, model, x)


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


def test_pruned_layers_are_taken_as_they_are_now():
    model, x = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), sparse_head()), torch.randn(4, 5)
    for layer in model[::2]:
        prune.random_unstructured(layer, "weight", 0.2)
        layer.weight_orig.data *= 2  # as a step does, after the last forward pass
    assert_plain_and_equal(mtl.narrow(model), model, x)


@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
def test_named_tasks_can_be_scripted_once_narrow():
    model, x = nn.Sequential(nn.LayerNorm(8), sparse_head({"a": 2, "b": 1})), torch.randn(4, 8)
    torch.testing.assert_close(torch.jit.script(mtl.narrow(model))(x), model(x))


def test_what_cannot_be_narrowed_is_refused(subtests):
    layer, head = nn.Linear(5, 8), sparse_head()
    for modules, message in [
        ((nn.Linear(5, 9), head), "9 units, but the head takes 8"),
        ((nn.Conv1d(5, 3, 1), head), "6 units, but the head takes 8"),
        ((head, layer), "last module is a Linear"),
        ((layer,), "last module is a Linear"),
    ]:
        with subtests.test(message), pytest.raises((TypeError, ValueError), match=message):
            mtl.narrow(*modules)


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


@pytest.mark.parametrize("place", ["0", "0.0", "0.1", ""])
def test_a_hook_before_the_head_stays_and_sees_all_its_units(place):
    model = nn.Sequential(nn.Sequential(nn.Linear(5, 8), nn.Tanh()), sparse_head())
    model.get_submodule(place).register_forward_hook(lambda _, x, z: z.softmax(-1))
    small, x = mtl.narrow(model), torch.randn(4, 5)
    assert small[0][0].out_features == (8 if place else 3)
    torch.testing.assert_close(small(x), model(x))


def test_layers_that_are_used_twice_or_tied_stay_so():
    block, x = nn.Sequential(nn.Linear(8, 8), nn.Tanh()), torch.randn(4, 8)
    other, slope = nn.Linear(8, 8), nn.Sequential(nn.PReLU(8))
    other.weight = block[0].weight
    for layers in [(block, block), (block, other), (slope, nn.Linear(8, 8), slope)]:
        model = nn.Sequential(*layers, sparse_head())
        small = mtl.narrow(model)
        assert count(small[:-1]) == count(model[:-1])
        assert_plain_and_equal(small, model, x)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("frozen", [0, 1, -1])
def test_what_was_frozen_stays_frozen_and_the_rest_trains(frozen, mode):
    model = network(sparse_head())
    model[frozen].requires_grad_(False)
    with mode():
        small = mtl.narrow(model)
    flags = [[p.requires_grad for p in each.parameters()] for each in (small, model)]
    assert flags[0] == flags[1]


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


DECODERS = {
    "transposed": lambda: [nn.ConvTranspose2d(2, 8, 3, 2, 1, output_padding=1), nn.BatchNorm2d(8)],
    "upsampled": lambda: [nn.Conv2d(2, 8, 1), nn.ReLU(), nn.Upsample(None, 2, "bilinear")],
}


@pytest.mark.parametrize("options", HEADS.values(), ids=HEADS)
@pytest.mark.parametrize("name", DECODERS)
def test_a_decoder_loses_the_channels_that_a_head_on_maps_does_not_use(name, options):
    x = torch.randn(3, 2, 4, 4)  # The maps are then as wide as they have channels.
    model = scrambled(*DECODERS[name](), sparse_head(dim=1, **options), x=x)
    small = mtl.narrow(model)
    assert small[0].out_channels == (len(options.get("kept", KEPT)) or 1)
    assert_plain_and_equal(small, model, x)
    model.insert(-1, nn.GroupNorm(2, 8))
    assert_plain_and_equal(mtl.narrow(model), model, x)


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


def test_inner_layers_lose_the_units_that_the_next_does_not_use():
    x = torch.randn(4, 2, 3)
    layers = nn.Conv1d(2, 4, 1), nn.ConvTranspose1d(4, 5, 1), nn.Flatten(), nn.Linear(15, 8)
    model = scrambled(*layers, sparse_head(), x=x)
    layers[1].weight.data[2], layers[3].weight.data[:, :7] = 0, 0
    small = mtl.narrow(model)
    assert (small[0].out_channels, small[1].out_channels, small[3].in_features) == (3, 3, 9)
    assert_plain_and_equal(small, model, x)


@pytest.mark.parametrize("inputs", [(3, 0), torch.tensor([True, False, False, True, True])])
@pytest.mark.parametrize("first", ["linear", "convolution", "head"])
def test_a_copy_takes_only_the_inputs_that_are_asked_for(first, inputs):
    x = torch.randn(6, 5, *[1] * (first == "convolution"))
    layers = {
        "linear": [nn.Linear(5, 8), sparse_head()],
        "convolution": [nn.Conv1d(5, 8, 1), nn.Flatten(), sparse_head()],
        "head": [mtl.MultiTaskLinear(5, 2)],
    }[first]
    model = scrambled(nn.BatchNorm1d(5), *layers, x=x)
    layers[0].weight.data[:, [1, 2, 4]] = 0
    small = mtl.narrow(model, inputs=inputs, example=x)
    torch.testing.assert_close(small(x[:, torch.as_tensor(inputs)]), model(x))
    for wrong, message in [([0], "leaves out .*3"), ([0, 3, 3], "once"), ([0, 3, 9], "among 5")]:
        with pytest.raises(ValueError, match=message):
            mtl.narrow(model, inputs=wrong)
    with pytest.raises(ValueError, match="keep the inputs apart"):
        mtl.narrow(nn.Sequential(nn.LayerNorm(5), model), inputs=inputs)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [mtl.MaxFeatures(3), mtl.MaxRank(1)], ids=repr)
def test_a_transformers_model_loads_again_with_its_classifier(regularizer, tmp_path):
    from transformers import BertConfig, BertForSequenceClassification as Bert

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    model = Bert(BertConfig(vocab_size=20, num_hidden_layers=1, num_labels=3, **sizes)).eval()
    model.classifier, ids = sparse_head(regularizer=regularizer), torch.randint(20, (4, 6))
    mtl.narrow(model, example={"input_ids": ids}).save_pretrained(tmp_path)
    torch.testing.assert_close(Bert.from_pretrained(tmp_path)(ids).logits, model(ids).logits)
    with pytest.warns(UserWarning, match="from_pretrained cannot load"):
        mtl.narrow(model, factor=True)


@pytest.mark.parametrize("options", [HEADS["named"], {"dim": 1}])
def test_any_model_that_saves_itself_keeps_its_state_dict(options):
    model, x = nn.Sequential(nn.LayerNorm(8), sparse_head(**options)), torch.randn(2, 8, 8)
    model.save_pretrained = None
    small = mtl.narrow(model)
    torch.testing.assert_close(small.state_dict(), model.state_dict())
    assert_plain_and_equal(small, model, x)


@pytest.mark.slow
def test_a_stock_segmentation_model_loads_again_with_its_classifier(tmp_path):
    from transformers import SegformerConfig, SegformerForSemanticSegmentation as Segformer

    sizes = {"hidden_sizes": [8] * 4, "num_attention_heads": [1] * 4, "depths": [1] * 4}
    model = Segformer(SegformerConfig(decoder_hidden_size=8, num_labels=3, **sizes)).eval()
    model.decode_head.classifier, x = sparse_head(dim=1), torch.randn(1, 3, 64, 64)
    mtl.narrow(model).save_pretrained(tmp_path)
    torch.testing.assert_close(Segformer.from_pretrained(tmp_path)(x).logits, model(x).logits)
