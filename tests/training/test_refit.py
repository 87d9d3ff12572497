"""`refit` gives what `solve` gives on the head's inputs, and disturbs nothing."""

import copy
import random
from collections import UserDict

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import torchmtl as mtl
from tests.training.runs import N_ROWS, data, features, loader, network, optimizer_of

PENALTY = mtl.L21(0.05) + mtl.Ridge(0.05)
X, Y = data()


def assert_solves(model, y=Y, x=None, **options):
    expected = mtl.solve(features(model, X) if x is None else x, y, PENALTY, tol=1e-9, **options)
    assert_close(model[-1].weight.detach(), expected.weight, atol=2e-3, rtol=0)
    assert_close(model[-1].bias.detach(), expected.bias, atol=2e-3, rtol=0)


class Named(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = network(PENALTY)

    def forward(self, pixels, task=None):
        return self.layers[-1](self.layers[:-1](pixels), task=task)


def test_it_sees_every_row_and_leaves_modes_statistics_and_streams():
    model, generator = network(PENALTY), torch.Generator().manual_seed(1)
    model[2].eval()

    def noisy(rows):
        random.random(), np.random.rand(), torch.rand(1)
        return torch.utils.data.default_collate(rows)

    def streams():
        torch_states = torch.get_rng_state().tolist(), generator.get_state().tolist()
        return torch_states, random.getstate(), np.random.get_state()[1].tolist()

    options = {"shuffle": True, "drop_last": True, "generator": generator, "collate_fn": noisy}
    before, statistics = streams(), copy.deepcopy(model[1].state_dict())
    mtl.refit(model, DataLoader(TensorDataset(X, Y), 20, **options), loss="squared")
    assert streams() == before
    assert [layer.training for layer in model] == [True, True, False, True, True]
    assert_close(model[1].state_dict(), statistics, rtol=0, atol=0)
    assert_solves(model)


def test_a_devices_own_stream_is_seeded_for_the_pass_and_then_restored(monkeypatch):
    stream, draws, model = torch.Generator(), [], network(PENALTY)
    backend = {"get": lambda _: stream.get_state(), "set": lambda state, _: stream.set_state(state)}
    for name, function in backend.items():  # As torch.cuda has them.
        monkeypatch.setattr(torch.cpu, f"{name}_rng_state", function, raising=False)
    model.register_forward_pre_hook(lambda *_: draws.append(float(torch.rand(1, generator=stream))))
    for seed in 1, 2:
        before = stream.manual_seed(seed).get_state()
        mtl.refit(model, [(X, Y)], loss="squared")
        assert stream.get_state().equal(before)
    assert draws[0] == draws[1]


def test_keyword_inputs_and_a_reading_function():
    model = Named()
    mtl.refit(model, [{"pixels": X, "labels": Y}], loss="squared")
    assert_solves(model.layers)
    model = network(PENALTY)
    mtl.refit(model, [{"in": X, "out": Y}], loss="squared", read=lambda b: (b["in"], b["out"]))
    assert_solves(model)


def test_one_task_for_each_batch_and_weights_in_some():
    model, task = Named(), torch.arange(4).repeat_interleave(24)
    weights = torch.ones(N_ROWS, dtype=X.dtype).index_fill(0, torch.arange(10), 3)
    y = Y[torch.arange(N_ROWS), task]
    batches = [(X[task == t], y[task == t], t) for t in range(4)]
    batches[0] += (weights[:24],)
    mtl.refit(model, batches, loss="squared")
    assert_solves(model.layers, y, task=task, sample_weight=weights)


def test_a_task_for_each_row_in_one_batch_and_for_all_rows_in_the_next():
    model, task = Named(), (torch.arange(N_ROWS) // 16).clamp(max=3)
    y = Y[torch.arange(N_ROWS), task]
    mtl.refit(model, [(X[:48], y[:48], task[:48]), (X[48:], y[48:], 3)], loss="squared")
    assert_solves(model.layers, y, task=task)


@pytest.mark.parametrize(
    "batches",
    [
        [(X.to_sparse(), Y)],
        [(X[:40].to_sparse_csr(), Y[:40]), (X[40:].to_sparse_csc(), Y[40:])],
        list(zip(X, Y, strict=True)),
        [(x, y, None, 1.0) for x, y in zip(X, Y, strict=True)],
        [(x, Y[row, task], task) for row, x in enumerate(X) for task in torch.arange(4)],
        {task: list(zip(X, y, strict=True)) for task, y in enumerate(Y.T)},
        {0: [(X[:40], Y[:40])]}
        | {task: [(X[40:], Y[40:, task])] for task in (1, 2, 3)}
        | {"more": [(X[40:], Y[40:].where(torch.arange(4) == 0, torch.nan))]},
        {task: [(X, y.tolist())] for task, y in enumerate(Y.T)},
    ],
    ids=[
        "sparse rows",
        "compressed rows",
        "single rows",
        "single rows with a weight",
        "single rows with a task",
        "single rows by task",
        "loaders of one task and of all",
        "lists of labels by task",
    ],
)
def test_other_forms_of_the_same_rows(batches):
    model = nn.Sequential(mtl.MultiTaskLinear(6, 4, regularizer=PENALTY, dtype=X.dtype))
    mtl.refit(model, batches, loss="squared")
    assert_solves(model, x=X)


def test_a_loader_with_a_tasks_name_may_have_the_labels_of_all_tasks():
    model = network(PENALTY, tasks={"a": 1, "b": 3})
    mtl.refit(model, {"a": [(X[:40], Y[:40])], "b": [(X[40:], Y[40:])]}, loss="squared")
    whole = network(PENALTY, tasks={"a": 1, "b": 3})
    mtl.refit(whole, [(X, {"a": Y[:, 0], "b": Y[:, 1:]})], loss="squared")
    assert_close(model[-1].weight, whole[-1].weight)


def test_an_input_that_can_move_itself_keeps_its_class():
    class Encoding(UserDict):
        def to(self, device):
            return Encoding(pixels=self["pixels"].to(device))

        def pixels(self):
            return self["pixels"]

    model = network(PENALTY)
    batches = [(Encoding(pixels=X), Y)]
    mtl.refit(model, batches, loss="squared", forward=lambda batch: model(batch.x.pixels()))
    assert_solves(model)


def test_a_samplers_weights_and_a_criterions_options_hold():
    model, weights = network(PENALTY), torch.linspace(0.1, 2, N_ROWS).double()
    criterion = mtl.MultiTaskLoss("huber", "mean", task_weight=[1, 2, 3, 4])
    mtl.refit(model, loader(sampler=WeightedRandomSampler(weights, N_ROWS)), loss=criterion)
    options = {"loss": "huber", "reduction": "mean", "task_weight": [1, 2, 3, 4]}
    assert_solves(model, sample_weight=weights, **options)


def test_labels_on_tokens_in_batches_of_unequal_length():
    model, y = network(PENALTY, noisy=False), Y.clone()
    y[::5] = -100
    batches = [(X[:48].view(8, 6, -1), y[:48].view(8, 6, -1))]
    batches += [(X[48:].view(12, 4, -1), y[48:].view(12, 4, -1))]
    mtl.refit(model, batches, loss="squared", ignore_index=-100)
    assert_solves(model, y, ignore_index=-100)


def test_max_rows_ends_an_endless_stream():
    def endless():
        while True:
            yield from zip(X.split(16), Y.split(16), strict=True)

    model = network(PENALTY)
    mtl.refit(model, endless(), loss="squared", max_rows=30)
    assert_solves(model, Y[:32], features(model, X[:32]))


def test_under_autocast_the_solve_is_for_the_features_that_the_head_got():
    model, x, y = network(PENALTY).float(), X.float(), Y.float()
    with torch.autocast("cpu", torch.bfloat16):
        assert mtl.refit(model, [(x, y)], loss="squared", tol=1e-6).converged
        rounded = features(model, x)
    assert model[-1].weight.dtype == torch.float32
    assert_solves(model.double(), x=rounded.double())


@pytest.mark.slow
def test_a_compiled_model_is_read_too():
    model = network(PENALTY)
    model.compile(backend="eager")
    with torch.no_grad():
        model.eval()(X)
    mtl.refit(model, [(X, Y)], loss="squared")
    assert_solves(model)


def test_training_goes_on_from_the_solution_and_not_along_the_old_course():
    model = network(PENALTY, noisy=False)
    model[0].requires_grad_(False)
    optimizer = optimizer_of(model)

    def step():
        optimizer.zero_grad()
        mtl.MultiTaskLoss()(model(X), Y).backward()
        optimizer.step()

    for _ in range(5):
        step()
    solution = mtl.refit(model, [(X, Y)], loss="squared", tol=1e-10)
    step()
    assert_close(model[-1].weight.detach(), solution.weight, atol=1e-3, rtol=0)


def test_an_empty_head_is_reported_with_the_largest_useful_strength():
    model = network(mtl.L21(50.0))
    largest = mtl.max_strength(features(model, X), Y, mtl.L21(1.0))
    with pytest.warns(mtl.DataWarning, match=f"kept no feature.*{largest:.3g}"):
        mtl.refit(model, [(X, Y)], loss="squared")


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {}, "batches is empty"),
        ([X], {}, "no labels"),
        (["text"], {}, "must be a tuple"),
        ([(X, Y)], {"tolerance": 1}, "'tolerance' is an unknown keyword"),
        ([(X, Y)], {"sample_weight": X[:, 0]}, "belongs in the batches"),
        ([(X, Y)], {"max_rows": 0}, "max_rows is 0"),
        ([(X, Y)], {"forward": lambda batch: None}, "called 0 times"),
        ([(X, Y)], {"head": mtl.MultiTaskLinear(2, 2)}, "head must be one of"),
        ([(X, Y[:, 0]), (X, Y[:, 0], 0)], {}, "Some batches have task"),
        ([(X, Y, None, {0: X[:, 0]}), (X, Y, None, 2.0)], {}, "give y as a dict too"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(batches, options, message):
    model = network(PENALTY)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        mtl.refit(model, batches, loss="squared", **options)
    assert model.training
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_weight_that_another_layer_shares_is_refused():
    embedding, head = nn.Embedding(6, 8), mtl.MultiTaskLinear(8, 6)
    head.weight, ids = embedding.weight, torch.arange(6)
    with pytest.raises(ValueError, match="shares a parameter with the layer '0'"):
        mtl.refit(nn.Sequential(embedding, head), [(ids, ids)], loss="cross_entropy")


def test_a_tie_through_data_is_refused_but_neighbours_in_one_buffer_are_not():
    embedding, head = nn.Embedding(7, 8), mtl.MultiTaskLinear(8, 6, regularizer=mtl.Ridge(0.1))
    model, ids, buffer = nn.Sequential(embedding, head), torch.arange(6), torch.randn(13, 8)
    embedding.weight.data, head.weight.data = buffer[:7], buffer[6:12]
    with pytest.raises(ValueError, match="shares a parameter with the layer '0'"):
        mtl.refit(model, [(ids, ids)], loss="cross_entropy")
    head.weight.data = buffer[7:]
    mtl.refit(model, [(ids, ids)], loss="cross_entropy")
    assert torch.equal(model(ids).argmax(1), ids)


def test_a_solve_takes_the_weights_that_the_loss_has_learnt_by_then():
    model = network(PENALTY)
    criterion = mtl.MultiTaskLoss("squared", balance="uncertainty", tasks=4).double()
    schedule = mtl.RefitSchedule(model, [(X, Y)], loss=criterion, steps=1)
    criterion.log_variance.data.copy_(torch.tensor([0.0, 2.0, -1.0, 1.0]))
    schedule.finish()
    assert_solves(model, task_weight=(-criterion.log_variance.detach()).exp().tolist())


def test_one_of_two_heads_must_be_chosen():
    first = mtl.MultiTaskLinear(6, 6, dtype=X.dtype)
    model = nn.Sequential(first, network(PENALTY))
    with pytest.raises(ValueError, match="choose one with head="):
        mtl.refit(model, [(X, Y)], loss="squared")
    mtl.refit(model, [(X, Y)], loss="squared", head=model[1][-1])
    assert_solves(model[1], x=features(model[1], first(X)))


def test_a_frame_in_a_batch_is_refused_as_one():
    with pytest.raises(TypeError, match="y of a batch is a data frame"):
        mtl.refit(network(PENALTY), [(X, pd.DataFrame(Y.numpy()))], loss="squared")
