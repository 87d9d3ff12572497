"""A user's copy or subclass of each loss and regularizer is right, and takes the same path."""

import copy

import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CASES
from tests.solvers.oracle import make_problem, to_lists, to_long

L = mtl.losses
LOSSES = {
    "squared": L.Squared(),
    "logistic": L.Logistic(),
    "hinge": L.Hinge(),
    "huber": L.Huber(0.7),
    "poisson": L.Poisson(),
    "absolute": L.Absolute(),
    "quantile": L.Quantile(0.8),
    "calibrated": L.Calibrated(),
    "cross_entropy": L.CrossEntropy(3),
}
ELEMENTWISE = [name for name in LOSSES if name not in ("calibrated", "cross_entropy")]
LAYOUTS = ["shared", "long", "lists", "sparse"]


def subclassed(value, /, **methods):
    own = copy.copy(value)
    object.__setattr__(own, "__class__", type("Own", (type(value),), methods))
    return own


def copied(value, base, *names):
    """A class on the bare base, with no more than these attributes."""
    found = {name: getattr(value, name) for name in names}
    attributes = {k: staticmethod(v) if callable(v) else v for k, v in found.items()}
    return type("Copy", (base,), attributes)()


def solve_in(layout, X, Y, regularizer, **options):
    """A solve with a fifth of the labels missing."""
    Y = Y.masked_fill(torch.arange(Y.numel()).view_as(Y) % 5 == 0, torch.nan)
    if layout == "long":
        X, Y, options["task"] = to_long(X, Y)
    elif layout == "lists":
        X, Y = to_lists(X, Y)
    return mtl.solve(X.to_sparse() if layout == "sparse" else X, Y, regularizer, **options)


def assert_solves(fit, best, factor=1):
    """`fit` reaches `factor` times the optimum of `best`, and no bound of it lies above that."""
    optimum = factor * best.objective
    assert fit.converged
    assert fit.objective == pytest.approx(optimum, rel=2e-5, abs=1e-6)
    if fit.gap is not None:
        assert all(each.objective - each.gap <= optimum + 1e-10 for each in fit.history)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_a_minimal_copy_of_a_loss_has_a_true_gap(name, layout):
    X, Y = make_problem(name)
    names = ["value", "derivative", "conjugate", "encode", "smooth"]
    own = copied(LOSSES[name], L.Loss, *names, *["prox"] * (not LOSSES[name].smooth))
    fit, best = (solve_in(layout, X, Y, mtl.L21(0.1), loss=loss) for loss in (own, LOSSES[name]))
    assert fit.gap is not None
    assert_solves(fit, best)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", LOSSES)
def test_an_empty_subclass_of_a_loss_is_that_loss(name, layout):
    X, Y = make_problem(name)
    own = subclassed(LOSSES[name])
    fit, best = (solve_in(layout, X, Y, mtl.L21(0.1), loss=loss) for loss in (own, LOSSES[name]))
    assert (fit.objective, fit.gap, fit.plan) == (best.objective, best.gap, best.plan)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", [*ELEMENTWISE, "cross_entropy"])
def test_a_subclass_with_its_own_value_inherits_no_shortcut(name, layout):
    X, Y = make_problem(name)
    loss = LOSSES[name]
    # The default prox, a bisection, would make the test slow.
    prox = {} if loss.smooth else {"prox": lambda _, z, y, step: loss.prox(z, y, step / 3)}
    third = subclassed(loss, value=lambda _, z, y: loss.value(z, y) / 3, **prox)
    fit = solve_in(layout, X, Y, mtl.L21(0.1), loss=third)
    assert fit.gap is None
    assert_solves(fit, solve_in(layout, X, Y, mtl.L21(0.3), loss=loss), 1 / 3)


@pytest.mark.parametrize("name", ["squared", "huber", "logistic"])
def test_a_subclass_with_its_own_conjugate_has_a_true_gap_on_many_rows(name):
    X, Y = make_problem(name, n=1000)
    loss = LOSSES[name]
    third = subclassed(
        loss,
        value=lambda _, z, y: loss.value(z, y) / 3,
        conjugate=lambda _, u, y: loss.conjugate(3 * u, y) / 3,
    )
    fit = mtl.solve(X, Y, mtl.L21(0.02), loss=third)
    assert fit.gap is not None
    assert_solves(fit, mtl.solve(X, Y, mtl.L21(0.06), loss=loss), 1 / 3)


@pytest.mark.parametrize("loss", [L.Calibrated(), L.Logistic(pos_weight=[1, 2, 3])], ids=repr)
def test_a_new_value_under_pooling_or_weights_by_task_is_refused(loss):
    own = subclassed(loss, value=lambda _, z, y: loss.value(z, y) + z.abs())
    with pytest.raises(TypeError, match=r"a value of its own. Name losses\.(Pools|Folds)"):
        mtl.solve(*make_problem("logistic"), loss=own)


class Margin(L.Loss):
    """The logistic loss as a textbook has it: for the labels ±1, and with no care for overflow."""

    def value(self, z, y):
        return (1 + (-y * z).exp()).log()

    def derivative(self, z, y):
        return -y * (-y * z).exp() / (1 + (-y * z).exp())

    def conjugate(self, u, y):
        return torch.xlogy(-u / y, -u / y) + torch.xlogy(1 + u / y, 1 + u / y)


@pytest.mark.parametrize("n", [40, 12000])
def test_a_users_logistic_loss_and_lasso_take_the_path_of_the_built_in_ones(n):
    X, Y = (each.float() for each in make_problem("logistic", n=n, d=30, n_tasks=8))
    lasso = copied(mtl.L1(0.02), mtl.Regularizer, "__call__", "prox", "conjugate", "dual_norm")
    fit = solve_in("shared", X, 2 * Y - 1, lasso, loss=Margin())
    best = solve_in("shared", X, Y, mtl.L1(0.02), loss="logistic")
    assert (fit.converged, fit.plan) == (True, best.plan)
    assert abs(fit.objective - best.objective) <= max(fit.gap, best.gap)


@pytest.mark.sampled
@pytest.mark.parametrize("regularizer", CASES, ids=repr)
def test_an_empty_subclass_of_a_regularizer_is_that_regularizer(regularizer):
    X, Y = make_problem(d=6)
    fit, best = (solve_in("shared", X, Y, own) for own in (subclassed(regularizer), regularizer))
    assert (fit.objective, fit.gap, fit.plan) == (best.objective, best.gap, best.plan)


CLOSED = [
    own
    for own in CASES
    if own.convex and not isinstance(own, mtl.Sum | mtl.Decomposed | mtl.TaskGroups)
]


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("regularizer", CLOSED, ids=repr)
def test_a_copy_or_an_override_of_a_regularizer_reaches_its_own_optimum(regularizer, layout):
    X, Y = make_problem(d=6)
    best = solve_in(layout, X, Y, 0.25 * regularizer + mtl.Ridge(0.01))
    copy = 0.25 * copied(regularizer, mtl.Regularizer, "__call__", "prox")
    override = subclassed(
        regularizer,
        __call__=lambda _, w: regularizer(w) / 4,
        prox=lambda _, w, step: regularizer.prox(w, step / 4),
    )
    for own in copy, override:
        assert_solves(solve_in(layout, X, Y, own + mtl.Ridge(0.01)), best)
    assert_solves(solve_in(layout, X, Y, override), solve_in(layout, X, Y, 0.25 * regularizer))


def test_a_new_value_beside_the_built_in_prox_is_refused_unless_it_is_the_same():
    X, Y = make_problem()
    norm = mtl.L21(0.1)
    with pytest.raises(TypeError, match="a value of its own, but the prox of L21"):
        mtl.solve(X, Y, subclassed(norm, __call__=lambda _, w: 2 * norm(w)) + mtl.Ridge(0.1))
    logged = subclassed(norm, __call__=lambda _, w: norm(w))
    assert_solves(mtl.solve(X, Y, logged), mtl.solve(X, Y, norm))


def test_a_missing_label_is_never_given_to_a_loss_as_zero():
    class Gamma(L.Loss):
        def value(self, z, y):
            return y * (-z).exp() + z - y.log() - 1

        def derivative(self, z, y):
            return 1 - y * (-z).exp()

    X, Y = make_problem()
    Y = (Y / 4).exp()
    Y[:9, 0] = torch.nan
    fit = mtl.solve(X, Y, mtl.L21(0.1), loss=Gamma())
    assert_solves(fit, mtl.solve(*to_lists(X, Y), mtl.L21(0.1), loss=Gamma()))
    loss = mtl.MultiTaskLoss(Gamma())(fit.predict(X), Y)
    assert float(loss + fit.regularizer(fit.weight)) == pytest.approx(fit.objective)
