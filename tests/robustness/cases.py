"""The regularizers, layouts and methods that the robustness tests range over."""

import functools

import scipy.sparse as sp
import torch

import torchmtl as mtl
from tests.solvers.oracle import make_problem, to_lists, to_long
from torchmtl.solvers._names import METHODS

# Each takes a strength, and the weight's numbers of rows and columns.
CONVEX = {
    "none": lambda s, rows, d: None,
    "l1": lambda s, rows, d: mtl.L1(s),
    "l21": lambda s, rows, d: mtl.L21(s),
    "l21_tasks": lambda s, rows, d: mtl.L21(s, over="tasks"),
    "l21_some_free": lambda s, rows, d: mtl.L21([s * (j % 4 != 1) for j in range(d)]),
    "l1inf": lambda s, rows, d: mtl.L1Inf(s),
    "groups": lambda s, rows, d: mtl.GroupLasso(s, [j // 2 for j in range(d)]),
    "trace": lambda s, rows, d: mtl.Trace(s),
    "ridge": lambda s, rows, d: mtl.Ridge(s),
    "variance": lambda s, rows, d: mtl.TaskVariance(s),
    "graph": lambda s, rows, d: mtl.TaskGraph(s, chain(rows)),
    "subspace": lambda s, rows, d: mtl.SharedSubspace(s, s / 2, 1),
    "trace_ball": lambda s, rows, d: mtl.TraceBall(0.05 / s),
    "l1inf_ball": lambda s, rows, d: mtl.L1InfBall(0.05 / s),
    "l21_ball": lambda s, rows, d: mtl.L21Ball(0.05 / s),
    "elastic": lambda s, rows, d: mtl.L21(s) + mtl.Ridge(s),
    "trace_l1": lambda s, rows, d: mtl.Trace(s) + mtl.L1(s / 2),
    "dirty": lambda s, rows, d: mtl.Decomposed(shared=mtl.L1Inf(s), specific=mtl.L1(0.6 * s)),
    "robust": lambda s, rows, d: mtl.Decomposed(
        low_rank=mtl.Trace(s), outliers=mtl.L21(0.9 * s, over="tasks")
    ),
}
SIGNS_AND_TASKS = {
    "nonneg": lambda s, rows, d: mtl.NonNegative(),
    "nonneg_l21": lambda s, rows, d: mtl.NonNegative() + mtl.L21(s),
    "nonneg_some_free": lambda s, rows, d: mtl.NonNegative() + CONVEX["l21_some_free"](s, rows, d),
    "nonneg_trace": lambda s, rows, d: mtl.NonNegative() + mtl.Trace(s),
    "nonneg_graph": lambda s, rows, d: mtl.NonNegative() + mtl.TaskGraph(s, chain(rows)),
    "nonneg_fused": lambda s, rows, d: mtl.NonNegative() + mtl.Fused(s),
    "nonneg_ridge": lambda s, rows, d: mtl.NonNegative() + mtl.Ridge(s),
    "nonneg_ball": lambda s, rows, d: mtl.NonNegative() + mtl.L1InfBall(0.05 / s),
    "nonneg_part": lambda s, rows, d: mtl.Decomposed(up=mtl.NonNegative(), down=mtl.L1(s)),
    "fused": lambda s, rows, d: mtl.Fused(s),
    "fused_sparse": lambda s, rows, d: mtl.Fused(s) + mtl.L1(s / 2) + mtl.L21(s),
    "task_tree": lambda s, rows, d: mtl.TaskGroups(s, [range(t + 1) for t in range(rows)]),
    "task_overlap": lambda s, rows, d: mtl.TaskGroups(
        s, [{t, (t + 1) % rows} for t in range(rows)]
    ),
    "task_some_free": lambda s, rows, d: mtl.TaskGroups(s, [range(0, rows, 2)]),
    "clustered": lambda s, rows, d: mtl.ClusteredTasks(s, s / 2, 2),
}
NOT_CONVEX = {
    "mcp": lambda s, rows, d: mtl.MCP(s),
    "scad": lambda s, rows, d: mtl.SCAD(s),
    "capped": lambda s, rows, d: mtl.CappedL1(s, 0.5),
    "max_features": lambda s, rows, d: mtl.MaxFeatures(2),
    "hard_subspace": lambda s, rows, d: mtl.SharedSubspace(s, s / 2, 1, relaxed=False),
    "max_rank": lambda s, rows, d: mtl.MaxRank(2),
}
# These leave some direction free, so that classes may be separable along it.
PARTLY_FREE = {"none", "l21_some_free", "variance", "graph"}
LAYOUTS = ["shared", "long", "lists", "sparse", "sparse_long"]


def chain(n):
    index = torch.arange(n, device="cpu")
    return ((index[:, None] - index).abs() == 1).double()


def regularizer_for(name, X, Y, loss="squared", strength=0.05):
    """The named regularizer, in the shape of this problem's weight."""
    losses = [loss] * Y.shape[1] if isinstance(loss, str) else loss
    largest = Y.nan_to_num().amax(0).tolist()
    rows = sum(
        max(int(label) + 1, 2) if kind == "cross_entropy" else 1
        for kind, label in zip(losses, largest, strict=True)
    )
    return (CONVEX | SIGNS_AND_TASKS | NOT_CONVEX)[name](strength, rows, X.shape[1])


def lay_out(layout, X, Y):
    """Shared rows as the data arguments of `solve`, in the named layout."""
    if layout == "lists":
        return dict(zip(("X", "y"), to_lists(X, Y), strict=True))
    task = None
    if layout.endswith("long"):
        X, Y, task = to_long(X, Y)
    return {"X": sp.csr_array(X) if layout.startswith("sparse") else X, "y": Y, "task": task}


def assert_gap_is_a_bound(fit, oracle, optimum=None, slack=2e-7):
    """The objective is that of the returned weights, and lies within the gap of the optimum."""
    optimum = oracle.optimum() if optimum is None else optimum
    slack *= 1 + abs(optimum)
    objective = oracle.objective(fit)
    assert abs(objective - fit.objective) <= slack
    assert objective - optimum <= fit.gap + slack


@functools.cache
def problems_for(method):
    """The (loss, regularizer name) pairs, of a few unlike ones, that the named method accepts."""
    candidates = [
        ("squared", "l21"),
        ("squared", "trace_l1"),
        ("squared", "subspace"),
        ("squared", "max_features"),
        ("logistic", "l1inf"),
        ("logistic", "max_features"),
        ("logistic", "max_rank"),
        ("hinge", "elastic"),
        ("calibrated", "elastic"),
    ]
    accepted = [pair for pair in candidates if _accepts(method, *pair)]
    assert accepted, f"add a problem that {method} solves"
    return accepted


def _accepts(method, loss, name):
    X, Y = make_problem(loss)
    try:
        mtl.solve(X, Y, regularizer_for(name, X, Y), loss=loss, method=METHODS[method], tol=1e9)
    except ValueError as error:
        if not str(error).startswith(f"method {method!r}"):
            raise
        return False
    return True
