"""It stands wherever a torch optimizer does."""

from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler

import torchmtl as mtl
from tests.optim.runs import Run, adam, assert_same, network, squared_loss
from tests.versions import OLD

both_rules = pytest.mark.parametrize("rule", ["exact", "plain"])


def test_it_is_an_optimizer_and_shares_the_inner_ones_groups():
    run = Run().train(2)
    assert isinstance(run.optimizer, optim.Optimizer)
    assert run.optimizer.optimizer is run.inner
    for loader in (run.optimizer, run.inner):
        loader.load_state_dict(run.optimizer.state_dict())
        assert run.optimizer.param_groups is run.inner.param_groups
        assert run.optimizer.state is run.inner.state
        assert run.optimizer.defaults is run.inner.defaults
    assert "Adam" in repr(run.optimizer)
    assert "rule='exact'" in repr(run.optimizer)


SCHEDULERS = {
    "step": partial(lr_scheduler.StepLR, step_size=2),
    "from zero": partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: step / 5),
    "restarts": partial(lr_scheduler.CosineAnnealingWarmRestarts, T_0=4),
    "one cycle": partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=10),
    "plateau": partial(lr_scheduler.ReduceLROnPlateau, patience=0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_acts_alike_on_the_wrapper_and_on_the_inner_optimizer(name):
    runs = Run(), Run()
    for run, optimizer in zip(runs, (runs[0].optimizer, runs[1].inner), strict=True):
        scheduler = SCHEDULERS[name](optimizer)
        for step in range(6):
            run.train(1, step)
            scheduler.step(*([1.0] if name == "plateau" else []))
        assert run.inner.param_groups[0]["lr"] != 0.03
    assert_same(runs[0].snapshot(), runs[1].snapshot())


@both_rules
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_tensor_rate_acts_as_a_number(rule, shape):
    if shape and OLD:
        pytest.skip("this torch's schedulers take no rate with a dimension")
    runs = [
        Run(inner=partial(adam, lr=rate), rule=rule) for rate in (0.03, torch.full(shape, 0.03))
    ]
    for run in runs:
        scheduler = lr_scheduler.ExponentialLR(run.optimizer, 0.9)
        for step in range(5):
            run.train(1, step)
            scheduler.step()
    torch.testing.assert_close(runs[0].model.state_dict(), runs[1].model.state_dict())


@pytest.mark.parametrize("options", [{}, {"foreach": True}, {"fused": True}], ids=str)
def test_the_gradient_is_left_as_the_user_had_it(options):
    inner = partial(optim.SGD, lr=0.02, momentum=0.9, nesterov=True, **options)
    run = Run(inner=inner).train(5)
    run.backward()
    gradient, expected = run.head.weight.grad, run.head.weight.grad.clone()
    run.optimizer.step()
    assert run.head.weight.grad is gradient
    assert_same(gradient, expected)


@both_rules
def test_a_closure_gives_the_same_step_and_its_own_loss(rule):
    run, losses = Run(rule=rule), []

    def closure(step):
        losses.append(run.backward(step))
        return losses[-1]

    for step in range(5):
        assert run.optimizer.step(closure=partial(closure, step)) is losses[step]
    assert len(losses) == 5
    assert_same(run.snapshot(), Run(rule=rule).train(5).snapshot())


def test_lbfgs_returns_the_data_loss_and_leaves_the_data_gradient():
    run = Run(inner=partial(optim.LBFGS, max_iter=3, line_search_fn="strong_wolfe"))
    gradients = []

    def closure():
        loss = run.backward()
        gradients.append(run.head.weight.grad.clone())
        return loss

    run.optimizer.step(closure)
    before = run.loss()
    assert run.optimizer.step(closure) == before
    assert_same(run.head.weight.grad, gradients[-1])


def test_an_error_in_the_inner_step_loses_nothing():
    run = Run().train(3)
    run.backward(3)
    gradient, before = run.head.weight.grad, run.snapshot()

    def interrupt(*_):
        raise KeyboardInterrupt

    with run.inner.register_step_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        run.optimizer.step()
    assert run.head.weight.grad is gradient
    assert_same(run.snapshot(), before)


def test_step_hooks_see_the_data_gradient_before_and_the_prox_after():
    run, seen = Run().train(30), []
    weight = run.head.weight
    run.optimizer.register_step_pre_hook(lambda *_: seen.append(weight.grad.clone()))
    run.optimizer.register_step_post_hook(lambda *_: seen.append(weight.detach().clone()))
    run.train(1)
    assert_same(seen, [weight.grad, weight.detach()])
    assert not seen[1].any(0).all()


def test_state_dict_hooks_run_once_and_can_rewrite():
    optimizer, calls = Run().train(1).optimizer, []
    optimizer.register_state_dict_pre_hook(lambda _: calls.append("save"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    saved = optimizer.state_dict()
    optimizer.load_state_dict(saved)
    assert list(saved) == ["wrapped"]
    assert calls == ["save", "loaded"]


def test_a_frozen_head_can_join_through_add_param_group():
    model = network()
    model[-1].requires_grad_(False)
    run = Run(model, lambda parameters: adam(p for p in parameters if p.requires_grad)).train(2)
    run.head.requires_grad_(True)
    run.optimizer.add_param_group({"params": run.head.parameters(), "lr": 0.05})
    assert len(run.inner.param_groups) == 2
    assert not run.train(30).head.support.all()


def test_accumulated_gradients_give_one_prox():
    whole, split = Run(network(dtype=torch.float64)).train(8), Run(network(dtype=torch.float64))
    for step in range(8):
        split.optimizer.zero_grad(set_to_none=False)
        for x, y in zip(*(tensor.chunk(3) for tensor in split.batch(step)), strict=True):
            (squared_loss(split.model(x), y) / 3).backward()
        split.optimizer.step()
    torch.testing.assert_close(split.snapshot(), whole.snapshot())


def test_clipping_in_a_closure_acts_on_the_data_gradient_alone():
    run, seen = Run(inner=partial(optim.SGD, lr=0.1)).train(3), []
    weight = run.head.weight
    subgradient = run.optimizer.state[weight]["proximal"]["subgradients"][0].clone()
    run.inner.register_step_post_hook(lambda *_: seen.append(weight.grad.clone()))

    def closure():
        run.backward()
        nn.utils.clip_grad_norm_(run.model.parameters(), 1e-3)

    run.optimizer.step(closure)
    assert weight.grad.norm() <= 1e-3 < subgradient.norm()
    assert_same(seen, [weight.grad + subgradient])


@both_rules
@pytest.mark.parametrize("regularizer", [None, mtl.L21(0.0)], ids=repr)
def test_without_a_penalty_it_is_the_inner_optimizer(rule, regularizer):
    wrapped, bare = Run(rule=rule), Run()
    wrapped.head.regularizer, bare.optimizer = regularizer, bare.inner
    assert_same(wrapped.train(5).snapshot(), bare.train(5).snapshot())


def test_a_dict_acts_as_the_module_does_also_after_the_parameters_are_swapped():
    run = Run()
    run.optimizer = mtl.ProximalOptimizer(run.inner, {run.head.weight: run.head.regularizer})
    # Accelerate does this when it shards a model or moves it to another kind of device.
    run.model = network()
    run.optimizer.param_groups[0]["params"] = list(run.model.parameters())
    assert_same(run.train(5).snapshot(), Run().train(5).snapshot())


def test_the_state_follows_a_change_of_dtype():
    run = Run(inner=partial(optim.SGD, lr=0.1)).train(3)
    run.model.double()
    assert run.train(1).head_snapshot()[1]["subgradients"].dtype == torch.float64


def test_tied_heads_get_one_prox():
    run, other = Run(), mtl.MultiTaskLinear(12, 4, regularizer=mtl.L21(0.3))
    other.weight = run.head.weight
    run.optimizer = mtl.ProximalOptimizer(run.inner, nn.ModuleList([run.model, other]))
    assert_same(run.train(5).snapshot(), Run().train(5).snapshot())
    other.regularizer = mtl.L1(0.3)
    with pytest.raises(ValueError, match=r"Two heads share '0\.2\.weight'"):
        run.train(1)
