"""What `solve` promises beyond the optimum."""

import dataclasses

import pytest
import torch
from sklearn.linear_model import LinearRegression, MultiTaskLasso

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem, to_lists, to_long

close = torch.testing.assert_close


@pytest.mark.parametrize(("n", "d"), [(300, 20), (60, 400), (400, 250)])
def test_l21_is_scikit_learns_multi_task_lasso(n, d):
    X, Y = make_problem(n=n, d=d)
    reference = MultiTaskLasso(alpha=0.3, tol=1e-12, max_iter=100_000).fit(X.numpy(), Y.numpy())
    fit = mtl.solve(X, Y, mtl.L21(0.3), tol=1e-11)
    close(fit.weight, torch.from_numpy(reference.coef_), atol=1e-6, rtol=0)
    close(fit.bias, torch.from_numpy(reference.intercept_), atol=1e-6, rtol=0)
    assert fit.support.tolist() == reference.coef_.any(0).tolist()


@pytest.mark.parametrize("regularizer", [None, mtl.L21(0.0), 0 * mtl.Trace(1.0)], ids=repr)
def test_no_penalty_is_least_squares(regularizer):
    X, Y = make_problem()
    reference = LinearRegression().fit(X.numpy(), Y.numpy())
    close(mtl.solve(X, Y, regularizer).weight, torch.from_numpy(reference.coef_), atol=1e-6, rtol=0)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_layouts_agree_and_predict_alike(loss):
    X, Y = make_problem(loss)
    Y[:30:2, 0] = Y[5:, 2][::2] = torch.nan
    options = {"loss": loss, "tol": 1e-12}
    shared = mtl.solve(X, Y, mtl.L21(0.05), **options)
    x, y, task = to_long(X, Y)
    names = [("ant", "bee", "cat")[t] for t in task]
    long = mtl.solve(x, y, mtl.L21(0.05), task=names, **options)
    xs, ys = to_lists(X, Y)
    lists = mtl.solve(xs, ys, mtl.L21(0.05), **options)
    for other in (long, lists):
        close(other.weight, shared.weight, atol=1e-5, rtol=0)
    scores = x @ long.weight.T + long.bias
    close(long.predict(x), scores)
    close(long.predict(x, task=names), scores[torch.arange(len(x)), task])
    close(long.predict(x.to_sparse(), task=names), scores[torch.arange(len(x)), task])
    close(lists.predict(xs)[2], xs[2] @ lists.weight[2] + lists.bias[2])


def test_multi_class_tasks_own_several_rows():
    X, Y = make_problem(["squared", "cross_entropy"], n_tasks=2)
    losses = {"kind": "cross_entropy", "size": "squared"}
    fit = mtl.solve(X, {"size": Y[:, 0], "kind": Y[:, 1]}, mtl.L21(0.05), loss=losses)
    assert (fit.widths, fit.task_names, fit.weight.shape) == ((1, 3), ("size", "kind"), (4, 8))
    own, every = fit.predict(X[:2], task=["size", "kind"]), fit.predict(X[:2])
    assert own[0].tolist() == [pytest.approx(float(every[0, 0])), -torch.inf, -torch.inf]
    close(own[1], every[1, 1:])


@pytest.mark.parametrize("reduction", ["task_mean", "mean", "sum"])
def test_a_sample_weight_of_k_is_k_copies(reduction):
    X, Y = make_problem()
    Y[::4, 0] = torch.nan
    counts = torch.randint(4, (len(X),))
    options = {"reduction": reduction, "tol": 1e-12}
    weighted = mtl.solve(X, Y, mtl.L21(0.2), sample_weight=counts, **options)
    copies = [tensor.repeat_interleave(counts, 0) for tensor in (X, Y)]
    close(weighted.weight, mtl.solve(*copies, mtl.L21(0.2), **options).weight, atol=1e-5, rtol=0)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "regularizer", [mtl.L21(0.02), mtl.Decomposed(a=mtl.L1(0.015), b=mtl.Trace(0.03))], ids=repr
)
def test_a_warm_start_saves_iterations(loss, regularizer):
    X, Y = make_problem(loss)
    cold = mtl.solve(X, Y, regularizer, loss=loss)
    kept = cold.weight.clone()
    warm = mtl.solve(X, Y, regularizer, loss=loss, init=cold)
    assert warm.history[0].objective == pytest.approx(cold.objective)
    assert warm.n_iter < cold.n_iter
    assert torch.equal(cold.weight, kept)


def test_a_dense_weight_as_the_start_still_gives_exact_zeros():
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.L21(1.5), tol=1e-12)
    assert not fit.support.all()
    assert torch.equal(mtl.solve(X, Y, mtl.L21(1.5), init=fit.weight + 1e-12).support, fit.support)


def test_the_tolerance_is_relative_to_the_loss_without_features():
    X, Y = make_problem()
    Y = 1e-6 * Y + 5
    fit = mtl.solve(X, Y, mtl.L21(1e-7), tol=1e-4)
    assert fit.n_iter > 0
    assert fit.gap <= 1e-4 * Y.var(0, correction=0).sum() / 2


@pytest.mark.sampled
@pytest.mark.parametrize("regularizer", [mtl.L21(0.05), mtl.TraceBall(1.0)], ids=repr)
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_float32_is_certified_for_the_rounded_weights(loss, regularizer, device):
    X, Y = (tensor.float() for tensor in make_problem(loss))
    fit = mtl.solve(X.to(device), Y.to(device), regularizer, loss=loss)
    assert (fit.weight.dtype, fit.bias.dtype) == (torch.float32, torch.float32)
    assert fit.weight.device.type == device.type
    oracle = Oracle(X, Y, regularizer, loss=loss)
    assert -1e-7 <= oracle.objective(fit) - oracle.optimum() <= fit.gap + 1e-7


def test_the_callback_sees_each_check_and_the_bar_shows_on_request(capsys):
    X, Y = make_problem("logistic")
    seen = []
    fit = mtl.solve(X, Y, mtl.L21(0.05), loss="logistic", callback=seen.append)
    assert [(s.n_iter, s.objective, s.gap) for s in seen] == [r[:3] for r in fit.history]
    assert [s.converged for s in seen] == [False] * (len(seen) - 1) + [True]
    assert capsys.readouterr().err == ""
    mtl.solve(X, Y, mtl.L21(0.05), progress=True)
    assert "solve" in capsys.readouterr().err


def test_an_unreachable_tolerance_ends_with_a_warning():
    X, Y = make_problem()
    with pytest.warns(mtl.ConvergenceWarning, match="Raise max_iter or tol") as caught:
        fit = mtl.solve(X, Y, mtl.L21(0.05), max_iter=0)
    assert not fit.converged
    assert caught[0].filename == __file__


class OwnL1(mtl.Regularizer):
    def __call__(self, w):
        return 0.05 * w.abs().sum()

    def prox(self, w, step):
        return w.sign() * (w.abs() - 0.05 * step).relu()


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "calibrated"])
@pytest.mark.parametrize("extra", [None, mtl.Trace(0.02)], ids=repr)
def test_a_users_regularizer_needs_only_a_value_and_a_prox(loss, extra):
    X, Y = make_problem(loss)
    own, known = (r if extra is None else r + extra for r in (OwnL1(), mtl.L1(0.05)))
    fit = mtl.solve(X, Y, own, loss=loss)
    assert (fit.gap, fit.converged) == (None, True)
    assert fit.objective == pytest.approx(Oracle(X, Y, known, loss=loss).optimum(), rel=1e-5)


@dataclasses.dataclass
class OwnSquared(mtl.losses.Loss):
    with_conjugate: bool

    def value(self, z, y):
        return (z - y) ** 2 / 2

    def derivative(self, z, y):
        return z - y

    def conjugate(self, u, y):
        return u * y + u**2 / 2 if self.with_conjugate else None


@pytest.mark.parametrize("with_conjugate", [True, False])
def test_a_users_loss_needs_only_a_value_and_a_derivative(with_conjugate):
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.L21(0.05), loss=OwnSquared(with_conjugate))
    assert (fit.gap is not None) == with_conjugate
    assert fit.objective == pytest.approx(Oracle(X, Y, mtl.L21(0.05)).optimum(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 1.5}, ValueError, "max_iter"),
        ({"reduction": "avg"}, ValueError, "'task_mean'"),
        ({"loss": ["squared"] * 2}, ValueError, "2 entries.*3 tasks"),
        ({"loss": {"a": "squared"}}, ValueError, "keys"),
        ({"init": torch.zeros(8, 3)}, ValueError, r"\(8, 3\).*\(3, 8\)"),
        ({"init": torch.full((3, 8), torch.nan)}, ValueError, "NaN"),
        ({"regularizer": 0.1}, TypeError, r"L21\(0.1\)"),
        ({"sample_weight": torch.zeros(40)}, ValueError, "no label|all 0|zero"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mtl.solve(*make_problem(), **options)


def test_a_direction_of_little_curvature_in_the_null_space_does_not_slow_a_solve():
    """The labels depend on the tiny difference between two columns, which the mean weight needs."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(300, 12, dtype=torch.float64, generator=generator)
    odds = X[:, :1] / 3 + X[:, 1:5]
    Y = (odds + torch.randn(odds.shape, generator=generator) > 0).double()
    X[:, 0] = X[:, 11] + 1e-4 * X[:, 0]
    fit = mtl.solve(X, Y, mtl.TaskVariance(0.1), loss="logistic", max_iter=600)
    optimum = Oracle(X, Y, mtl.TaskVariance(0.1), loss="logistic").optimum()
    assert fit.objective == pytest.approx(optimum, abs=1e-5)
