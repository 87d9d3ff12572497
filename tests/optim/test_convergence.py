"""The exact rule ends where `solve` does."""

from functools import cache, partial

import pytest
import torch
from torch import nn, optim

import torchmtl as mtl
from tests.optim.runs import N_FEATURES, N_TASKS, descend, regression, squared_loss

# Each optimizer with a rate that suits it, and the number of steps that it is given.
OPTIMIZERS = {
    "SGD": (partial(optim.SGD, lr=0.1), 500),
    "momentum": (partial(optim.SGD, lr=0.04, momentum=0.9), 250),
    "Nesterov": (partial(optim.SGD, lr=0.04, momentum=0.9, nesterov=True), 250),
    "Adam": (partial(optim.Adam, lr=0.03), 250),
    "AMSGrad": (partial(optim.Adam, lr=0.03, amsgrad=True), 250),
    "NAdam": (partial(optim.NAdam, lr=0.05), 300),
    "RAdam": (partial(optim.RAdam, lr=0.1), 300),
    "Adamax": (partial(optim.Adamax, lr=0.05), 300),
    "RMSprop": (partial(optim.RMSprop, lr=0.01), 400),
    "Adagrad": (partial(optim.Adagrad, lr=0.3), 300),
    "Adafactor": (partial(optim.Adafactor, lr=0.1), 1000),
    **({"Muon": (partial(optim.Muon, lr=0.05), 300)} if hasattr(optim, "Muon") else {}),
    "L-BFGS": (optim.LBFGS, 30),
}
REGULARIZERS = {"L21": mtl.L21(0.2), "L1Inf": mtl.L1Inf(0.4), "Trace": mtl.Trace(0.3)}
X, Y = regression()


@cache
def optimum(name):
    return mtl.solve(X, Y, REGULARIZERS[name], bias=False, tol=1e-12)


def train(name, inner, batches, **options):
    layer = nn.Linear(N_FEATURES, N_TASKS, bias=False, dtype=batches[0][0].dtype)
    regularizers = {layer.weight: REGULARIZERS[name]}
    descend(
        mtl.ProximalOptimizer(inner(layer.parameters()), regularizers, **options), layer, batches
    )
    return layer.weight.detach().double()


def excess(name, weight):
    objective = squared_loss(X @ weight.T, Y) + REGULARIZERS[name](weight)
    return abs(objective.item() / optimum(name).objective - 1)


def assert_optimal(name, weight):
    assert excess(name, weight) < 1e-6
    if name == "Trace":
        assert torch.linalg.matrix_rank(weight, rtol=1e-12) == optimum(name).rank < N_TASKS
    else:
        assert torch.equal(weight.any(0), optimum(name).support)
        assert 0 < weight.any(0).sum() < N_FEATURES


@pytest.mark.parametrize("name", REGULARIZERS)
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.sampled
def test_full_batches_reach_the_optimum_and_its_structure(optimizer, name):
    inner, n_steps = OPTIMIZERS[optimizer]
    assert_optimal(name, train(name, inner, [(X, Y)] * n_steps))


@pytest.mark.sampled
@pytest.mark.parametrize("optimizer", ["momentum", "Adam", "RMSprop"])
def test_mini_batches_leave_dead_features_exactly_zero(optimizer):
    batches = [(X[rows], Y[rows]) for rows in torch.randint(len(X), (500, 32))]
    weight = train("L21", OPTIMIZERS[optimizer][0], batches)
    gradient = ((Y - X @ optimum("L21").weight.T).T @ X / len(X)).norm(dim=0)
    clearly_dead = gradient < 0.8 * REGULARIZERS["L21"].strength
    assert clearly_dead.sum() >= 5
    assert not weight[:, clearly_dead].any()
    assert excess("L21", weight) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"every": 5}, {"warmup": 80}, {"horizon": 10}], ids=str)
@pytest.mark.parametrize("name", ["L21", "Trace"])
def test_options_leave_the_optimum_alone(name, options):
    assert_optimal(name, train(name, OPTIMIZERS["Adam"][0], [(X, Y)] * 300, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "n_steps"),
    [({"line_search_fn": "strong_wolfe"}, 30), ({"max_iter": 4}, 60), ({"max_iter": 1}, 200)],
    ids=str,
)
def test_lbfgs_in_its_other_settings(options, n_steps):
    inner = partial(optim.LBFGS, history_size=10, **options)
    assert_optimal("L21", train("L21", inner, [(X, Y)] * n_steps))


def test_lbfgs_with_fewer_rows_than_features():
    # Here loss + ⟨S, W⟩ has no minimum.
    x, y, regularizer = X[:8], Y[:8], REGULARIZERS["L21"]
    inner = partial(optim.LBFGS, history_size=10, line_search_fn="strong_wolfe")
    weight = train("L21", inner, [(x, y)] * 80)
    objective = squared_loss(x @ weight.T, y) + regularizer(weight)
    best = mtl.solve(x, y, regularizer, bias=False, tol=1e-10).objective
    assert objective.item() == pytest.approx(best, rel=1e-5)


def test_float32_keeps_the_subgradient_as_the_rate_vanishes():
    layer = nn.Linear(N_FEATURES, N_TASKS, bias=False)
    inner = optim.Adam(layer.parameters(), lr=0.03)
    optimizer = mtl.ProximalOptimizer(inner, {layer.weight: REGULARIZERS["Trace"]})
    for rate, n_steps in [(0.03, 250), (1e-7, 100)]:
        inner.param_groups[0].update(lr=rate, initial_lr=rate)
        descend(optimizer, layer, [(X.float(), Y.float())] * n_steps)
    subgradient = optimizer.state[layer.weight]["proximal"]["subgradients"][0]
    assert (layer.weight.grad + subgradient).norm() < 0.01 * subgradient.norm()
    assert excess("Trace", layer.weight.detach().double()) < 1e-6


def test_maximize_subtracts_the_penalty():
    weights = []
    for sign in (1, -1):
        weight = nn.Parameter(torch.full((N_TASKS, N_FEATURES), 0.1, dtype=X.dtype))
        inner = optim.Adam([weight], lr=0.03, maximize=sign < 0)
        optimizer = mtl.ProximalOptimizer(inner, {weight: REGULARIZERS["L21"]})
        for _ in range(20):
            optimizer.zero_grad()
            (sign * squared_loss(X @ weight.T, Y)).backward()
            optimizer.step()
        weights.append(weight)
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("options", [{"rule": "plain"}, {"horizon": 1}], ids=str)
def test_with_plain_sgd_it_is_proximal_gradient_descent(options):
    weight = nn.Parameter(torch.randn(N_TASKS, N_FEATURES, dtype=X.dtype) / 10)
    expected = weight.detach().clone()
    optimizer = mtl.ProximalOptimizer(optim.SGD([weight], 0.05), {weight: mtl.L21(0.4)}, **options)
    for _ in range(30):
        optimizer.zero_grad()
        squared_loss(X @ weight.T, Y).backward()
        optimizer.step()
        expected -= 0.05 * (X @ expected.T - Y).T @ X / len(X)
        expected *= (1 - 0.05 * 0.4 / expected.norm(dim=0)).clamp_min(0)
    torch.testing.assert_close(weight.detach(), expected, rtol=0, atol=1e-12)


def test_the_plain_rule_under_momentum_solves_a_weaker_problem():
    # Momentum stretches the gradient's step by 1/(1 − 0.9), and not the prox's.
    layer = nn.Linear(N_FEATURES, N_TASKS, bias=False, dtype=X.dtype)
    inner = optim.SGD(layer.parameters(), lr=0.02, momentum=0.9)
    optimizer = mtl.ProximalOptimizer(inner, {layer.weight: mtl.L21(2.0)}, rule="plain")
    descend(optimizer, layer, [(X, Y)] * 400)
    assert excess("L21", layer.weight.detach()) < 1e-3
