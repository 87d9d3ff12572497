"""No change of a head's state in the middle of a run lets the next step throw the weight far."""

import math

import pytest
import torch

import torchmtl as mtl
from tests.optim.runs import N_FEATURES, N_TASKS, Run, adam, regression, squared_loss

X, Y = regression()
RATE = 1e-3
FIRST, LAST = torch.arange(N_FEATURES) < 6, torch.arange(N_FEATURES) >= 3


class MutableL1(mtl.Regularizer):
    def __init__(self, strength):
        self.strength = strength

    def __call__(self, w):
        return self.strength * w.abs().sum()

    def prox(self, w, step):
        return w.sign() * (w.abs() - self.strength * step).clamp_min(0)


def replace(regularizer):
    return lambda head: setattr(head, "regularizer", regularizer)


def load(head):
    head.load_state_dict({"weight": 3 * head.weight.flip(0), "bias": head.bias})


def hold_and_release(head, train):
    head.hold(mtl.Sum([]), head.support)
    train(30)
    head.release()


def lift_and_restore(head, train):
    regularizer, head.regularizer = head.regularizer, None
    train(30)
    head.regularizer = regularizer


def move_the_support(head, train):
    head.hold(support=FIRST)
    train(30)
    head.hold(support=LAST)


def modify_under_a_hold(head, train):
    head.hold(support=LAST)
    head.regularizer.strength = 1
    train(30)
    head.regularizer.strength = 1e-6


REPLACED = [
    (mtl.Fused(1e-6), mtl.Fused(1.0)),
    (mtl.TaskVariance(1e-6), mtl.TaskVariance(1.0)),
    (mtl.L21(1e-6) + mtl.Fused(1e-6), mtl.L21(1e-6) + mtl.Fused(1.0)),
    (mtl.Trace(1.0), mtl.Trace(1e-6)),
    (mtl.L21(0.3), mtl.L1(0.3 / N_TASKS**0.5)),
    (mtl.L21(0.5), mtl.MCP(0.5)),
    (mtl.L21Ball(0.3), mtl.L21Ball(2.0)),
    (mtl.TraceBall(2.0), mtl.TraceBall(0.3)),
    (mtl.MaxFeatures(3), mtl.MaxFeatures(6)),
    (mtl.MaxFeatures(6), mtl.MaxFeatures(3)),
    (mtl.MaxFeatures(3), mtl.L21(1.0)),
    (mtl.L21(1e-3), mtl.MaxFeatures(3)),
    (mtl.MaxRank(1), mtl.MaxRank(3)),
    (None, mtl.L21(1.0)),
    (None, mtl.MaxFeatures(3)),
]
CHANGES = {
    f"{old} to {new}": (old, lambda head, _, new=new: replace(new)(head)) for old, new in REPLACED
}
for each in mtl.L21(0.3), mtl.Fused(0.3), mtl.MaxFeatures(3), mtl.MaxFeatures(3) + mtl.Ridge(0.1):
    CHANGES |= {
        f"{each} solved": (each, lambda head, _: head.fit(X, Y.flip(1))),
        f"{each} loaded": (each, lambda head, _: load(head)),
        f"{each} released": (each, hold_and_release),
        f"{each} lifted and restored": (each, lift_and_restore),
    }
CHANGES |= {
    "another support": (mtl.Ridge(0.01), move_the_support),
    "written through .data": (mtl.L21(0.3), lambda head, _: head.weight.data.mul_(-2)),
    "modified in place": (
        MutableL1(1e-6),
        lambda head, _: vars(head.regularizer).update(strength=1),
    ),
    "modified in place under a hold": (MutableL1(1e-6), modify_under_a_hold),
}


@pytest.mark.parametrize("resumed", [False, True], ids=["", "resumed"])
@pytest.mark.parametrize("name", CHANGES)
def test_the_next_step_is_an_ordinary_one(name, resumed):
    regularizer, change = CHANGES[name]
    regularizer = MutableL1(1e-6) if isinstance(regularizer, MutableL1) else regularizer
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer, dtype=X.dtype)
    head.fit(X, Y)
    optimizer = mtl.ProximalOptimizer(adam(head.parameters(), RATE), head)

    def train(n_steps):
        for _ in range(n_steps):
            optimizer.zero_grad()
            squared_loss(head(X), Y).backward()
            optimizer.step()

    train(20)
    change(head, train)
    if resumed:
        optimizer.load_state_dict(optimizer.state_dict())
    # A constraint must be met at once, and its projection is the least move that does so.
    before = head.weight.detach().clone()
    for rule in head.regularized_parameters().values():
        before = rule.prox(before, 0.0)
    train(3)
    assert 0 < (head.weight - before).abs().max() < 30 * RATE


def step_the_inner_optimizer(run):
    run.backward()
    run.inner.step()


def add_noise(run):
    run.head.weight.add_(RATE * torch.randn_like(run.head.weight))


def trained_run(regularizer):
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer, dtype=X.dtype)
    head.fit(X, Y)
    run = Run(torch.nn.Sequential(head), lambda parameters: adam(parameters, RATE))
    run.batch = lambda step: (X, Y)
    return run.train(20)


WRITES = {
    "a step of the inner optimizer": (mtl.MaxFeatures(3), step_the_inner_optimizer),
    "noise": (mtl.MaxFeatures(3), torch.no_grad()(add_noise)),
    "negated": (mtl.L21(0.3), lambda run: run.head.weight.detach().neg_()),
    "negated through .data": (mtl.Trace(0.5), lambda run: run.head.weight.data.neg_()),
}


@pytest.mark.parametrize("name", WRITES)
def test_a_write_that_is_small_or_keeps_the_norm_is_followed_by_ordinary_steps(name):
    regularizer, write = WRITES[name]
    run = trained_run(regularizer)
    write(run)
    before = run.head.weight.detach().clone()
    assert (run.train(3).head.weight - before).abs().max() < 10 * RATE


def test_a_head_that_is_reset_searches_for_its_features_again():
    run = trained_run(mtl.MaxFeatures(3))
    run.head.reset_parameters()
    first = run.head.regularizer.prox(run.head.weight.detach(), 0.0).any(0)
    assert not torch.equal(run.train(3).head.support, first)


def test_a_run_of_version_1_0_under_a_limit_resumes_without_a_search():
    head = mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=mtl.MaxFeatures(6), dtype=X.dtype)
    head.fit(X, Y)
    optimizer = mtl.ProximalOptimizer(adam(head.parameters(), RATE), head)

    def train(n_steps):
        for _ in range(n_steps):
            optimizer.zero_grad()
            squared_loss(head(X[:20]), Y[:20]).backward()
            optimizer.step()

    train(8)
    saved, before = optimizer.state_dict(), head.weight.detach().clone()
    state = saved["state"][0]["proximal"]
    state["signature"].fill_(math.inf)
    state["means"][2] = 0.7 * state["means"][1]
    optimizer.load_state_dict(saved)
    train(3)
    assert (head.weight - before).abs().max() < 30 * RATE
