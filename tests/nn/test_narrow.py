"""`narrow` drops the units that a network does not use, and keeps its outputs."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torchmtl as mtl
from tests.nn.sparse_models import (
    HEADS,
    KEPT,
    assert_plain_and_equal,
    count,
    scrambled,
    sparse_head,
)


def network(head):
    activation = nn.ReLU()
    backbone = nn.Sequential(nn.Linear(5, 7), activation, nn.Linear(7, 8), nn.BatchNorm1d(8))
    model = nn.Sequential(backbone, nn.PReLU(8), nn.Dropout(), activation, head)
    for parameter in model[:2].parameters():
        nn.init.normal_(parameter)
    model(torch.randn(20, 5))
    return model.eval()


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


def test_pruned_layers_are_taken_as_they_are_now():
    model, x = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), sparse_head()), torch.randn(4, 5)
    for layer in model[::2]:
        prune.random_unstructured(layer, "weight", 0.2)
        layer.weight_orig.data *= 2  # as a step does, after the last forward pass
    assert_plain_and_equal(mtl.narrow(model), model, x)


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


def test_the_example_checks_the_copy_that_has_lost_its_inputs():
    x = torch.randn(4, 8, 8)
    small = mtl.narrow(nn.Sequential(nn.Flatten(), sparse_head()), inputs=KEPT, example=x[:, :1])
    assert small[1].in_features == len(KEPT)
    # This norm runs along the tokens, of which there are as many as features.
    with pytest.raises(ValueError, match="fails on the example"):
        mtl.narrow(nn.Sequential(nn.BatchNorm1d(8), sparse_head()), inputs=KEPT, example=x)


def test_a_layer_that_works_in_place_leaves_the_example_alone():
    model = nn.Sequential(nn.LeakyReLU(0.3, inplace=True), nn.Linear(5, 8), sparse_head())
    example = (x := torch.randn(6, 5)).clone()
    assert mtl.narrow(model, example=example)[1].out_features == len(KEPT)
    assert example.equal(x)
