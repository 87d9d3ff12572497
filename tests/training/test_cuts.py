"""What a cut keeps, of a head and of another layer, against brute force and known answers."""

from itertools import combinations

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmtl as mtl


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def cut(x, y, limit):
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(x.shape[1], y.shape[1], regularizer=limit, dtype=x.dtype)
    return mtl.RefitSchedule(head, [(x, y)], loss="squared", steps=1).finish()


def test_the_features_are_the_best_of_all_subsets_whatever_their_scales():
    x = normal(400, 10) + normal(400, 1, seed=1)
    y = x @ normal(10, 4, seed=2)
    x, y = x - x.mean(0), (y - y.mean(0)) / y.std(0)

    def error(columns):
        return (x[:, columns] @ torch.linalg.lstsq(x[:, columns], y).solution - y).square().sum()

    best = min(combinations(range(10), 3), key=error)
    assert cut(x * torch.linspace(0.5, 3, 10), y, mtl.MaxFeatures(3)).selected_features == best


def test_of_two_copies_of_a_needed_feature_one_stays():
    x, weight = normal(400, 60), normal(60, 4, seed=1).sign() / 2
    x[:, 1], weight[:2] = x[:, 0], 0.7
    assert cut(x, x @ weight, mtl.MaxFeatures(40)).support[:2].sum() == 1


def test_each_output_keeps_its_own_features_beside_those_that_always_stay():
    x, weight = normal(300, 20), torch.zeros(3, 20).double()
    weight[[0, 0, 1, 1, 2, 2], [1, 2, 2, 3, 4, 5]] = 1
    fit = cut(x, x @ weight.T + 0.1 * normal(300, 3, seed=1), mtl.MaxFeatures(5, 2, keep=[9]))
    weight[:, 9] = 1
    assert_close(fit.weight != 0, weight != 0)


def test_a_very_wide_head_needs_no_matrix_of_features_by_features():
    x = normal(60, 50_000).float()
    x[:, :2] *= 30
    assert cut(x, x[:, :2] @ normal(2, 4).float(), mtl.MaxFeatures(2)).selected_features == (0, 1)


def trained(model, x, y, layers, steps=60):
    optimizer = torch.optim.Adam(model.double().parameters(), 0.03)
    schedule = mtl.RefitSchedule(
        model, [(x, y)], loss="squared", steps=steps, solves=3, layers=layers
    )
    for _ in range(steps + 1):
        optimizer.zero_grad()
        mtl.MultiTaskLoss()(model(x), y).backward()
        optimizer.step()
        schedule.step()
    return schedule


@pytest.mark.parametrize("keep", [(), (7,)])
def test_a_first_layer_keeps_the_inputs_that_the_tasks_need(keep):
    x = normal(300, 8) + 1
    x[:, 3] = x[:, 0]
    y = torch.stack([(x[:, 0] - 1).abs(), x[:, 5] - x[:, 0]], 1)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(inplace=True), mtl.MultiTaskLinear(32, 2))
    schedule = trained(model, x, y, {model[0]: mtl.MaxFeatures(2, keep=keep)})
    kept = schedule.selected_inputs[model[0]]
    assert kept in [(0, 5, *keep), (3, 5, *keep)]
    assert tuple(model[0].weight.any(0).nonzero()[:, 0].tolist()) == kept
    assert (model(x) - y).square().mean() < 0.05 * y.var(0).mean()


def test_a_convolution_keeps_the_channels_that_the_tasks_need():
    x = normal(12, 5, 6, 6)
    y = torch.stack([x[:, 1] + x[:, 1].roll(1, 1), x[:, 4].relu()], 1)
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(8, 2, dim=1)
    model = nn.Sequential(nn.Conv2d(5, 8, 3, padding=1), nn.ReLU(), head).double()
    optimizer, layers = torch.optim.Adam(model.parameters(), 0.03), {"0": mtl.MaxFeatures(2)}
    schedule = mtl.RefitSchedule(model, [(x, y)], loss="squared", steps=40, solves=2, layers=layers)
    for _ in range(40):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
        schedule.step()
    assert schedule.selected_inputs == {"0": (1, 4)}
    assert not model[0].weight[:, [0, 2, 3]].any()


def test_an_input_that_stays_takes_over_from_one_that_goes():
    x = normal(200, 3)
    x[:, 2] = 5 - 2 * x[:, 0]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), mtl.MultiTaskLinear(4, 3)).double()
    before, layers = model[0](x).detach(), {"0": mtl.MaxFeatures(2)}
    mtl.RefitSchedule(model, [(x, x)], loss="squared", steps=1, layers=layers).finish()
    assert model[0].weight.any(0).sum() == 2
    assert torch.dist(model[0](x), before) < 0.02 * (before - before.mean(0)).norm()
