"""Heads that are held, pruned, reparametrised or solved anew under the optimizer."""

import gc
import warnings
from functools import partial

import cvxpy as cp
import pytest
import torch
from torch import nn, optim
from torch.nn.utils import parametrizations, prune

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

X, Y = regression()
SOME = torch.arange(N_FEATURES) % 3 > 0


def head_under(regularizer):
    return mtl.MultiTaskLinear(N_FEATURES, N_TASKS, regularizer=regularizer, dtype=X.dtype)


def objective(head):
    return (squared_loss(head(X), Y) + head.penalty()).item()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "replacement", [mtl.Sum([]), mtl.L21(0.2), mtl.Trace(0.2) + mtl.L1(0.05)], ids=repr
)
def test_a_held_head_reaches_the_optimum_on_its_support(replacement):
    head = head_under(mtl.MaxFeatures(2))
    head.hold(replacement, SOME)
    descend(mtl.ProximalOptimizer(adam(head.parameters()), head), head, [(X, Y)] * 300)
    best = mtl.solve(X[:, SOME], Y, replacement, tol=1e-10)
    assert objective(head) == pytest.approx(best.objective, rel=1e-6)
    assert not head.support[~SOME].any()


@pytest.mark.parametrize("rule", ["exact", "plain"])
def test_a_limit_can_be_tightened_and_released(rule):
    run = Run(network(mtl.MaxRank(1)), rule=rule)
    for replacement, rank in [(mtl.Sum([]), 4), (mtl.MaxRank(3), 3), (mtl.MaxRank(2), 2)]:
        run.head.hold(replacement)
        assert run.train(2).head.rank == rank
    run.head.release()
    assert run.train(1).head.rank == 1


def test_a_bad_hold_is_refused():
    head = head_under(mtl.L21(0.1))
    with pytest.raises(ValueError, match="a boolean for each of the 16"):
        head.hold(support=torch.tensor([1, 2]))
    with pytest.raises(ValueError, match="has the parts"):
        head.hold(mtl.Decomposed(a=mtl.L1(0.1), b=mtl.L21(0.1)))
    assert head.held is None


def test_a_run_resumes_after_a_new_solve_and_before_its_hold_is_back():
    def solve_anew(run):
        mtl.refit(run.model, [[each.float() for each in run.data]], loss="squared")
        run.head.hold(mtl.Trace(0.1) + mtl.L1(0.01), run.head.support)
        return run

    stopped, resumed = solve_anew(solve_anew(Run().train(5)).train(5)), Run()
    resumed.optimizer.load_state_dict(
        {**stopped.optimizer.state_dict(), "state": stopped.snapshot()[1]}
    )
    resumed.model.load_state_dict(stopped.model.state_dict())
    resumed.head.hold(*stopped.head.held)
    assert_same(resumed.train(5).snapshot(), stopped.train(5).snapshot())


@pytest.mark.parametrize(
    "inner",
    [
        partial(optim.SGD, lr=0.05, momentum=0.9),
        partial(optim.Adam, lr=0.01),
        partial(optim.LBFGS, max_iter=1),
    ],
    ids=["SGD", "Adam", "L-BFGS"],
)
def test_after_a_refit_the_old_momentum_does_not_pull_the_head_away(inner):
    def drift(refits):
        torch.manual_seed(0)
        head = head_under(mtl.Ridge(0.2))
        optimizer = mtl.ProximalOptimizer(inner(head.parameters()), head)

        def closure():
            optimizer.zero_grad()
            (loss := squared_loss(head(X), Y)).backward()
            return loss

        for _ in range(5):
            optimizer.step(closure)
        if refits:
            solution = mtl.refit(head, [(X, Y)], loss="squared", tol=1e-14)
        else:
            solution = head.fit(X, Y, tol=1e-14)
        optimizer.step(closure)
        return torch.dist(head.weight, solution.weight)

    assert drift(True) < 1e-6
    assert inner.func is optim.LBFGS or drift(False) > 1e-3


def is_applied(head):
    """Whether a schedule finds no reason to warn of a missing ProximalOptimizer."""
    batches = [(X[:, : head.in_features].float(), Y[:, : head.out_features].float())]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mtl.RefitSchedule(head, batches, loss="squared", steps=100).step()
    return not any("No optimizer applies" in str(each.message) for each in caught)


def test_whether_an_optimizer_applies_the_regularizer():
    model = network()
    assert not is_applied(model[2])
    assert is_applied(mtl.MultiTaskLinear(3, 2))
    model.optimizer = mtl.ProximalOptimizer(adam(model.parameters()), model)
    assert is_applied(head := model[2])
    assert not is_applied(network()[2])
    del model
    gc.collect()
    assert not is_applied(head)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["L21", "Trace"])
def test_a_head_pruned_during_the_run_reaches_the_optimum_under_its_mask(name):
    head = head_under(getattr(mtl, name)(0.2))
    optimizer = mtl.ProximalOptimizer(adam(head.parameters()), head)
    descend(optimizer, head, [(X, Y)] * 3)
    prune.random_unstructured(head, "weight", 0.3)
    optimizer.param_groups[0]["lr"] = 0.03
    descend(optimizer, head, [(X, Y)] * 400)

    w, b = cp.Variable((N_TASKS, N_FEATURES)), cp.Variable((1, N_TASKS))
    penalty = cp.sum(cp.norm(w, axis=0)) if name == "L21" else cp.normNuc(w)
    fit = cp.sum_squares(X.numpy() @ w.T + torch.ones(len(X), 1).numpy() @ b - Y.numpy())
    pinned = cp.multiply(w, 1 - head.weight_mask.numpy()) == 0
    best = cp.Problem(cp.Minimize(fit / (2 * len(X)) + 0.2 * penalty), [pinned]).solve("CLARABEL")
    assert objective(head) == pytest.approx(best, rel=1e-5)
    assert name == "Trace" or torch.equal(head.support, torch.tensor(w.value).norm(dim=0) > 1e-5)


def test_a_reparametrised_weight_is_refused_with_its_cause():
    run, layer = Run().train(1), parametrizations.weight_norm(nn.Linear(3, 2))
    run.backward()
    parametrizations.weight_norm(run.head)
    with pytest.raises(ValueError, match="computed from other parameters"), torch.no_grad():
        run.optimizer.step()
    with pytest.raises(ValueError, match="computed from other parameters"):
        mtl.ProximalOptimizer(adam(layer.parameters()), {layer.weight: mtl.L21(0.1)})
