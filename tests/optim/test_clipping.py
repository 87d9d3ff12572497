"""Clipping inside the step keeps the strength, and clipping outside it is reported."""

import pytest
import torch
from torch import nn

import torchmtl as mtl
from tests.optim.runs import N_FEATURES, N_TASKS, Run, adam, descend, network, regression
from tests.optim.test_changes import MutableL1


def test_a_clipped_run_reaches_the_optimum():
    (x, y), regularizer = regression(), mtl.L21(0.2)
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer, dtype=x.dtype)
    optimizer = mtl.ProximalOptimizer(adam(head.parameters()), head, max_grad_norm=0.1)
    descend(optimizer, head, [(x, y)] * 300)
    torch.testing.assert_close(head.weight, mtl.solve(x, y, regularizer).weight, rtol=0, atol=1e-3)


def test_the_inner_optimizer_sees_the_limit():
    run, norms = Run(max_grad_norm=0.01), []
    gradients = lambda: [p.grad for p in run.model.parameters()]  # noqa: E731
    run.inner.register_step_pre_hook(lambda *_: norms.append(nn.utils.get_total_norm(gradients())))
    run.train(40)
    assert norms == pytest.approx([0.01] * 40, rel=1e-4)
    with pytest.raises(ValueError, match="max_grad_norm must be None or a positive"):
        run.optimizer.max_grad_norm = 0


def train_clipped(regularizer, clip, limit):
    run = Run(network(regularizer))
    for step in range(40):
        run.backward(step)
        clip(run.model.parameters(), limit)
        run.optimizer.step()


@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_clipping_outside_is_reported_where_it_matters(clip, recwarn):
    train_clipped(mtl.L21(0.1), clip, 100.0)
    train_clipped(mtl.MaxFeatures(3), clip, 0.05)
    assert not recwarn
    with pytest.warns(UserWarning, match="max_grad_norm"):
        train_clipped(mtl.L21(0.1), clip, 0.05)


def test_a_users_penalty_with_a_mask_is_not_taken_for_a_constraint():
    regularizer = MutableL1(0.01)
    regularizer.mask = None
    with pytest.warns(UserWarning, match="max_grad_norm"):
        train_clipped(regularizer, nn.utils.clip_grad_norm_, 0.05)
