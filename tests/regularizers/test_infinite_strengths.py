"""An infinite strength excludes its feature, and indices far past the data are refused."""

import pickle
from math import inf

import pytest
import scipy.sparse
import torch

import torchmtl as mtl
from tests.solvers.oracle import make_problem

KEPT = [0, 2, 3, 5]
FACTORS = torch.tensor([1.0, inf, 0.5, 0.0, inf, 2.0], dtype=torch.float64)
# Each takes the factors and the columns that it is for.
FORMS = {
    "L1": lambda s, _: mtl.L1(0.1 * s),
    "L21": lambda s, _: mtl.L21(0.1 * s),
    "L1Inf": lambda s, _: 0.1 * mtl.L1Inf(s),
    "GroupLasso": lambda s, columns: mtl.GroupLasso(0.1 * s, list(columns)),
    "sparse group": lambda s, _: mtl.L1(0.05) + mtl.L21(0.1 * s) + mtl.Ridge(0.1),
    "like terms": lambda s, _: mtl.L21(0.05) + mtl.L21(0.1 * s),
    "with Trace": lambda s, _: mtl.L1(0.1 * s) + mtl.Trace(0.1),
    "non-negative": lambda s, _: mtl.L21(0.1 * s) + mtl.NonNegative(),
    "parts": lambda s, _: mtl.Decomposed(shared=mtl.L21(0.1 * s), own=mtl.L1(0.07 * s)),
}


def assert_is_the_fit_without_them(form, loss="squared", dtype=torch.float64, **options):
    X, Y = (each.to(dtype) for each in make_problem(loss, n=80, d=6))
    fit = mtl.solve(X, Y, form(FACTORS, range(6)), loss=loss, **options)
    best = mtl.solve(X[:, KEPT].double(), Y, form(FACTORS[KEPT], KEPT), loss=loss, tol=1e-8)
    assert fit.converged
    assert not fit.weight[:, [1, 4]].any()
    assert -1e-6 <= fit.objective - best.objective <= fit.gap + 1e-6


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
@pytest.mark.parametrize("name", FORMS)
def test_a_solve_is_that_without_those_features(name, loss, dtype):
    assert_is_the_fit_without_them(FORMS[name], loss, dtype, init=torch.ones(3, 6))


@pytest.mark.parametrize("method", ["fista", "sparsa", "admm"])
def test_the_named_methods_exclude_them_too(method):
    assert_is_the_fit_without_them(FORMS["L21"], method=method)


def test_adaptive_strengths_from_a_pilot_fit_can_be_tuned():
    X, Y = make_problem(n=80)
    pilot = mtl.solve(X, Y, mtl.L21(0.8))
    assert 0 < pilot.support.sum() < 8
    adaptive = mtl.L21(1 / pilot.weight.norm(dim=0))
    for design in X, X.to_sparse():
        fits = mtl.path(design, Y, adaptive, n_strengths=4).solutions
        assert not fits[0].weight.any()
        assert torch.equal(fits[-1].support, pilot.support)


@pytest.mark.parametrize(
    "regularizer",
    [mtl.L21([0.1, inf, 0.1], over="tasks"), mtl.TaskGroups([0.1, inf], [[0, 1, 2], [1]])],
    ids=repr,
)
def test_over_tasks_it_holds_a_row_at_zero(regularizer):
    fit = mtl.solve(*make_problem(), regularizer)
    assert fit.converged
    assert fit.weight.any(1).tolist() == [True, False, True]


@pytest.mark.parametrize("name", FORMS)
def test_training_holds_them_at_zero(name):
    X, Y = (each.float() for each in make_problem(d=6))
    head = mtl.MultiTaskLinear(6, 3, regularizer=FORMS[name](FACTORS, range(6)))
    optimizer = mtl.ProximalOptimizer(torch.optim.Adam(head.parameters(), 0.05), head, warmup=3)
    for _ in range(30):
        optimizer.zero_grad()
        mtl.MultiTaskLoss()(head(X), Y).backward()
        optimizer.step()
    assert head.weight.any(0).tolist() == FACTORS.isfinite().tolist()
    assert head.penalty().isfinite()


def test_the_value_is_infinite_off_zero_and_a_multiple_of_zero_is_no_penalty():
    norm, w = pickle.loads(pickle.dumps(mtl.L1([2.0, inf]))), torch.tensor([[1.0, 0.0]])
    assert (norm(w), norm(w + 1e-30), (0 * norm)(w + 1)) == (2, inf, 0)
    assert norm.prox(w + 5, 0.5).tolist() == [[5, 0]]


def test_indices_far_past_the_data_are_refused_before_memory_is_taken():
    X, Y = make_problem()
    with pytest.raises(ValueError, match="names the row 1000000000000, but the weight has 3"):
        mtl.solve(X, Y, mtl.TaskGroups(0.1, [[0, 10**12]]))
    with pytest.raises(ValueError, match="groups runs from 0 to 1000000000"):
        mtl.prox.group_lasso(X[:, :2], 1.0, torch.tensor([0, 10**9]))
    edges = torch.sparse_coo_tensor([[0, 10**6], [10**6, 0]], [1.0, 1.0], check_invariants=True)
    with pytest.raises(ValueError, match=r"adjacency has the shape \(1000001, 1000001\)"):
        mtl.TaskGraph(1.0, edges)
    with pytest.raises(MemoryError, match="1,000,000,000,000 outputs"):
        mtl.solve(X, Y.argmax(1), loss=mtl.losses.CrossEntropy(10**12))
    hashed = scipy.sparse.csr_array(([1.0] * 40, [10**13] * 40, range(41)))
    with pytest.raises(MemoryError, match="10,000,000,000,001 features"):
        mtl.solve(hashed, Y)
    assert mtl.solve(X, Y[:, 0], mtl.L21(0.1), task=torch.arange(40) % 2 * 10**12).converged
