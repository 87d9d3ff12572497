"""What `"auto"` does with a regularizer that is not convex."""

import itertools

import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem


class CountFeatures(mtl.Regularizer):
    """0.1 for each feature in use. W = 0 is a fixed point of its prox at any short step."""

    convex = False

    def __call__(self, w):
        return 0.1 * w.any(0).sum().to(w.dtype)

    def prox(self, w, step):
        return w * (w.square().sum(0) > 2 * 0.1 * step)


def assert_never_rises(fit, slack=1e-12):
    assert all(b.objective <= a.objective + slack for a, b in itertools.pairwise(fit.history))


@pytest.mark.parametrize(
    ("loss", "method"),
    [("squared", "sparsa"), ("poisson", "sparsa"), ("calibrated", "smoothed_sparsa")],
)
def test_a_users_regularizer_ends_at_the_best_fit_on_its_support(loss, method):
    X, Y = make_problem(loss)
    fit = mtl.solve(X, Y, CountFeatures(), loss=loss)
    assert (fit.method, fit.gap, fit.converged) == (method, None, True)
    assert 0 < fit.support.sum() < 8
    refit = Oracle(X[:, fit.support], Y, loss=loss).optimum()
    assert fit.objective == pytest.approx(refit + 0.1 * int(fit.support.sum()), abs=1e-6)
    assert_never_rises(fit)


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "calibrated"])
@pytest.mark.parametrize("extra", [0.0, 0.01])
@pytest.mark.sampled
def test_capped_l1_ends_at_the_optimum_of_its_own_stage(loss, extra):
    X, Y = make_problem(loss)
    fit = mtl.solve(X, Y, mtl.CappedL1(0.04, 0.5) + mtl.Ridge(extra), loss=loss)
    assert (fit.method, fit.gap, fit.converged) == ("alternating", None, True)
    below = fit.weight.abs().sum(0) < 0.5
    assert 0 < below.sum() < 8
    stage = Oracle(X, Y, mtl.L1(0.04 * below.double()) + mtl.Ridge(extra), loss=loss)
    assert stage.objective(fit) == pytest.approx(stage.optimum(), abs=1e-5)
    assert_never_rises(fit, slack=1e-6)


def test_a_part_that_is_not_convex_beside_one_that_is():
    X, Y = make_problem()
    parts = mtl.Decomposed(sparse=mtl.CappedL1(0.05, 0.5), low_rank=mtl.Trace(0.1))
    fit = mtl.solve(X, Y, parts)
    below = fit.parts["sparse"].abs().sum(0) < 0.5
    stage = Oracle(
        X, Y, mtl.Decomposed(sparse=mtl.L1(0.05 * below.double()), low_rank=mtl.Trace(0.1))
    )
    assert fit.method == "alternating"
    assert stage.objective(fit) == pytest.approx(stage.optimum(), abs=1e-5)


def test_a_feature_limit_with_a_ridge_is_a_ridge_fit_on_its_support():
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(3) + mtl.Ridge(0.1))
    assert fit.support.sum() == 3
    assert fit.objective == pytest.approx(Oracle(X[:, fit.support], Y, mtl.Ridge(0.1)).optimum())


def test_stages_and_gradient_steps_agree_on_the_unrelaxed_subspace():
    X, Y = make_problem()
    subspace = mtl.SharedSubspace(0.2, 0.05, 1, relaxed=False)
    stages, steps = (mtl.solve(X, Y, subspace, method=name, tol=1e-9) for name in ("auto", "ista"))
    assert stages.method == "alternating"
    torch.testing.assert_close(stages.weight, steps.weight, atol=1e-4, rtol=0)
