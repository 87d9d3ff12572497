"""The documented objective, written in CVXPY and sharing no code with the solvers."""

import cvxpy as cp
import numpy as np
import torch

import torchmtl as mtl
from tests.regularizers.oracle import cvxpy_penalty

LOSSES = ["squared", "logistic", "hinge", "huber", "poisson", "calibrated", "cross_entropy"]
N_CLASSES = 3


def make_problem(loss="squared", *, n=40, d=8, n_tasks=3, seed=0):
    """Correlated features of unequal scale and mean, and labels for each task's loss."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) + 0.5 * rng.normal(size=(n, 1))
    W = rng.normal(size=(n_tasks, d)) * (np.arange(d) < max(1, min(d // 2, 5)))
    Z = X @ W.T / 2 + rng.normal(size=(n, n_tasks))
    losses = [loss] * n_tasks if isinstance(loss, str) else loss
    Y = np.stack([_labels(name, z, rng) for name, z in zip(losses, Z.T, strict=True)], 1)
    X = (X + rng.normal(size=d)) * rng.uniform(0.5, 2, size=d)
    return torch.from_numpy(X), torch.from_numpy(Y)


def _labels(loss, z, rng):
    if loss in ("logistic", "hinge"):
        return (z > np.quantile(z, 0.6)).astype(float)
    if loss == "poisson":
        return rng.poisson(np.exp(z.clip(-3, 3) / 2)).astype(float)
    if loss == "cross_entropy":
        return (z.argsort().argsort() * N_CLASSES // len(z)).astype(float)
    return 1 + 2 * z


def to_long(X, Y, seed=0):
    """The labelled entries of shared rows as shuffled (X, y, task)."""
    rows, task = (~Y.isnan()).nonzero().T
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))
    rows, task = rows[order], task[order]
    return X[rows], Y[rows, task], task


def to_lists(X, Y):
    """The labelled entries of shared rows as one design for each task."""
    return [X[~y.isnan()] for y in Y.T], [y[~y.isnan()] for y in Y.T]


class Oracle:
    """One problem on shared rows (NaN is a missing label), or in the long layout with `task`."""

    def __init__(
        self,
        X,
        y,
        regularizer=None,
        *,
        task=None,
        loss="squared",
        reduction="task_mean",
        sample_weight=None,
        bias=True,
        task_weight=None,
    ):
        tasks = _split(np.asarray(X, float), np.asarray(y, float), task, sample_weight)
        losses = loss if isinstance(loss, list | tuple) else [loss] * len(tasks)
        widths = [_width(name, y) for name, (_, y, _) in zip(losses, tasks, strict=True)]
        self.W, self.b = cp.Variable((sum(widths), X.shape[1])), cp.Variable(sum(widths))
        everything = sum(weights.sum() for _, _, weights in tasks)
        self.loss, first = cp.Constant(0), 0
        for t, (name, width, own_data) in enumerate(zip(losses, widths, tasks, strict=True)):
            x, labels, weights = own_data
            own, first = slice(first, first + width), first + width
            if len(labels):
                count = {"task_mean": weights.sum(), "mean": everything, "sum": 1}[reduction]
                z = x @ self.W[own].T + np.ones((len(x), 1)) @ self.b[own].reshape((1, width), "C")
                term = _task_loss(name, z, labels, weights / count, t)
                self.loss = self.loss + (term if task_weight is None else task_weight[t] * term)
        self.regularizer, self.bias = regularizer, bias

    def optimum(self, solver="CLARABEL", **limits):
        """The least objective, to about 1e-8."""
        penalty, constraints = 0, []
        if self.regularizer is not None:
            penalty, constraints = cvxpy_penalty(self.regularizer, self.W)
        constraints = list(constraints) + ([] if self.bias else [self.b == 0])
        problem = cp.Problem(cp.Minimize(self.loss + penalty), constraints)
        problem.solve(solver, **limits)
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
        return problem.value

    def objective(self, solution):
        """The objective of a solution's own weights."""
        self.W.value = solution.weight.double().cpu().numpy()
        self.b.value = solution.bias.double().cpu().numpy()
        if self.regularizer is None:
            return float(self.loss.value)
        return float(self.loss.value) + float(self.regularizer(solution.parts or solution.weight))


def _split(X, y, task, sample_weight):
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    if task is None:
        y = y.reshape(len(y), -1)
        weights = np.broadcast_to(weights.reshape(len(y), -1), y.shape)
        tasks = [(X, y[:, t], weights[:, t]) for t in range(y.shape[1])]
    else:
        task = np.asarray(task)
        tasks = [(X[task == t], y[task == t], weights[task == t]) for t in np.unique(task)]
    kept = [~np.isnan(y) & (w > 0) for _, y, w in tasks]
    return [(x[k], y[k], w[k]) for (x, y, w), k in zip(tasks, kept, strict=True)]


def _width(loss, y):
    if isinstance(loss, mtl.losses.CrossEntropy):
        return loss.n_classes or max(int(y.max()) + 1, 2)
    return max(int(y.max()) + 1, 2) if loss == "cross_entropy" else 1


def _task_loss(loss, z, y, c, task):
    if loss == "cross_entropy":
        return c @ (cp.log_sum_exp(z, axis=1) - z[np.arange(len(y)), y.astype(int)])
    if isinstance(loss, mtl.losses.CrossEntropy):
        k, smoothing = z.shape[1], loss.label_smoothing
        target = (1 - smoothing) * np.eye(k)[y.astype(int)] + smoothing / k
        target = c[:, None] * target * (loss.class_weight or 1)
        return target.sum(1) @ cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(target, z))
    z, sign = z[:, 0], np.where(y > 0, 1.0, -1.0)
    if isinstance(loss, mtl.losses.Logistic):
        p, y = 1 if loss.pos_weight is None else loss.pos_weight, y.clip(0, 1)
        p = p[task] if isinstance(p, tuple) else p
        return (c * p * y) @ cp.logistic(-z) + (c * (1 - y)) @ cp.logistic(z)
    if isinstance(loss, mtl.losses.Huber):
        return c @ cp.huber(z - y, loss.threshold) / 2
    return {
        "squared": lambda: c @ cp.square(z - y) / 2,
        "logistic": lambda: c @ cp.logistic(-cp.multiply(sign, z)),
        "hinge": lambda: c @ cp.pos(1 - cp.multiply(sign, z)),
        "huber": lambda: c @ cp.huber(z - y, 1) / 2,
        "absolute": lambda: c @ cp.abs(z - y),
        "quantile": lambda: c @ cp.abs(z - y) / 2,
        "poisson": lambda: c @ (cp.exp(z) - cp.multiply(y, z)),
        "calibrated": lambda: cp.norm(cp.multiply(np.sqrt(c), z - y)),
    }[loss]()
