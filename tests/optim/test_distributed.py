"""DDP and FSDP2 on two ranks end where one process does."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchmtl as mtl
from tests.optim.runs import N_FEATURES, adam, assert_same, regression
from tests.ranks import run_ranks
from tests.versions import needs_fsdp_on_cpu
from torchmtl.optim import restart

pytestmark = needs_fsdp_on_cpu

CASES = {
    "L21": (mtl.L21(0.3), {}),
    "plain": (mtl.L21(2.0), {"rule": "plain"}),
    "Trace": (mtl.Trace(0.5), {"every": 2}),
    "sum": (mtl.Trace(0.1) + mtl.L1(0.1), {}),
    "parts": (mtl.Decomposed(shared=mtl.L1Inf(0.3), own=mtl.L1(0.2)), {}),
}
N_STEPS = 12


def network(regularizer):
    """Three tasks, so that the two shards of the head are uneven."""
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(8, 3, regularizer=regularizer)
    return torch.nn.Sequential(torch.nn.Linear(N_FEATURES, 8), torch.nn.Tanh(), head).double()


def shard(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[-1], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def wrap(model, **options):
    return mtl.ProximalOptimizer(adam(model.parameters(), lr=0.06), model, **options)


def train(model, optimizer, rank=None, n_steps=N_STEPS):
    """The whole weights after training on one rank's rows, or on all. Rank 1 lacks a task."""
    x, y = regression(40)
    y = y[:, :3]
    y[25:, 0] = y[::4, 1] = torch.nan
    rows = {None: slice(None), 0: slice(25), 1: slice(25, None)}[rank]
    criterion = mtl.MultiTaskLoss()
    for _ in range(n_steps):
        optimizer.zero_grad()
        criterion(model(x[rows]), y[rows]).backward()
        optimizer.step()
    return [getattr(p, "full_tensor", p.clone)().detach() for p in model.parameters()]


def resume_sharded(rank, folder, full):
    options = StateDictOptions(full_state_dict=full)

    def state(model, optimizer):
        names = "model_state_dict", "optim_state_dict"
        return dict(zip(names, get_state_dict(model, optimizer, options=options), strict=True))

    stopped, resumed = shard(network(CASES["L21"][0])), shard(network(CASES["L21"][0]))
    optimizer = wrap(stopped)
    train(stopped, optimizer, rank, N_STEPS // 2)
    saved, optimizer = state(stopped, optimizer), wrap(resumed)
    if full:
        loaded = copy.deepcopy(saved)
    else:
        dcp.save(saved, checkpoint_id=folder)
        loaded = state(resumed, optimizer)
        dcp.load(loaded, checkpoint_id=folder)
    set_state_dict(resumed, optimizer, **loaded, options=options)
    return train(resumed, optimizer, rank, N_STEPS // 2)


def train_a_wrapped_head(distribute):
    """In bfloat16, from a solution, on a held support. Every rank has the same rows."""
    head = network(mtl.L21(0.01))[-1].bfloat16()
    x, y = regression(40, torch.float32)
    x, y, model = x[:, :8], y[:, :3], distribute(torch.nn.Sequential(head))
    optimizer = wrap(model)
    head.init_bias(y).fit(x, y)
    head.hold(support=torch.arange(8) < 2)
    for _ in range(3):
        optimizer.zero_grad()
        (model(x.bfloat16()) - y).square().mean().backward()
        optimizer.step()
        restart(head)
    return getattr(head.weight, "full_tensor", head.weight.clone)().detach(), head.rank


def refusal(use_orig_params):
    model = FullyShardedDataParallel(
        network(mtl.L21(0.1)), device_id=torch.device("cpu"), use_orig_params=use_orig_params
    )
    try:
        wrap(model)
    except ValueError as error:
        return str(error)
    return "accepted"


def everything(rank, folder):
    results = {}
    for name, (regularizer, options) in CASES.items():
        for kind, distribute in [("DDP", DistributedDataParallel), ("FSDP2", shard)]:
            model = distribute(network(regularizer))
            results[kind, name] = train(model, wrap(model, **options), rank)
    for kind, distribute in [("DDP", DistributedDataParallel), ("FSDP2", shard)]:
        results[kind, "wrapped"] = train_a_wrapped_head(distribute)
    for flag in (False, True):
        results["resumed", flag] = resume_sharded(rank, folder, full=flag)
        results["refusal", flag] = refusal(use_orig_params=flag)
    return results


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(everything, 2, tmp_path_factory.mktemp("checkpoint"))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind", ["DDP", "FSDP2"])
def test_two_ranks_equal_one_process(ranks, kind, name):
    regularizer, options = CASES[name]
    model = network(regularizer)
    expected = train(model, wrap(model, **options))
    assert_same(ranks[0][kind, name], ranks[1][kind, name])
    for actual, wanted in zip(ranks[0][kind, name], expected, strict=True):
        torch.testing.assert_close(actual, wanted, rtol=0, atol=1e-7)
        assert torch.equal(actual == 0, wanted == 0)


@pytest.mark.parametrize("kind", ["DDP", "FSDP2"])
def test_a_held_bfloat16_head_is_that_of_one_process(ranks, kind):
    expected = train_a_wrapped_head(lambda model: model)
    assert expected[1] == 2
    assert_same([each[kind, "wrapped"] for each in ranks], [expected] * 2)


def test_these_runs_do_drop_features(ranks):
    assert not ranks[0]["FSDP2", "L21"][2].any(0).all()


@pytest.mark.parametrize("full", [False, True], ids=["sharded", "gathered"])
def test_a_sharded_run_resumes_bit_for_bit(ranks, full):
    assert_same(ranks[0]["resumed", full], ranks[0]["FSDP2", "L21"])


@pytest.mark.parametrize("use_orig_params", [False, True])
def test_a_flat_sharded_parameter_is_refused(ranks, use_orig_params):
    for results in ranks:
        assert "flat-sharded" in results["refusal", use_orig_params]
