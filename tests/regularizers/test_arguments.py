"""Strengths: learnt ones, and wrong ones."""

import io
import math

import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CHAIN, GROUPS, NESTED, weight
from tests.solvers.oracle import make_problem

BY_STRENGTH = {
    "l1": mtl.L1,
    "l21": mtl.L21,
    "l21 over tasks": lambda s: mtl.L21(s, over="tasks"),
    "l1inf": mtl.L1Inf,
    "group lasso": lambda s: mtl.GroupLasso(s, GROUPS),
    "trace": mtl.Trace,
    "ridge": mtl.Ridge,
    "variance": mtl.TaskVariance,
    "graph": lambda s: mtl.TaskGraph(s, CHAIN),
    "subspace": lambda s: mtl.SharedSubspace(s, 0.1, 1),
    "capped": lambda s: mtl.CappedL1(s, 1.5),
    "l21 ball": mtl.L21Ball,
    "l1inf ball": mtl.L1InfBall,
    "trace ball": mtl.TraceBall,
    "fused": mtl.Fused,
    "task groups": lambda s: mtl.TaskGroups(s, NESTED),
    "clustered": lambda s: mtl.ClusteredTasks(s, 0.1, 2),
    "mcp": mtl.MCP,
    "scad": mtl.SCAD,
    "multiple": lambda s: s * (mtl.L21(1.0) + mtl.Ridge(0.5)),
    "sum": lambda s: mtl.Trace(s) + mtl.L1(0.1),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", BY_STRENGTH)
def test_value_and_prox_are_differentiable_in_the_strength(name):
    def both(strength):
        regularizer = BY_STRENGTH[name](strength)
        return regularizer.prox(weight(0), 0.9), regularizer(weight(1) / 50)

    assert torch.autograd.gradcheck(both, torch.tensor(0.8, dtype=torch.float64).requires_grad_())


@pytest.mark.parametrize("kind", [mtl.L1, mtl.L21, mtl.L1Inf])
def test_each_feature_may_have_a_learnt_strength(kind):
    strengths = torch.linspace(0.2, 2, 6, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda s: kind(s).prox(weight(0), 0.9), strengths)


@pytest.mark.parametrize("name", BY_STRENGTH)
@pytest.mark.parametrize("strength", [-0.1, math.nan])
def test_a_negative_or_nan_strength_is_refused(name, strength):
    with pytest.raises(ValueError, match=r"strength|radius"):
        BY_STRENGTH[name](strength)


@pytest.mark.parametrize(
    ("regularizer", "message"),
    [
        (mtl.GroupLasso(0.1, [0, 0, 1]), "groups"),
        (mtl.L21([0.1, 0.2]), "2 values.*6 features"),
        (mtl.TaskGraph(0.1, torch.ones(2, 2)), "adjacency"),
        (mtl.TaskGroups(0.1, [[0, 3]]), "groups names the row 3"),
    ],
    ids=repr,
)
def test_a_size_that_does_not_fit_the_weight_is_refused(regularizer, message):
    with pytest.raises(ValueError, match=message):
        regularizer.prox(weight(0), 1.0)


def test_a_ridge_by_task_is_not_equal_to_one_by_feature():
    assert mtl.Ridge([[1.0], [2.0]]) != mtl.Ridge([1.0, 2.0])


@pytest.mark.parametrize("regularizer", [mtl.Ridge([math.inf]), mtl.LearnedSharing()], ids=repr)
def test_it_loads_with_weights_only(regularizer):
    torch.save(regularizer, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True) == regularizer


def test_no_times_an_infinite_ridge_is_no_penalty():
    assert 0 * mtl.Ridge([1.0, math.inf]) == mtl.Ridge([0.0, 0.0])


def test_strengths_of_task_groups_are_not_taken_for_those_of_features():
    X, Y = make_problem(d=2)
    groups = mtl.TaskGroups([0.0, 0.3], [[0], [0, 1, 2]])
    fit = mtl.solve(X, Y, groups + mtl.Ridge([0.0, 0.5]))
    assert fit.converged


def test_a_learnt_ridge_that_has_become_zero_leaves_the_other_term():
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.L21(0.2) + mtl.Ridge(torch.zeros((), requires_grad=True)))
    assert fit.converged
    assert fit.objective == pytest.approx(mtl.solve(X, Y, mtl.L21(0.2)).objective, rel=1e-4)
