"""Every convex regularizer in CVXPY, written from its formula and its public arguments alone."""

import cvxpy as cp
import numpy as np
import torch

import torchmtl as mtl


def cvxpy_penalty(regularizer, W):
    """The penalty of the CVXPY expression `W (n_tasks, n_features)`, and its constraints."""
    if isinstance(regularizer, mtl.Sum):
        return _total([cvxpy_penalty(term, W) for term in regularizer.terms])
    if isinstance(regularizer, mtl.Decomposed):
        parts = [cp.Variable(W.shape) for _ in regularizer.parts]
        value, constraints = _total(list(map(cvxpy_penalty, regularizer.parts.values(), parts)))
        return value, [*constraints, sum(parts) == W]
    if isinstance(regularizer, mtl.SharedSubspace):
        assert regularizer.relaxed
        return _relaxed_subspace(regularizer, regularizer.rank, W)
    if isinstance(regularizer, mtl.ClusteredTasks):
        return _relaxed_subspace(regularizer, regularizer.n_clusters, W.T)
    if isinstance(regularizer, mtl.NonNegative):
        return cp.Constant(0), [W >= 0]
    if isinstance(regularizer, mtl.Ridge):
        center = 0.0 if regularizer.center is None else regularizer.center
        strength, center = (
            np.broadcast_to(_array(v), W.shape) for v in (regularizer.strength, center)
        )
        return cp.sum_squares(cp.multiply(np.sqrt(strength), W - center)) / 2, []
    if type(regularizer) in BALLS:
        return cp.Constant(0), [BALLS[type(regularizer)](W) <= _array(regularizer.radius)]
    sizes = SIZES[type(regularizer)](regularizer, W)
    return cp.sum(cp.multiply(_array(regularizer.strength), sizes)), []


def _array(value):
    return value.detach().cpu().double().numpy() if torch.is_tensor(value) else value


def _total(penalties):
    value = sum((value for value, _ in penalties), cp.Constant(0))
    return value, [constraint for _, constraints in penalties for constraint in constraints]


def _group_norms(regularizer, W):
    groups = _array(regularizer.groups)
    return cp.hstack([cp.norm(W[:, np.flatnonzero(groups == g)], "fro") for g in np.unique(groups)])


def _variance(regularizer, W):
    n_tasks = W.shape[0]
    return cp.sum_squares((np.eye(n_tasks) - 1 / n_tasks) @ W) / 2


def _graph(regularizer, W):
    A = _array(regularizer.adjacency)
    pairs = zip(*np.triu_indices(len(A), 1), strict=True)
    return sum((A[t, u] * cp.sum_squares(W[t] - W[u]) for t, u in pairs), cp.Constant(0)) / 2


def _relaxed_subspace(regularizer, rank, W):
    """rASO with its matrix M, through the Schur complement of ηI + M."""
    alpha, beta = float(regularizer.alpha), float(regularizer.beta)
    if alpha == 0:
        return beta * cp.sum_squares(W), []
    eta, (n_tasks, d) = beta / alpha, W.shape
    block = cp.Variable((d + n_tasks, d + n_tasks), PSD=True)
    M = block[:d, :d] - eta * np.eye(d)
    constraints = [block[d:, :d] == W, M >> 0, np.eye(d) - M >> 0]
    constraints.append(cp.trace(M) == min(rank, d))
    return alpha * eta * (1 + eta) * cp.trace(block[d:, d:]), constraints


SIZES = {
    mtl.L1: lambda _, W: cp.sum(cp.abs(W), axis=0),
    mtl.L21: lambda regularizer, W: cp.norm(W, 2, axis=int(regularizer.over == "tasks")),
    mtl.L1Inf: lambda _, W: cp.max(cp.abs(W), axis=0),
    mtl.GroupLasso: _group_norms,
    mtl.Fused: lambda _, W: cp.sum(cp.abs(W[1:] - W[:-1])) if W.shape[0] > 1 else 0 * cp.sum(W),
    mtl.TaskGroups: lambda regularizer, W: cp.hstack(
        [cp.sum(cp.norm(W[list(rows)], 2, axis=0)) for rows in regularizer.groups]
    ),
    mtl.Trace: lambda _, W: cp.normNuc(W),
    mtl.TaskVariance: _variance,
    mtl.TaskGraph: _graph,
}
BALLS = {
    mtl.L21Ball: lambda W: cp.sum(cp.norm(W, 2, axis=0)),
    mtl.L1InfBall: lambda W: cp.sum(cp.max(cp.abs(W), axis=0)),
    mtl.TraceBall: cp.normNuc,
}
