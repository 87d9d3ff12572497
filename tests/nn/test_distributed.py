"""On two ranks, the loss's gradient and `head.fit` are those of one process on all rows."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchmtl as mtl
from tests.nn.problems import PROBLEMS, REDUCTIONS
from tests.ranks import run_ranks

# The shards are uneven, and the second has no label for the last task.
SHARDS = slice(30), slice(30, None)
LACKING = PROBLEMS["squared"].y.clone()
LACKING[30:, 2] = torch.nan
CASES = PROBLEMS | {"lacking": PROBLEMS["squared"]._replace(y=LACKING)}
FITS = "lacking", "named", "rows", "weighted named"


def gradient(problem, reduction, wrap=lambda head: head, **options):
    head = problem.head()
    model = wrap(head)
    problem.value(model, reduction, **options).backward()
    return head.weight.grad


def fitted(problem, head, **options):
    head.fit(problem.x, problem.y, tol=1e-12, **problem.keywords, **options)
    return getattr(head.weight, "full_tensor", head.weight.clone)().detach()


def own_data_sets(tasks):
    """The gradients of a balanced step on these tasks, each of which has rows of its own."""
    torch.manual_seed(0)
    head, x = mtl.MultiTaskLinear(3, {"a": 1, "b": 4}), torch.randn(6, 3)
    data = {"a": (x[:2], x[:2, 0]), "b": (x.view(2, 3, 3), torch.arange(6).view(2, 3) % 4)}
    losses = {"a": "squared", "b": "cross_entropy"}
    criterion = mtl.MultiTaskLoss(losses, "mean", balance="uncertainty", tasks=head.tasks)
    features, y = ({name: data[name][i] for name in tasks} for i in range(2))
    criterion(head(features), y).backward()
    return head.weight.grad, criterion.log_variance.grad


def everything(rank):
    shards = {name: problem.rows(SHARDS[rank]) for name, problem in CASES.items()}
    world, results = dist.group.WORLD, {}
    if rank == 0:  # With gradients switched on, as in a validation that forgot no_grad.
        results["alone"] = [p.value(p.head()).item() for p in shards.values()]
        results["opted out"] = gradient(shards["rows"], "task_mean", process_group=None)
    with mock.patch.object(dist, "all_gather_object", side_effect=AssertionError("it pickles")):
        for name, shard in shards.items():
            for reduction in REDUCTIONS:
                results[name, reduction] = gradient(shard, reduction, DistributedDataParallel)
        z = torch.ones(2, requires_grad=True)
        mtl.MultiTaskLoss()(z, torch.zeros(2), [["a", "b"], ["c", "b"]][rank]).backward()
        results["own data sets"] = own_data_sets("ab"[rank])
        results["names"] = z.grad.tolist()
    try:
        mtl.solve(torch.eye(2), torch.tensor([1, -rank]), loss="logistic", process_group=world)
    except ValueError as error:
        results["codings"] = str(error)
    for name in FITS:
        head = shards[name].head(mtl.L21(0.1))
        results["fit", name] = fitted(shards[name], head, process_group=world)

    shard = shards["lacking"]
    head = fully_shard(shard.head(mtl.L21(0.1)), mesh=init_device_mesh("cpu", (2,)))
    results["sharded fit"] = fitted(shard, head, process_group=world)
    try:
        shard.head().fit(shard.x, shard.y, loss=["squared"] * (3 + rank), process_group=world)
    except ValueError as error:
        results["error"] = str(error)
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(everything, 2)


def test_the_averaged_gradient_is_that_of_the_joined_batch(ranks, subtests):
    for name, problem in CASES.items():
        for reduction in REDUCTIONS:
            with subtests.test(problem=name, reduction=reduction):
                expected = gradient(problem, reduction)
                for results in ranks:
                    torch.testing.assert_close(results[name, reduction], expected)


def test_one_rank_can_work_alone(ranks):
    shards = {name: problem.rows(SHARDS[0]) for name, problem in CASES.items()}
    assert ranks[0]["alone"] == pytest.approx([p.value(p.head()).item() for p in shards.values()])
    torch.testing.assert_close(ranks[0]["opted out"], gradient(shards["rows"], "task_mean"))


@pytest.mark.parametrize("name", FITS)
def test_a_fit_takes_the_rows_of_all_ranks(ranks, name):
    expected = fitted(CASES[name], CASES[name].head(mtl.L21(0.1)))
    assert torch.equal(ranks[0]["fit", name], ranks[1]["fit", name])
    torch.testing.assert_close(ranks[0]["fit", name], expected, rtol=0, atol=1e-5)


def test_a_sharded_head_can_be_fitted(ranks):
    assert torch.equal(ranks[1]["sharded fit"], ranks[1]["fit", "lacking"])


def test_a_mistake_on_one_rank_raises_on_all(ranks):
    assert all("loss has 4 entries" in results["error"] for results in ranks)


def test_tasks_are_matched_by_name(ranks):
    assert [results["names"] for results in ranks] == [[2, 1], [2, 1]]


def test_ranks_may_score_different_tasks(ranks):
    of_weight, of_variance = own_data_sets("ab")
    torch.testing.assert_close(sum(each["own data sets"][0] for each in ranks) / 2, of_weight)
    for results in ranks:
        torch.testing.assert_close(results["own data sets"][1], of_variance)


def test_a_minus_one_on_one_rank_beside_a_zero_on_another_is_refused(ranks):
    assert all("both −1 and 0" in results["codings"] for results in ranks)
