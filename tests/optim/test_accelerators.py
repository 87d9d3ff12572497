"""A training step on a GPU: no traffic, the same sums on every rank, and captured graphs."""

import copy
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.optim.runs import N_FEATURES, N_TASKS, Run, adam, assert_same, regression, squared_loss
from tests.optim.test_regularizers import CONVEX, NONCONVEX
from torchmtl.optim import _scalars, _step

aten = torch.ops.aten
X, Y = regression(dtype=torch.float32)


class Graph(TorchDispatchMode):
    """Records kernels, to replay them on the same memory with no Python in between."""

    def __init__(self):
        super().__init__()
        self.kernels = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten" and not func.is_view:
            self.kernels.append((func, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for func, args, kwargs, result in self.kernels:
            pairs = zip(tree_leaves(result), tree_leaves(func(*args, **kwargs)), strict=True)
            for memory, value in pairs:
                if torch.is_tensor(memory) and memory is not value:
                    memory.data.copy_(value)

    def racing_sums(self):
        """The kernels in which CUDA adds in no fixed order."""
        return [
            func
            for func, args, _, _ in self.kernels
            if func.overloadpacket.__name__.startswith(("index_add", "scatter_add"))
            or (func.overloadpacket is aten.cumsum and args[0].numel() == args[0].shape[args[1]])
        ]


class Trainer:
    """Steps on one batch, which stays in the same memory."""

    def __init__(self, regularizer, inner, device="cpu", dtype=X.dtype, **options):
        torch.manual_seed(0)
        head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer)
        self.head = head.to(device, dtype)
        self.optimizer = mtl.ProximalOptimizer(inner(head.parameters()), head, **options)
        self.x, self.y = (each[:8].to(device, dtype, copy=True) for each in (X, Y))

    def draw(self, count):
        self.x.copy_(X[count % 15 :: 15])
        self.y.copy_(Y[count % 15 :: 15])

    def step(self):
        self.optimizer.zero_grad()
        squared_loss(self.head(self.x), self.y).backward()
        self.optimizer.step()

    def result(self):
        return self.head.state_dict(), self.optimizer.state_dict()["state"]


@pytest.mark.parametrize("name", CONVEX | NONCONVEX)
@pytest.mark.sampled
def test_a_step_stays_on_the_device_and_sums_in_a_fixed_order(name):
    make = partial(Trainer, (CONVEX | NONCONVEX)[name], partial(torch.optim.SGD, lr=0.02))
    with Accelerator() as gpu:
        there = make(gpu.device)
        there.step()
        gpu.reset()
        with Graph() as graph:
            there.step()
        there.head.penalty()
        assert not gpu.uploads
        assert not gpu.read_backs
        assert not graph.racing_sums()
        weight = there.head.weight.detach().cpu()
    here = make()
    here.step()
    here.step()
    torch.testing.assert_close(weight, here.head.weight.detach())


def test_a_held_head_stays_on_the_device():
    with Accelerator() as gpu:
        run = Trainer(mtl.L21(0.1), partial(torch.optim.SGD, lr=0.02), gpu.device)
        run.head.hold(support=torch.arange(N_FEATURES) < 5)
        gpu.reset()
        run.step()
        assert not gpu.uploads
        assert not gpu.read_backs
        assert run.head.support.sum() == 5


def test_a_step_after_a_write_stays_on_the_device():
    with Accelerator() as gpu:
        run = Trainer(mtl.MaxFeatures(5), partial(torch.optim.SGD, lr=0.02), gpu.device)
        run.step()
        run.head.weight.detach().neg_()
        gpu.reset()
        run.step()
        assert not gpu.uploads
        assert not gpu.read_backs


CAPTURED = {
    "defaults": (mtl.L21(0.3), {}),
    "rare prox": (mtl.L21(0.3), {"every": 5}),
    "warm-up": (mtl.L21(0.2) + mtl.L1Inf(0.1), {"warmup": 20}),
    "plain": (mtl.L21(0.2) + mtl.L1Inf(0.1), {"rule": "plain", "every": 3, "warmup": 20}),
    "MaxFeatures": (mtl.MaxFeatures(5), {}),
    "bfloat16": (mtl.L21(0.3), {"dtype": torch.bfloat16}),
}


def capturable_sgd(parameters):
    return torch.optim.SGD([{"params": parameters, "capturable": True}], 0.01, momentum=0.5)


@pytest.mark.sampled
@pytest.mark.parametrize("name", CAPTURED)
def test_a_replayed_graph_trains_as_eager_steps_do(name, monkeypatch):
    regularizer, options = CAPTURED[name]
    on_host, eager, captured = (Trainer(regularizer, capturable_sgd, **options) for _ in range(3))
    for count in range(30):
        on_host.draw(count)
        on_host.step()
    monkeypatch.setattr(_scalars, "FREE_TO_READ", set())
    graph = Graph()
    for count in range(30):
        eager.draw(count)
        captured.draw(count)
        eager.step()
        if count < 3:
            captured.step()
        elif count == 3:
            with graph, monkeypatch.context() as patch:
                patch.setattr(_step, "_is_capturing", lambda parameter: True)
                captured.step()
        else:
            graph.replay()
    assert_same(captured.result(), eager.result())
    assert captured.result()[1][0]["proximal"]["step"] == 30
    if name != "bfloat16":
        torch.testing.assert_close(eager.result()[0], on_host.result()[0])


@pytest.mark.parametrize(
    ("inner", "options", "n_steps", "message"),
    [
        (capturable_sgd, {}, 0, "first step"),
        (adam, {}, 2, "capturable=True"),
        (adam, {"horizon": 10, "every": 2}, 2, "capturable=True"),
        (capturable_sgd, {"warmup": lambda step: 1.0}, 2, "not a function"),
    ],
)
def test_a_capture_that_would_differ_is_refused(inner, options, n_steps, message, monkeypatch):
    monkeypatch.setattr(_scalars, "FREE_TO_READ", set())
    run = Run(inner=inner, **options).train(n_steps)
    before = copy.deepcopy(run.model.state_dict())
    monkeypatch.setattr(_step, "_is_capturing", lambda parameter: True)
    with pytest.raises(ValueError, match=message):
        run.train(1)
    assert_same(run.model.state_dict(), before)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="It needs CUDA.")
@pytest.mark.parametrize("name", CAPTURED)
def test_a_real_cuda_graph(name):
    regularizer, options = CAPTURED[name]
    inner = partial(adam, capturable=True)
    eager, captured = (Trainer(regularizer, inner, "cuda", **options) for _ in range(2))
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for run in (eager, captured) * 3:
            run.step()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        captured.step()
    for count in range(30):
        eager.draw(count)
        captured.draw(count)
        eager.step()
        graph.replay()
    torch.testing.assert_close(captured.result(), eager.result())
