"""Weights, gradients and inner optimizers of other kinds than the usual."""

from collections import defaultdict
from functools import partial

import pytest
import torch
from torch import nn, optim

import torchmtl as mtl
from tests.optim.runs import (
    N_FEATURES,
    N_TASKS,
    Run,
    adam,
    assert_same,
    descend,
    network,
    regression,
    squared_loss,
)
from tests.optim.test_checkpoints import resume

X, Y = regression()


@pytest.mark.parametrize("rule", ["exact", "plain"])
@pytest.mark.parametrize("regularizer", [mtl.L21([0.3] * N_FEATURES), mtl.Trace(0.3)], ids=repr)
def test_a_1_by_1_convolution_trains_as_a_linear_layer(regularizer, rule):
    layer, conv = (
        nn.Linear(N_FEATURES, N_TASKS).double(),
        nn.Conv2d(N_FEATURES, N_TASKS, 1).double(),
    )
    conv.load_state_dict({"weight": layer.weight[..., None, None], "bias": layer.bias})
    conv.to(memory_format=torch.channels_last)
    for module, x, y in [(layer, X, Y), (conv, X[..., None, None], Y[..., None, None])]:
        regularizers = {module.weight: regularizer}
        optimizer = mtl.ProximalOptimizer(adam(module.parameters()), regularizers, rule=rule)
        descend(optimizer, module, [(x, y)] * 20)
        optimizer.load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(conv.weight.flatten(1), layer.weight)


def test_a_wider_kernel_is_refused():
    conv = nn.Conv1d(4, 2, 3)
    with pytest.raises(ValueError, match=r"\(2, 4, 3\).*1 × 1 convolution"):
        mtl.ProximalOptimizer(adam(conv.parameters()), {conv.weight: mtl.L21(0.1)})


@pytest.mark.sampled
@pytest.mark.parametrize(
    "inner", [optim.SparseAdam, partial(optim.SGD, momentum=0.5), optim.Adagrad], ids=str
)
def test_sparse_gradients_reach_the_optimum(inner):
    # Rows 3 and 4 are never looked up, so the penalty alone moves them.
    table, wanted, regularizer = nn.Embedding(5, 4, sparse=True), torch.randn(3, 4), mtl.L1(0.2)
    optimizer = mtl.ProximalOptimizer(inner(table.parameters(), 0.5), {table.weight: regularizer})
    descend(optimizer, table, [(torch.arange(3), wanted)] * 200)
    expected = torch.cat([nn.functional.softshrink(wanted, 3 * 0.2), torch.zeros(2, 4)])
    assert table.weight.grad.is_sparse
    torch.testing.assert_close(table.weight.detach(), expected, rtol=0, atol=1e-3)


class Lookahead(optim.Optimizer):
    """Zhang, Lucas, Hinton and Ba's wrapper, with a state dict of another shape than torch's."""

    def __init__(self, parameters):
        self.base = adam(parameters)
        self.__setstate__({"defaults": self.base.defaults, "state": defaultdict(dict)})
        self.count, self.parameters = 0, self.param_groups[0]["params"]
        for parameter in self.parameters:
            self.state[parameter]["slow_params"] = parameter.detach().clone()

    @property
    def param_groups(self):
        return self.base.param_groups

    def step(self, closure=None):
        loss, self.count = self.base.step(closure), self.count + 1
        for parameter in self.parameters * (self.count % 4 == 0):
            parameter.data.copy_(self.state[parameter]["slow_params"].lerp_(parameter.data, 0.5))
        return loss

    def state_dict(self):
        slow = [self.state[parameter] for parameter in self.parameters]
        return {"slow": slow, "count": self.count, "base": self.base.state_dict()}

    def load_state_dict(self, saved):
        assert saved.keys() == {"slow", "count", "base"}
        self.base.load_state_dict(saved["base"])
        self.state.update(zip(self.parameters, saved["slow"], strict=True))
        self.count = saved["count"]


def test_lookahead_reaches_the_optimum():
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=mtl.L21(0.2), dtype=X.dtype)
    descend(mtl.ProximalOptimizer(Lookahead(head.parameters()), head), head, [(X, Y)] * 400)
    best = mtl.solve(X, Y, mtl.L21(0.2), tol=1e-10)
    assert (squared_loss(head(X), Y) + head.penalty()).item() == pytest.approx(best.objective)
    assert torch.equal(head.support, best.support)


def test_lookahead_resumes_and_restarts():
    stopped = Run(inner=Lookahead).train(6)
    resumed = resume(stopped, Run(inner=Lookahead))
    assert_same(resumed.train(6).head_snapshot(), stopped.train(6).head_snapshot())
    solution = mtl.refit(resumed.model, [resumed.batch(0)], loss="squared")
    assert_same(resumed.inner.state[resumed.head.weight]["slow_params"], solution.weight)
    assert not resumed.inner.base.state[resumed.head.weight]["exp_avg"].any()


def test_an_optimizer_that_keeps_other_weights_is_refused():
    class AdamWScheduleFreeClosure(optim.AdamW):
        pass

    model = network()
    averaging = adam([{"params": model.parameters(), "train_mode": False}])
    for inner in (averaging, AdamWScheduleFreeClosure(model.parameters())):
        with pytest.raises(TypeError, match="keeps other weights"):
            mtl.ProximalOptimizer(inner, model)


@pytest.mark.sampled
@pytest.mark.parametrize("rule", ["exact", "plain"])
@pytest.mark.parametrize(("dtype", "start"), [(torch.bfloat16, 8), (torch.float16, 64)])
def test_steps_below_the_resolution_of_half_precision_add_up(dtype, start, rule):
    def shrunk(dtype):
        weight = nn.Parameter(torch.tensor([[start, 0.5]], dtype=dtype).repeat(3, 1))
        inner = optim.SGD([weight], 0.01)
        optimizer = mtl.ProximalOptimizer(inner, {weight: mtl.L1(1.0)}, rule=rule)
        for _ in range(200):
            weight.grad = torch.full_like(weight, -0.25)
            optimizer.step()
        assert inner.param_groups[0]["params"][0] is weight
        return weight.detach().float()

    half = shrunk(dtype)
    assert not half[:, 1].any()
    torch.testing.assert_close(half, shrunk(torch.float32), rtol=0, atol=0.15)
    assert (half[:, 0] < start - 1).all()


@pytest.mark.slow
def test_a_bfloat16_head_reaches_zero_under_adam():
    x, y = (each.bfloat16() for each in (X * (torch.arange(N_FEATURES) < 15), Y))
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=mtl.L21(0.1), dtype=x.dtype)
    head.weight.data[:, -1] = 0.6
    optimizer = mtl.ProximalOptimizer(adam(head.parameters(), 1.5e-3), head)
    for _ in range(500):
        optimizer.zero_grad()
        squared_loss(head(x), y).backward()
        optimizer.step()
    assert not head.support[-1]
    assert optimizer.state[head.weight]["exp_avg"].dtype == torch.bfloat16
    assert len(optimizer.state) == 2


def test_unbiased_rounding_keeps_what_is_exact_and_is_right_on_average():
    start = torch.tensor([[0.0, 1.0, -0.5, 1.0, -3.0, 0.0]], dtype=torch.bfloat16)
    weight, rounded = nn.Parameter(start.clone()), []
    weight.grad = torch.tensor([[0, 0, 0, 1, 1, -1]], dtype=torch.bfloat16)
    never_binds = {weight: mtl.L1InfBall(100.0)}
    optimizer = mtl.ProximalOptimizer(optim.SGD([weight], 1e-3), never_binds, rule="plain")
    for _ in range(500):
        weight.data.copy_(start)
        optimizer.step()
        rounded.append(weight.detach().float())
    exact, rounded = start.float() - 1e-3 * weight.grad.float(), torch.stack(rounded)
    assert (rounded[..., :3] == exact[:, :3]).all()
    torch.testing.assert_close(rounded.mean(0), exact, rtol=5e-5, atol=0)


def test_half_precision_under_a_foreign_optimizer_is_warned_of_once():
    run = Run(network(dtype=torch.bfloat16), Lookahead)
    with pytest.warns(UserWarning, match="bfloat16, where the small steps of Lookahead") as seen:
        run.train(3)
    assert len(seen) == 1
