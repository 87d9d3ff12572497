"""The last solve's ridge follows the labels' noise, as early epochs or held-out rows show it."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmtl as mtl

N_ROWS, EPOCHS = 200, 20
LIMITS = pytest.mark.parametrize("limit", [mtl.MaxFeatures(4), mtl.MaxRank(2)], ids=repr)
criterion = mtl.MultiTaskLoss("logistic")


def run_but_for_the_last_step(limit, noise, n_inputs):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(10 * N_ROWS, n_inputs, generator=generator)
    x[:, :2] += x[:, :2].sign()
    y = (x[:, [0, 1, 0, 1]] + noise * torch.randn(len(x), 4, generator=generator) > 0).float()
    batches = list(zip(x[:N_ROWS].split(50), y[:N_ROWS].split(50), strict=True))
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(32, 4, regularizer=limit)
    model = nn.Sequential(nn.Linear(n_inputs, 32), nn.ReLU(), head)
    optimizer = mtl.ProximalOptimizer(torch.optim.Adam(model.parameters(), 0.02), model)
    options = {"loss": "logistic", "steps": EPOCHS * len(batches) + 1, "solves": 3}
    schedule = mtl.RefitSchedule(model, batches, **options)
    for inputs, labels in EPOCHS * batches:
        optimizer.zero_grad()
        criterion(model(inputs), labels).backward()
        optimizer.step()
        schedule.step()

    def finished(validation=False, **changes):
        """A resumed copy after its last solve, and its loss on new rows."""
        twin, held_out = copy.deepcopy(model), [(x[-N_ROWS:], y[-N_ROWS:])] if validation else None
        resumed = mtl.RefitSchedule(twin, batches, validation=held_out, **options)
        resumed.load_state_dict(schedule.state_dict() | changes)
        new = slice(N_ROWS, -N_ROWS)
        return resumed.finish(), float(criterion(twin(x[new]), y[new]).detach())

    return schedule, finished


@LIMITS
def test_noisy_labels_get_a_head_that_is_less_sure_and_better_on_new_rows(limit):
    schedule, finished = run_but_for_the_last_step(limit, noise=4, n_inputs=60)
    resumed, loss = finished()
    assert loss < 0.8 * finished(noise=0)[1]
    # Held-out rows find a ridge at least as good, even from a guess that is far off.
    assert finished(validation=True, noise=0)[1] < 1.01 * loss
    assert_close(schedule.finish().weight, resumed.weight, rtol=0, atol=0)


@LIMITS
def test_clean_labels_keep_the_wide_prior(limit):
    _, finished = run_but_for_the_last_step(limit, noise=0, n_inputs=4)
    assert_close(finished()[0].weight, finished(noise=0)[0].weight, rtol=0, atol=0)
