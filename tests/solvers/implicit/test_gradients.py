"""`solve(..., differentiable=True)` against finite differences."""

import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from torch.autograd import gradcheck

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.ranks import run_ranks
from tests.solvers.oracle import make_problem, to_long

CHAIN = torch.tensor([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
REGULARIZERS = {
    "none": lambda s: None,
    "l21": mtl.L21,
    "l21 for each feature": lambda s: mtl.L21(s * torch.linspace(0, 2, 6, dtype=s.dtype)),
    "l21 over tasks": lambda s: mtl.L21(6 * s, over="tasks"),
    "l1": mtl.L1,
    "l1inf": mtl.L1Inf,
    "trace": lambda s: mtl.Trace(3 * s),
    "ridge": mtl.Ridge,
    "groups": lambda s: mtl.GroupLasso(s, [0, 0, 1, 1, 2, 2]),
    "sparse groups": lambda s: mtl.L1(s / 2) + mtl.L21(s) + mtl.Ridge(s),
    "variance": mtl.TaskVariance,
    "graph": lambda s: mtl.TaskGraph(s, CHAIN),
    "subspace": lambda s: mtl.SharedSubspace(s, s / 3, 1),
    "l21 ball": lambda s: mtl.L21Ball(4 * s),
    "l1inf ball": lambda s: mtl.L1InfBall(4 * s),
    "trace ball": lambda s: mtl.TraceBall(4 * s),
    "parts": lambda s: mtl.Decomposed(shared=mtl.L21(s), own=mtl.L1(0.75 * s)),
    "non-negative": lambda s: mtl.L21(s) + mtl.NonNegative(),
    "fused": lambda s: mtl.Fused(s) + mtl.L1(s / 3),
    "task groups": lambda s: mtl.TaskGroups(s, [[0, 1], [2]]),
    "clusters": lambda s: mtl.ClusteredTasks(s, s / 3, 2),
}


def tracked(*values):
    return [torch.as_tensor(v, dtype=torch.float64).clone().requires_grad_() for v in values]


def outputs(X, y, regularizer, **options):
    fit = mtl.solve(X, y, regularizer, differentiable=True, **options)
    return torch.cat([each.flatten() for each in (fit.weight, fit.bias, *fit.parts.values())])


def check(function, *values):
    """Along one random direction for each input, with no slack for the number of entries."""
    generator = torch.Generator().manual_seed(0)
    directions = [
        torch.randn(v.shape, generator=generator, dtype=v.dtype) for v in tracked(*values)
    ]
    mix = torch.randn(len(function(*tracked(*values))), generator=generator, dtype=torch.float64)

    def along(steps):
        return (
            function(*(v + s * d for v, s, d in zip(values, steps, directions, strict=True))) @ mix
        )

    assert gradcheck(along, tracked(torch.zeros(len(values))), eps=1e-4, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_whole_jacobian_passes_gradcheck_with_its_defaults():
    X, Y = make_problem(n=7, d=3, n_tasks=2)
    assert gradcheck(lambda X, Y, s: outputs(X, Y, mtl.L21(s)), tracked(X, Y, 0.3))


@pytest.mark.parametrize("name", REGULARIZERS)
@pytest.mark.sampled
def test_every_regularizer(name):
    X, Y = make_problem(n=30, d=6)
    check(lambda X, Y, s: outputs(X, Y, REGULARIZERS[name](s)), X, Y, torch.tensor(0.4).double())


@pytest.mark.parametrize(
    "loss",
    ["huber", "poisson", "logistic", "cross_entropy", ["cross_entropy", "logistic", "huber"]],
)
@pytest.mark.sampled
def test_every_smooth_loss(loss):
    X, Y = make_problem(loss, n=30, d=6)
    check(lambda X, s: outputs(X, Y, mtl.L21(s), loss=loss), X, torch.tensor(0.1).double())


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["huber", "poisson", mtl.losses.Logistic(pos_weight=[1, 2, 3])])
def test_the_gradient_in_the_labels(loss):
    X, Y = make_problem(n=30, d=6)
    check(lambda Y: outputs(X, Y, mtl.L21(0.05), loss=loss), Y.sigmoid().clamp(0.1, 0.9))


class Leaning(mtl.losses.Logistic):
    """Unlike its base, it is not linear in the label."""

    def value(self, z, y):
        return super().value(z, y) * (2 + y)


def test_the_gradient_in_the_labels_of_a_subclass_with_its_own_value():
    X, Y = make_problem("logistic", d=3, n_tasks=1)
    check(lambda y: outputs(X, y, mtl.Ridge(0.1), loss=Leaning()), 0.2 + 0.6 * Y)


def test_hard_labels_have_the_gradient_of_soft_ones_beside_them():
    X, Y = make_problem("logistic", n=30, d=6)
    found = [
        torch.autograd.grad(outputs(X, y, mtl.L21(0.05), loss="logistic").sum(), y)[0]
        for y in tracked(Y, Y.clamp(1e-9, 1 - 1e-9))
    ]
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


@pytest.mark.sampled
@pytest.mark.parametrize("standardize", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("layout", ["weighted", "no bias", "long", "lists", "dicts", "named"])
def test_every_layout(layout, standardize):
    X, Y = make_problem(n=30, d=6)
    missing = torch.arange(90).view(30, 3) % 7 == 0

    def function(X, Y):
        rows, y, task = to_long(X, Y.masked_fill(missing, torch.nan))
        data = {
            "weighted": {
                "X": X,
                "y": Y.masked_fill(missing, torch.nan),
                "sample_weight": torch.arange(30) % 3,
                "task_weight": [1, 2, 0.5],
            },
            "no bias": {"X": X, "y": Y[:, 0], "bias": False},
            "long": {"X": rows, "y": y, "task": task},
            "lists": {
                "X": [X[:20], CHAIN.repeat(1, 2).numpy(), X],
                "y": [Y[:20, 0], [1, 2, 4], Y[:, 2]],
            },
            "dicts": {"X": {"a": X[:20], "b": X[5:]}, "y": {"b": Y[5:, 1], "a": Y[:20, 0]}},
            "named": {"X": X, "y": {"pair": Y[:, :2], "one": Y[:, 2]}},
        }[layout]
        regularizer = mtl.L21(0.3) + mtl.Ridge(0.01)
        return outputs(**data, regularizer=regularizer, standardize=standardize)

    check(function, X, Y)


def test_a_sparse_x_passes_gradients_to_the_rest():
    X, Y = make_problem(n=30, d=6)
    sparse = scipy.sparse.csr_array(X.numpy())

    def function(Y, s):
        return mtl.solve(sparse, Y, mtl.L21(s), differentiable=True).predict(sparse).flatten()

    check(function, Y, torch.tensor(0.4).double())


@pytest.mark.parametrize("task", [None, torch.arange(10) % 3])
def test_predictions_carry_gradients_to_the_new_rows_too(task):
    X, Y = make_problem(n=30, d=6)

    def function(X):
        fit = mtl.solve(X[:20], Y[:20], mtl.L21(0.3), differentiable=True)
        return fit.predict(X[20:], task).flatten()

    check(function, X)


def test_float32_under_autocast_agrees_with_float64():
    X, Y = make_problem("cross_entropy", n=60, d=6)
    found = []
    for x in X.clone().requires_grad_(), X.float().requires_grad_():
        with torch.autocast("cpu"):
            fit = mtl.solve(x, Y, mtl.L21(0.05), loss="cross_entropy", differentiable=True)
            found.append(torch.autograd.grad(fit.predict(x).square().mean(), x)[0].double())
    assert (found[0] - found[1]).norm() < 1e-2 * found[0].norm()


def test_the_graph_does_not_grow_with_the_iterations():
    X, Y = tracked(*make_problem())
    found = []
    for tol in 1e-2, 1e-10:
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, s=saved: s.append(t) or t, id):
            fit = mtl.solve(X, Y, mtl.L21(0.1), method="ista", tol=tol, differentiable=True)
        found.append((fit.n_iter, sum(each.numel() for each in saved)))
    assert found[1][0] > 3 * found[0][0]
    assert found[1][1] == found[0][1] > 0


def test_the_solution_is_that_of_a_plain_solve_and_needs_no_graph():
    X, Y = make_problem()
    plain = mtl.solve(X, Y, mtl.L21(0.1), tol=1e-11)
    with torch.inference_mode():
        fit = mtl.solve(X.clone(), Y, mtl.L21(0.1), differentiable=True)
    assert torch.equal(fit.weight, plain.weight)
    assert fit.gap == plain.gap


def test_a_weight_of_zeros_passes_a_gradient_to_the_targets_only():
    X, Y, strength = tracked(*make_problem(), 100.0)
    outputs(X, Y, mtl.L21(strength)).sum().backward()
    assert not X.grad.any()
    assert strength.grad == 0
    torch.testing.assert_close(Y.grad, torch.full_like(Y, 1 / 40))


@pytest.mark.parametrize("regularizer", [None, mtl.L1(0.01), mtl.L21(0.01)])
def test_a_solution_that_is_not_unique_has_no_gradient(regularizer):
    X, Y = tracked(*make_problem())
    twice = X.repeat(1, 2)
    fit = mtl.solve(twice, Y, regularizer, differentiable=True)
    with pytest.warns(mtl.DataWarning, match="not unique"):
        fit.predict(twice).square().sum().backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="not unique"):
        fit.weight[:, :8].square().sum().backward()


def test_writing_to_x_before_the_backward_pass_is_noticed():
    X, Y = make_problem()
    total = outputs(X, *tracked(Y), mtl.L21(0.1)).sum()
    X.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        total.backward()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hinge"}, "smooth loss"),
        ({"loss": "calibrated"}, "smooth loss"),
        ({"regularizer": mtl.MaxFeatures(2)}, "convex"),
        ({"regularizer": mtl.Trace(0.1) + mtl.L1(0.1)}, "closed form"),
        ({"sample_weight": torch.ones(40, requires_grad=True)}, "sample_weight"),
        ({"X": torch.eye(40).to_sparse().requires_grad_()}, "sparse"),
    ],
)
def test_the_rest_is_refused(options, message):
    X, Y = make_problem("logistic")
    with pytest.raises(ValueError, match=message):
        mtl.solve(**{"X": X, "y": Y} | options, differentiable=True)


@pytest.mark.slow
def test_an_accelerator_gives_the_same_gradients():
    X, Y = make_problem(n=12, d=3)
    found = []
    with Accelerator() as gpu:
        for device in "cpu", gpu.device:
            x, y, strength = inputs = tracked(X, Y, 0.2)
            total = outputs(x.to(device), y.to(device), mtl.L21(strength), standardize=True).sum()
            found.append(torch.autograd.grad(total, inputs))
    torch.testing.assert_close(*found, atol=1e-5, rtol=1e-5)


def test_a_path_is_refused():
    with pytest.raises(TypeError, match="solve alone"):
        mtl.path(*make_problem(), mtl.L21(1.0), differentiable=True)


def gradients_of_rows(rank, rows):
    X, Y = make_problem()
    X, Y, strength = inputs = tracked(X[rows[rank]], Y[rows[rank]], 0.2)
    group = dist.group.WORLD if len(rows) > 1 else None
    options = {"standardize": True, "differentiable": True, "process_group": group}
    fit = mtl.solve(X, Y, mtl.L21(strength), **options)
    return torch.autograd.grad(fit.predict(X).sin().sum(), inputs)


@pytest.mark.slow
def test_ranks_get_the_gradient_of_the_sum_of_their_losses():
    X, Y, strength = zip(*run_ranks(gradients_of_rows, 2, [slice(13), slice(13, 40)]), strict=True)
    expected = gradients_of_rows(0, [slice(40)])
    torch.testing.assert_close(
        (torch.cat(X), torch.cat(Y), sum(strength)), expected, atol=1e-4, rtol=1e-4
    )
