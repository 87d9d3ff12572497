"""The plain functions. The contract suite checks what they compute, through the regularizers."""

import itertools

import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CHAIN, GROUPS, weight
from torchmtl import prox

TWINS = {
    "l1": ((0.5,), mtl.L1(0.5)),
    "l21": ((1.2,), mtl.L21(1.2)),
    "l1inf": ((1.5,), mtl.L1Inf(1.5)),
    "group_lasso": ((1.5, torch.tensor(GROUPS)), mtl.GroupLasso(1.5, GROUPS)),
    "trace": ((1.4,), mtl.Trace(1.4)),
    "ridge": ((0.5,), mtl.Ridge(0.5)),
    "task_variance": ((0.5,), mtl.TaskVariance(0.5)),
    "task_graph": ((0.5, torch.tensor(CHAIN)), mtl.TaskGraph(0.5, CHAIN)),
    "shared_subspace": ((1.0, 0.6, 0.1, 1), mtl.SharedSubspace(0.6, 0.1, 1)),
    "capped_l1": ((0.5, 1.5), mtl.CappedL1(0.5, 1.5)),
    "l21_ball": ((2.0,), mtl.L21Ball(2.0)),
    "l1inf_ball": ((2.0,), mtl.L1InfBall(2.0)),
    "trace_ball": ((2.0,), mtl.TraceBall(2.0)),
    "max_features": ((2,), mtl.MaxFeatures(2)),
    "max_rank": ((2,), mtl.MaxRank(2)),
    "fused": ((0.4,), mtl.Fused(0.4)),
    "mcp": ((1.0, 0.8, 3.0), mtl.MCP(0.8, 3.0)),
    "scad": ((1.0, 0.8, 3.7), mtl.SCAD(0.8, 3.7)),
}


@pytest.mark.parametrize("name", prox.__all__)
def test_a_function_is_the_prox_of_its_regularizer(name):
    arguments, regularizer = TWINS[name]
    torch.testing.assert_close(
        getattr(prox, name)(weight(0), *arguments), regularizer.prox(weight(0), 1.0)
    )


@pytest.mark.parametrize("name", ["l1", "l21", "l1inf", "l21_ball", "l1inf_ball", "max_features"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_short_columns_become_exact_zeros(name, dtype):
    w = (weight(0).sign() * torch.tensor([5, 0.01, 4.5, 0.01, 0.01, 0.01])).to(dtype)
    kept = getattr(prox, name)(w, *TWINS[name][0]).any(0)
    assert kept.tolist() == [True, False, True, False, False, False]


def test_half_precision_is_computed_in_float32():
    w = torch.full((4, 2), 300.0, dtype=torch.float16)  # Its squares overflow float16.
    assert torch.equal(prox.l21(w, 300.0), w / 2)


@pytest.mark.parametrize("shape", [(100, 300), (1000, 20), (2, 5000)])
@pytest.mark.parametrize("t", [0.0, 0.5, 30.0])
def test_a_large_l1inf_prox_meets_its_optimality_condition(shape, t):
    w = torch.randn(shape, dtype=torch.float64).round(decimals=1)  # with ties
    v = prox.l1inf(w, t)
    torch.testing.assert_close((w - v).abs().sum(0), w.abs().sum(0).clamp_max(t))
    height = v.abs().amax(0)
    torch.testing.assert_close(v, w.clamp(-height, height))


@pytest.mark.parametrize("shape", [(5, 40), (40, 5)])
@pytest.mark.parametrize("t", [1e-11, 1e-4, 2.0])
def test_the_trace_prox_resolves_singular_values_of_any_size(shape, t):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=torch.float64), full_matrices=False)
    values = torch.tensor([10, 1, 1e-3, 1e-7, 1e-10], dtype=torch.float64)
    expected = (left * (values - t).clamp_min(0)) @ right
    torch.testing.assert_close(prox.trace((left * values) @ right, t), expected, atol=1e-12, rtol=0)


def test_the_trace_prox_has_the_right_gradient_at_repeated_singular_values():
    w = (2 * torch.eye(3, 5, dtype=torch.float64)).index_fill(0, torch.tensor(2), 0)
    assert torch.autograd.gradcheck(lambda w: prox.trace(w, 0.5), w.requires_grad_())


def test_max_features_is_the_nearest_of_all_supports():
    w = weight(1)
    lost = [w[:, dropped].square().sum() for dropped in itertools.combinations(range(6), 4)]
    assert (prox.max_features(w, 2) - w).square().sum() == pytest.approx(min(lost))


@pytest.mark.parametrize(
    ("w", "t", "error", "message"),
    [
        (torch.ones(3), 1.0, ValueError, "matrix"),
        (torch.ones(2, 3, dtype=torch.int64), 1.0, TypeError, "floating"),
        (torch.ones(2, 3), -1.0, ValueError, "at least 0"),
        (torch.ones(2, 3), torch.ones(2), ValueError, "3 of them"),
    ],
)
def test_bad_arguments_are_refused(w, t, error, message):
    with pytest.raises(error, match=message):
        prox.l21(w, t)
