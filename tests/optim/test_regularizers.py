"""Every regularizer works in a head."""

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.optim.runs import N_FEATURES, N_TASKS, adam, descend, regression, squared_loss
from torchmtl.regularizers import Regularizer


class NonNegativeL1(Regularizer):
    """A user's own: only the value and the prox."""

    def __call__(self, w):
        return torch.where((w >= 0).all(), 0.05 * w.sum(), torch.inf)

    def prox(self, w, step):
        return (w - 0.05 * step).clamp_min(0)


CONVEX = {
    "L1": mtl.L1(0.1),
    "L21": mtl.L21(torch.linspace(0, 0.4, N_FEATURES)),
    "L21 over tasks": mtl.L21(0.3, over="tasks"),
    "L1Inf": mtl.L1Inf(0.4),
    "GroupLasso": mtl.GroupLasso(0.4, torch.arange(N_FEATURES) // 2),
    "Ridge": mtl.Ridge(0.5),
    "TaskVariance": mtl.TaskVariance(0.5),
    "TaskGraph": mtl.TaskGraph(0.5, torch.ones(N_TASKS - 1).diag(1) + torch.ones(3).diag(-1)),
    "L1InfBall": mtl.L1InfBall(0.7),
    "L21Ball": mtl.L21Ball(1.0),
    "NonNegative": mtl.NonNegative(),
    "Fused": mtl.Fused(0.1),
    "TaskGroups": mtl.TaskGroups(0.1, [[0, 1], [1, 2], [0, 1, 2, 3]]),
    "elastic net": mtl.L21(0.2) + mtl.Ridge(0.2),
    "sum": mtl.L21(0.1) + 2 * mtl.L1Inf(0.1),
    "penalty and constraint": mtl.TaskVariance(0.2) + mtl.L21Ball(1.0),
    "Decomposed": mtl.Decomposed(shared=mtl.L1Inf(0.3), own=mtl.L1(0.12)),
    "a user's": NonNegativeL1(),
}
CONVEX_SPECTRAL = {
    "Trace": mtl.Trace(0.3),
    "TraceBall": mtl.TraceBall(0.7),
    "SharedSubspace": mtl.SharedSubspace(0.3, 0.05, 2),
    "ClusteredTasks": mtl.ClusteredTasks(0.3, 0.05, 2),
    "sparse and low rank": mtl.Trace(0.2) + mtl.L1(0.05),
    "robust": mtl.Decomposed(low_rank=mtl.Trace(0.3), outliers=mtl.L21(0.25, over="tasks")),
}
NONCONVEX = {
    "MaxFeatures": mtl.MaxFeatures(5),
    "CappedL1": mtl.CappedL1(0.1, 0.3),
    "MCP": mtl.MCP(0.2),
    "SCAD": mtl.SCAD(0.2),
}
NONCONVEX_SPECTRAL = {
    "iASO": mtl.SharedSubspace(0.3, 0.05, 1, relaxed=False),
    "MaxRank": mtl.MaxRank(2),
}
EVERY = CONVEX | CONVEX_SPECTRAL | NONCONVEX | NONCONVEX_SPECTRAL
X, Y = regression()


def trained(regularizer, n_steps=300, inner=adam, **options):
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer, dtype=X.dtype)
    optimizer = mtl.ProximalOptimizer(inner(head.parameters()), head, **options)
    descend(optimizer, head, [(X, Y)] * n_steps)
    return head


def objective(head):
    return (squared_loss(head(X), Y) + head.penalty()).item()


def test_no_regularizer_is_left_out():
    exported = {getattr(mtl.regularizers, name) for name in mtl.regularizers.__all__}
    classes = {
        each for each in exported if isinstance(each, type) and issubclass(each, Regularizer)
    }
    # LearnedSharing has no prox: a head trains under the Ridge that it finds.
    assert classes - {type(each) for each in EVERY.values()} == {Regularizer, mtl.LearnedSharing}


@pytest.mark.parametrize("name", CONVEX | CONVEX_SPECTRAL)
@pytest.mark.sampled
def test_a_convex_one_reaches_the_optimum(name):
    # Two parts of nearly equal price trade their weight slowly.
    head = trained(EVERY[name], 1500 if name == "robust" else 300)
    solution = mtl.solve(X, Y, EVERY[name], tol=1e-10)
    assert objective(head) == pytest.approx(solution.objective, rel=1e-6)
    assert torch.equal(head.support, solution.support)


@pytest.mark.parametrize("name", NONCONVEX | NONCONVEX_SPECTRAL)
@pytest.mark.sampled
def test_a_nonconvex_one_reaches_a_good_stationary_point(name):
    regularizer = EVERY[name]
    head = trained(regularizer, 400)
    weight, step = head.weight.detach(), 1e-3
    moved = regularizer.prox(weight - step * head.weight.grad, step)
    assert (moved - weight).norm() / step < 1e-3
    assert objective(head) < 1.1 * mtl.solve(X, Y, regularizer).objective


@pytest.mark.sampled
@pytest.mark.parametrize("name", EVERY)
def test_the_plain_rule_takes_it_too(name):
    head = trained(EVERY[name], 10, lambda p: torch.optim.SGD(p, lr=0.08), rule="plain")
    assert objective(head) < squared_loss(0, Y)


@pytest.mark.parametrize("rule", ["exact", "plain"])
@pytest.mark.parametrize("name", CONVEX | NONCONVEX)
@pytest.mark.sampled
def test_a_training_step_reads_nothing_back_to_the_host(name, rule):
    # A meta tensor has no values, so any attempt to read one raises.
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=EVERY[name], device="meta")
    optimizer = mtl.ProximalOptimizer(torch.optim.AdamW(head.parameters()), head, rule=rule)
    x, y = X.to("meta", torch.float32), Y.to("meta", torch.float32)
    for _ in range(2):
        optimizer.zero_grad()
        mtl.MultiTaskLoss()(head(x), y).backward()
        optimizer.step()
    assert all(optimizer.state[p]["proximal"]["step"] == 2 for p in head.regularized_parameters())


@pytest.mark.sampled
@pytest.mark.parametrize("name", EVERY)
def test_the_masks_of_an_accelerator_give_the_steps_of_the_cpu(name):
    def train(device):
        torch.manual_seed(0)
        head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=EVERY[name], dtype=X.dtype)
        adam = torch.optim.Adam(head.to(device).parameters(), 0.03)
        optimizer = mtl.ProximalOptimizer(adam, head, warmup=5)
        batches = [(X[start::3].to(device), Y[start::3].to(device)) for start in range(3)]
        descend(optimizer, head, batches * 5)
        found = head.state_dict(), optimizer.state_dict()["state"]
        return tree_map_only(torch.Tensor, lambda tensor: tensor.cpu(), found)

    with Accelerator() as gpu:
        with_masks = train(gpu.device)
    torch.testing.assert_close(with_masks, train("cpu"), rtol=1e-6, atol=1e-8)
