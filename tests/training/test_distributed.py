"""Two ranks with uneven rows end where one process does."""

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchmtl as mtl
from tests.ranks import run_ranks
from tests.training.runs import data, network, optimizer_of, train

REGULARIZERS = mtl.MaxFeatures(3), mtl.MaxRank(2), mtl.L21(0.05) + mtl.Ridge(0.05)
ROWS = {None: slice(None), 0: slice(64), 1: slice(64, None)}


def batches_of(rank):
    return list(zip(*(values[ROWS[rank]].split(16) for values in data()), strict=True))


def shard(model):
    mesh = init_device_mesh("cpu", (2,))
    return fully_shard(
        torch.nn.Sequential(*model[:-1], fully_shard(model[-1], mesh=mesh)), mesh=mesh
    )


def scheduled(rank, wrap, regularizer):
    model = wrap(network(regularizer, noisy=False))
    options = {"loss": "squared", "steps": 5, "solves": 2, "tol": 1e-12}
    schedule = mtl.RefitSchedule(model, batches_of(rank), **options)
    train(model, optimizer_of(model), schedule, 5, ROWS[rank])
    return [getattr(p, "full_tensor", p.clone)().detach() for p in model.parameters()]


def with_chosen_inputs(rank, wrap):
    inner = network(mtl.MaxFeatures(4, per_output=2), noisy=False)
    model, batches = wrap(inner), batches_of(rank)
    options = {"layers": {inner[0]: mtl.MaxFeatures(2)}, "validation": batches}
    schedule = mtl.RefitSchedule(model, batches, loss="squared", steps=5, solves=2, **options)
    train(model, optimizer_of(model), schedule, 5, ROWS[rank])
    return schedule.selected_inputs[inner[0]], schedule.curve


def with_own_statistics(rank):
    model = network(REGULARIZERS[-1])
    model[1].running_mean.fill_(0.5 + (rank or 0))
    solution = mtl.refit(model, batches_of(rank), loss="squared", tol=1e-12)
    return solution.weight, model[1].running_mean


def on_a_rank(rank):
    wraps = DistributedDataParallel, shard
    runs = [[scheduled(rank, wrap, r) for r in REGULARIZERS] for wrap in wraps]
    return runs, with_own_statistics(rank), [with_chosen_inputs(rank, wrap) for wrap in wraps]


@pytest.mark.slow
def test_ddp_and_fsdp2_match_one_process():
    found = run_ranks(on_a_rank, 2, timeout=300)
    (first, (weight, _), chosen), (second, (_, statistics), chosen_too) = found
    assert chosen == chosen_too
    assert [inputs for inputs, _ in chosen] == [(0, 1), (0, 1)]
    assert_close(first, second, rtol=0, atol=0)
    alone = [scheduled(None, lambda model: model, regularizer) for regularizer in REGULARIZERS]
    assert_close(first, [alone, alone], rtol=0, atol=1e-4)
    assert_close(weight, with_own_statistics(None)[0], rtol=0, atol=1e-5)
    assert (statistics == 1.5).all()
