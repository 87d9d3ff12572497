"""Over random shapes, scales, masks and layouts, the gap is a bound."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.robustness.cases import CONVEX, SIGNS_AND_TASKS, assert_gap_is_a_bound, regularizer_for
from tests.solvers.oracle import LOSSES, Oracle, make_problem

# Small random problems have tasks of one class, and separable ones.
pytestmark = pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")

WEIGHTED = [*LOSSES, *["logistic", "cross_entropy"] * 4]


def draw(seed, names=CONVEX, weighted=False):
    """The arguments of `solve`, and the oracle for them."""
    rng = np.random.default_rng(seed)
    n, d, n_tasks = int(rng.choice([4, 12, 30, 70])), int(rng.choice([1, 3, 7, 14])), 1 + seed % 4
    loss = [str(name) for name in rng.choice(WEIGHTED if weighted else LOSSES, n_tasks)]
    loss = loss if rng.random() < 0.2 else loss[0]
    X, Y = (t.numpy() for t in make_problem(loss, n=n, d=d, n_tasks=n_tasks, seed=seed))
    X = X * 10 ** (rng.uniform(-1, 1) + rng.choice([0, 1]) * rng.uniform(-1, 1, d))
    X = X * (rng.random(X.shape) < rng.choice([0.4, 1]))
    X = X.astype(rng.choice(["f8", "f8", "f4"]))

    # The row of each task's largest label stays, so that the number of classes does too.
    droppable = np.arange(n)[:, None] != Y.argmax(0)
    Y[droppable & (rng.random(Y.shape) < rng.choice([0, 0.2, 0.6]))] = np.nan
    weights = [None, rng.uniform(0.1, 3, n), rng.integers(0, 3, Y.shape) + ~droppable]
    weights = weights[rng.integers(3)]

    name, strength = list(names)[seed % len(names)], float(10 ** rng.uniform(-2.5, 0))
    options = {
        "regularizer": regularizer_for(name, X, torch.from_numpy(Y), loss, strength),
        "loss": loss,
        "reduction": str(rng.choice(["task_mean", "mean", "sum"])),
        "bias": bool(rng.random() < 0.7),
    }
    if not weighted:
        oracle = Oracle(X, Y, sample_weight=weights, **options)
        return _lay_out(rng, X, Y, weights) | options, oracle
    Y, options["loss"] = _weigh_labels(rng, Y, loss)
    if rng.random() < 0.6:
        options["task_weight"] = 10 ** rng.uniform(-1, 1, n_tasks)
    oracle = Oracle(X, Y, sample_weight=weights, **options)
    if rng.random() < 0.3:
        Y, options["ignore_index"] = np.nan_to_num(Y, nan=-100), -100
    return _lay_out(rng, X, Y, weights) | options, oracle


def _weigh_labels(rng, Y, loss):
    """Soft labels for some logistic tasks, and weights and smoothing for the classifications."""
    Y, losses = Y.copy(), [loss] * Y.shape[1] if isinstance(loss, str) else list(loss)
    for t, name in enumerate(losses):
        if name == "logistic":
            Y[:, t] = abs(
                Y[:, t] - rng.random(len(Y)) * (rng.random(len(Y)) < rng.choice([0, 0.7]))
            )
            losses[t] = mtl.losses.Logistic(pos_weight=rng.choice([None, 0.2, 30.0]))
        elif name == "cross_entropy":
            k = max(int(np.nanmax(Y[:, t])) + 1, 2)
            class_weight = 10 ** rng.uniform(-1, 1, k) if rng.random() < 0.7 else None
            smoothing = rng.choice([0, 0.01, 0.3])
            losses[t] = mtl.losses.CrossEntropy(
                k, class_weight=class_weight, label_smoothing=smoothing
            )
    if loss == "logistic" and rng.random() < 0.5:
        return Y, mtl.losses.Logistic(pos_weight=10 ** rng.uniform(-1, 2, Y.shape[1]))
    return Y, losses


def _lay_out(rng, X, Y, weights):
    form = sp.csr_array if rng.random() < 0.3 else np.asarray
    layout = rng.choice(["shared", "long", "lists"])
    if layout == "shared":
        return {"X": form(X), "y": Y, "sample_weight": weights}
    if weights is not None:
        weights = np.broadcast_to(weights.reshape(len(Y), -1), Y.shape)
    if layout == "long":
        rows, task = np.divmod(rng.permutation(Y.size), Y.shape[1])
        weights = None if weights is None else weights[rows, task]
        return {"X": form(X[rows]), "y": Y[rows, task], "task": task, "sample_weight": weights}
    kept = ~np.isnan(Y.T)
    if weights is not None:
        weights = [w[rows] for w, rows in zip(weights.T, kept, strict=True)]
    y = [y[rows] for y, rows in zip(Y.T, kept, strict=True)]
    return {"X": [form(X[rows]) for rows in kept], "y": y, "sample_weight": weights}


@pytest.mark.parametrize("seed", range(114))
@pytest.mark.sampled
def test_every_check_has_a_true_gap_and_the_last_converges(seed):
    check(*draw(seed))


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 60))]
)
@pytest.mark.sampled
def test_so_it_is_under_penalties_on_signs_and_sets_of_tasks(seed):
    check(*draw(seed, SIGNS_AND_TASKS))


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 64))]
)
def test_so_it_is_with_weights_for_tasks_and_classes_and_with_soft_labels(seed):
    check(*draw(seed, weighted=True))


def check(arguments, oracle):
    fit, optimum = mtl.solve(**arguments), oracle.optimum()
    assert fit.converged
    assert_gap_is_a_bound(fit, oracle, optimum)
    for record in fit.history:
        assert record.objective - record.gap <= optimum + 2e-7 * (1 + abs(optimum))
