"""The options do what they say, and a method refuses what it cannot solve."""

import itertools
import re

import numpy as np
import pytest

import torchmtl as mtl
from tests.robustness.watch import ReadBacks
from tests.solvers.oracle import make_problem
from tests.solvers.papers.problems import case, ill_conditioned
from torchmtl import solvers

cut_short = pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")


def weights_of(method, regularizer, X, Y, n_iter, **options):
    """The weight after each iteration, the start included."""
    seen = []
    options |= {"method": method, "tol": 0, "max_iter": n_iter, "reduction": "sum", "bias": False}
    mtl.solve(X, Y, regularizer, callback=lambda fit: seen.append(fit.weight.numpy()), **options)
    return seen


def shrink_columns(W, threshold):
    return W * np.maximum(0, 1 - threshold / np.linalg.norm(W, axis=0))


@cut_short
@pytest.mark.parametrize("accelerated", [False, True])
def test_fixed_steps_are_those_of_beck_and_teboulle(accelerated):
    X, Y = (array.numpy() for array in ill_conditioned())
    L = np.linalg.norm(X, 2) ** 2
    options = {"step": "lipschitz", "lipschitz": L, "check_every": 1}
    method = solvers.FISTA(restart=False, **options) if accelerated else solvers.ISTA(**options)
    W = V = np.zeros((4, 30))
    t = 1
    for found in weights_of(method, mtl.L21(5), X, Y, 30)[1:]:
        before, W = W, shrink_columns(V - (V @ X.T - Y.T) @ X / L, 5 / L)
        t, t_before = (1 + (1 + 4 * t**2) ** 0.5) / 2, t
        V = W + accelerated * (t_before - 1) / t * (W - before)
        np.testing.assert_allclose(found, W, atol=1e-11)


@cut_short
def test_the_lipschitz_constant_is_found_from_x():
    X, Y = (array.numpy() for array in ill_conditioned())
    first = weights_of(solvers.ISTA(step="lipschitz"), None, X, Y, 1)[1]
    assert 1 <= (Y.T @ X / first).mean() / np.linalg.norm(X, 2) ** 2 <= 1.03


@cut_short
def test_admm_with_a_fixed_rho_is_the_dissertations_second_variant():
    X, Y = (array.numpy() for array in make_problem())
    rho, method = 10, solvers.ADMM(rho=10, relaxation=1, check_every=1)
    copies, multipliers = np.zeros((2, 2, 3, 8))
    for found in weights_of(method, mtl.Trace(3) + mtl.L1(1), X, Y, 15)[1:]:
        right = Y.T @ X + (rho * copies - multipliers).sum(0)
        W = right @ np.linalg.inv(X.T @ X + 2 * rho * np.eye(8))
        first, second = W + multipliers / rho
        u, s, vt = np.linalg.svd(first, full_matrices=False)
        copies[0] = u * np.maximum(s - 3 / rho, 0) @ vt
        copies[1] = np.sign(second) * np.maximum(np.abs(second) - 1 / rho, 0)
        multipliers += rho * (W - copies)
        np.testing.assert_allclose(found, copies[1], atol=1e-9)


@cut_short
def test_subgradient_steps_fall_with_the_root_of_the_count():
    X, Y = (array.numpy() for array in make_problem("hinge"))
    signs, W = 2 * Y.T - 1, np.zeros((3, 8))
    method = solvers.Subgradient(step=0.01, check_every=1)
    for t, found in enumerate(weights_of(method, mtl.L21(2), X, Y, 20, loss="hinge")[1:], 1):
        step = 0.01 / t**0.5
        W = shrink_columns(W + step * (signs * (signs * (W @ X.T) < 1)) @ X, 2 * step)
        np.testing.assert_allclose(found, W, atol=1e-12)


@pytest.mark.parametrize("method", [solvers.ISTA, lambda **own: solvers.SpaRSA(window=1, **own)])
def test_monotone_methods_never_raise_the_objective(method):
    history = case("poisson", "l21").solve(method(check_every=1)).history
    assert [record.iteration for record in history] == list(range(len(history)))
    assert all(b.objective <= a.objective + 1e-14 for a, b in itertools.pairwise(history))
    assert all(b.seconds > a.seconds for a, b in itertools.pairwise(history))


@pytest.mark.parametrize("first", [1e-6, 1e6])
def test_a_line_search_recovers_from_a_bad_first_step(first):
    problem = case("poisson", "l21")
    for method in solvers.FISTA, solvers.SpaRSA:
        problem.assert_solved_by(problem.solve(method(lipschitz=first), max_iter=600))


def test_a_fixed_step_that_is_too_long_is_reported():
    with pytest.warns(mtl.ConvergenceWarning, match="diverged"):
        fit = case("squared", "l21").solve(solvers.FISTA(step="lipschitz", lipschitz=1e-3))
    assert not fit.converged
    assert fit.weight.isfinite().all()


def test_the_relative_change_rule_ends_a_run_without_calling_it_converged():
    X, Y = ill_conditioned()
    method, seen = solvers.FISTA(step="lipschitz", weight_change=1e-2, check_every=1), []
    with pytest.warns(mtl.ConvergenceWarning, match="weight_change rule"):
        fit = mtl.solve(X, Y, mtl.L21(0.05), method=method, callback=seen.append)
    weights = [model.weight for model in seen[: fit.n_iter + 1]]
    small = [bool((b - a).norm() <= 1e-2 * a.norm()) for a, b in itertools.pairwise(weights)]
    assert small == [False] * (fit.n_iter - 1) + [True]
    assert not fit.converged


@pytest.mark.slow
def test_the_look_ahead_rule_waits_for_a_flat_stretch():
    method = solvers.ADMM(rho=20, objective_change=1e-3, look_ahead=5, check_every=1)
    with pytest.warns(mtl.ConvergenceWarning, match="objective_change rule"):
        fit = case("logistic", "l21").solve(method)
    values = np.array([record.objective for record in fit.history[: fit.n_iter + 1]])
    windows = np.lib.stride_tricks.sliding_window_view(values, 6)
    flat = np.ptp(windows, axis=1) <= 1e-3 * windows.max(1)
    assert flat.tolist() == [False] * (len(flat) - 1) + [True]


def test_a_dropped_trial_step_does_not_meet_a_stopping_rule():
    problem = case("squared", "l21")
    method = solvers.FISTA(lipschitz=1e-3, weight_change=1e-12, objective_change=1e-15)
    problem.assert_solved_by(problem.solve(method))


def test_a_fixed_smoothing_stops_at_its_own_optimum():
    problem = case("hinge", "elastic")
    with pytest.warns(mtl.ConvergenceWarning, match="Lower smoothing"):
        fit = problem.solve(solvers.SmoothedFISTA(smoothing=0.1, shrink=1))
    # The envelope lies at most μ/2 below each of the three tasks' losses.
    assert 1e-4 < fit.objective - problem.optimum <= fit.gap <= 3 * 0.1 / 2
    assert fit.n_iter < 300


@cut_short
def test_fista_takes_subgradients_only_when_told_to():
    problem = case("hinge", "l1inf")
    fit = problem.solve(solvers.FISTA(allow_kinks=True), max_iter=200)
    assert 0 < fit.objective - problem.optimum <= min(fit.gap, 0.05 * problem.optimum)


@pytest.mark.sampled
@cut_short
@pytest.mark.parametrize(
    "method",
    [
        *(solvers.FISTA, solvers.SmoothedFISTA, solvers.DualFISTA, solvers.ISTA, solvers.ADMM),
        *(solvers.SpaRSA, solvers.SmoothedSpaRSA, solvers.DualSpaRSA, solvers.Subgradient),
        lambda **own: solvers.FISTA(step="bb", **own),
        lambda **own: solvers.ADMM(variant=1, inner_iter=2, **own),
    ],
)
def test_nothing_is_read_back_between_checks(method):
    problem = case("squared", "elastic")

    def count(n_iter):
        with ReadBacks() as reads:
            problem.solve(method(check_every=100), tol=0, max_iter=n_iter)
        return reads.counts

    assert count(3) == count(12)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "loss", "regularizer", "reason"),
    [
        ("fista", "hinge", mtl.L21(0.1), "a smooth loss"),
        ("ista", "calibrated", mtl.L21(0.1), "a smooth loss"),
        ("fista", "squared", mtl.MaxFeatures(2), "a convex regularizer"),
        (solvers.FISTA(step="lipschitz"), "poisson", mtl.L21(0.1), "curvature is bounded"),
        ("admm", "squared", mtl.CappedL1(0.1, 1), "a convex regularizer"),
        ("subgradient", "squared", mtl.CappedL1(0.1, 1), "a convex regularizer"),
        ("dual_fista", "calibrated", mtl.L21(0.1), "strongly convex"),
        ("dual_sparsa", "hinge", mtl.Ridge(0.1), "bias=False"),
        ("alternating", "squared", mtl.L21(0.1), "a structure to fix"),
        ("foba", "squared", mtl.L21(0.1), "MaxFeatures"),
        ("foba", "squared", None, "epsilon"),
    ],
)
def test_a_method_refuses_at_once_and_names_those_that_can(method, loss, regularizer, reason):
    X, Y = make_problem(loss)
    checks = []
    with pytest.raises(ValueError, match=reason) as error:
        mtl.solve(X, Y, regularizer, loss=loss, method=method, callback=checks.append)
    assert not checks
    others = re.findall(r"'(\w+)'", str(error.value).split("Use method=")[1])
    assert others
    for other in others:
        assert mtl.solve(X, Y, regularizer, loss=loss, method=other, tol=1e-2).converged


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        (solvers.FISTA, "step", "armijo"),
        (solvers.FISTA, "lipschitz", 0),
        (solvers.FISTA, "growth", 1),
        (solvers.FISTA, "decay", 1.5),
        (solvers.FISTA, "sweeps", 0),
        (solvers.ISTA, "step", "bb"),
        (solvers.SpaRSA, "window", 2.5),
        (solvers.DualFISTA, "weight_change", -1),
        (solvers.DualSpaRSA, "look_ahead", 0),
        (solvers.SmoothedFISTA, "smoothing", float("nan")),
        (solvers.SmoothedSpaRSA, "shrink", 2),
        (solvers.ADMM, "variant", 3),
        (solvers.ADMM, "rho", float("inf")),
        (solvers.ADMM, "relaxation", 2),
        (solvers.Subgradient, "step", "1"),
        (solvers.Alternating, "check_every", 0),
        (solvers.FoBa, "epsilon", -0.1),
    ],
)
def test_a_bad_option_is_named(method, option, value):
    with pytest.raises(ValueError, match=f"^{option} .*{re.escape(repr(value))}"):
        method(**{option: value})
