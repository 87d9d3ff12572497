"""`narrow` gives a smaller network of plain modules, with the same outputs."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torchmtl as mtl
from torchmtl.nn._layers import ELEMENTWISE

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
    for twin in (
        small,
        pickle.loads(pickle.dumps(small)),
        torch.export.export(small, (x,)).module(),
    ):
        torch.testing.assert_close(twin(x), model(x))
    for tensor in small.state_dict().values():
        tensor.zero_()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("kept", [KEPT, []])
def test_layers_can_be_given_one_by_one(kept):
    layer, head, x = nn.Linear(5, 8, bias=False), sparse_head(kept=kept), torch.randn(2, 6, 5)
    small_layer, small_head = mtl.narrow(layer, head)
    assert small_layer.out_features == small_head.in_features == len(kept)
    torch.testing.assert_close(small_head(small_layer(x).sin()), head(layer(x).sin()))


def test_every_listed_activation_is_elementwise():
    x = torch.randn(6, 5)
    for kind in ELEMENTWISE:
        activation = kind(0.1, 2.0) if kind is nn.Threshold else kind()
        model = nn.Sequential(nn.Linear(5, 8), activation, sparse_head()).eval()
        torch.testing.assert_close(mtl.narrow(model)(x), model(x))


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())


def assert_plain_and_equal(small, model, x):
    stored = pickle.dumps(small)
    assert b"torchmtl" not in stored
    for twin in (small, pickle.loads(stored)):
        torch.testing.assert_close(twin(x), model(x))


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
