"""Half precision, torch.compile and devices."""

from functools import partial

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import torchmtl as mtl
from tests.optim.runs import Run, adam, assert_same, network


def objective(run):
    return (sum(run.loss(step).item() for step in range(5)) / 5) + run.head.penalty().item()


@pytest.mark.parametrize("regularizer", [mtl.L21(0.3), mtl.Trace(0.3)], ids=repr)
def test_bfloat16_parameters_train_with_float32_state(regularizer, device):
    half, full = (
        Run(network(regularizer, dtype, device)).train(60)
        for dtype in (torch.bfloat16, torch.float)
    )
    weight, state = half.head_snapshot()
    assert weight.dtype == torch.bfloat16
    assert {value.dtype for value in state.values() if torch.is_tensor(value)} == {torch.float32}
    assert objective(half) == pytest.approx(objective(full), rel=0.03)
    assert half.head.support.all() == full.head.support.all()


def test_autocast_trains_and_does_not_reach_the_step():
    inside, outside = (
        Run(network(mtl.TaskGraph(0.1, 1 - torch.eye(4)) + mtl.L21(0.3))) for _ in "ab"
    )
    for step in range(30):
        for run in (inside, outside):
            run.optimizer.zero_grad()
            with torch.autocast("cpu"):
                loss = run.loss(step)
            loss.backward()
            with torch.autocast("cpu", enabled=run is inside):
                run.optimizer.step()
    assert_same(inside.snapshot(), outside.snapshot())
    assert 0 < inside.head.support.sum() < 12


@pytest.fixture
def compiler():
    torch.compiler.reset()
    yield CompileCounterWithBackend("aot_eager")
    torch.compiler.reset()


@pytest.mark.slow
def test_a_compiled_model(compiler):
    run = Run()
    compiled = torch.compile(run.model, backend=compiler, fullgraph=True)
    run.optimizer = mtl.ProximalOptimizer(run.inner, compiled)
    for step in range(5):
        x, y = run.batch(step)
        run.optimizer.zero_grad()
        ((compiled(x) - y).square().mean(0).sum() / 2).backward()
        run.optimizer.step()
    assert compiler.frame_count == 1
    torch.testing.assert_close(run.snapshot(), Run().train(5).snapshot())


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["exact", "plain"])
def test_a_compiled_step_is_not_compiled_again(rule, compiler):
    def make():
        inner = partial(adam, lr=torch.tensor(0.03))
        run = Run(network(dtype=torch.float64), inner, rule=rule, warmup=8, every=2)
        return run, torch.optim.lr_scheduler.ExponentialLR(run.optimizer, 0.9)

    (run, scheduler), (eager, eager_scheduler) = make(), make()
    compiled_step = torch.compile(run.optimizer.step, backend=compiler)
    for step in range(12):
        run.backward(step)
        with torch.compiler.set_stance("fail_on_recompile" if step >= 2 else "default"):
            compiled_step()
        scheduler.step()
        eager.train(1, step)
        eager_scheduler.step()
    assert compiler.op_count > 10
    torch.testing.assert_close(run.model.state_dict(), eager.model.state_dict(), rtol=0, atol=1e-5)


def test_no_tensor_is_made_on_the_default_device():
    run = Run(network(mtl.Trace(0.1) + mtl.L1(0.02)), partial(torch.optim.SGD, lr=0.1))
    expected = Run(network(run.head.regularizer), partial(torch.optim.SGD, lr=0.1)).train(3)
    with torch.device("meta"):
        run.train(3)
    assert_same(run.snapshot(), expected.snapshot())
