"""MultiFoBa: its steps against the printed algorithm, its results, and hard data."""

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import LAYOUTS, lay_out
from tests.solvers.oracle import LOSSES, Oracle, make_problem, to_lists
from torchmtl.solvers import FoBa


def printed_algorithm(Xs, ys, epsilon):
    """Algorithm 1 for least squares. Returns the chosen features after each step."""

    def fit(chosen):
        W = np.zeros((len(Xs), Xs[0].shape[1]))
        for w, X, y in zip(W, Xs, ys, strict=True):
            w[chosen] = np.linalg.lstsq(X[:, chosen], y, rcond=None)[0]
        return W

    def loss(W):
        return sum(np.mean((X @ w - y) ** 2) / 2 for w, X, y in zip(W, Xs, ys, strict=True))

    chosen, gains, steps = [], [], []
    while True:
        W = fit(chosen)
        gradient = [X.T @ (X @ w - y) / len(y) for w, X, y in zip(W, Xs, ys, strict=True)]
        norms = np.linalg.norm(gradient, axis=0)
        if norms.max() < epsilon:
            return steps
        chosen.append(int(norms.argmax()))
        gains.append(loss(W) - loss(W := fit(chosen)))
        steps.append(tuple(sorted(chosen)))
        while True:
            costs = [loss(W * (np.arange(W.shape[1]) != j)) - loss(W) for j in chosen]
            if min(costs) >= gains[-1] / 2:
                break
            del chosen[np.argmin(costs)], gains[-1]
            W = fit(chosen)
            steps.append(tuple(sorted(chosen)))


def with_decoys(loss="squared", n=2000):
    """Features 0 to 3 are true. Features 4 and 5 are noisy sums of two, so they look best."""
    X = torch.randn(n, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    X[:, 4:6] = X[:, 0:4:2] + X[:, 1:4:2] + 0.7 * X[:, 4:6]
    Z = (
        X[:, :4]
        @ torch.tensor([[1, 1, 0.7, 0.7], [1.2, 1, 0.6, 0.7], [1, 1.1, 0.8, 0.7]]).T.double()
    )
    generator = torch.Generator().manual_seed(2)
    if loss == "logistic":
        return X, torch.bernoulli(Z.sigmoid(), generator=generator)
    if loss == "poisson":
        return X, torch.poisson((Z / 2).exp(), generator=generator)
    return X, Z + 0.3 * torch.randn(Z.shape, dtype=Z.dtype, generator=generator)


def selections(*data, **options):
    seen = []
    fit = mtl.solve(*data, **options, callback=lambda fit: seen.append(fit.selected_features))
    return fit, seen[1:]


def assert_optimal_on_its_support(fit, X, Y, **options):
    assert fit.converged
    assert fit.gap is None
    optimum = Oracle(X[:, fit.support], Y, **options).optimum()
    assert Oracle(X, Y, **options).objective(fit) == pytest.approx(optimum, abs=2e-7)
    assert fit.objective == pytest.approx(optimum, abs=2e-7)


@pytest.mark.parametrize("missing", [False, True])
def test_it_takes_the_steps_of_the_printed_algorithm(missing):
    X, Y = with_decoys(n=60)
    if missing:
        Y[:20, 0] = torch.nan
    expected = printed_algorithm(*([a.numpy() for a in side] for side in to_lists(X, Y)), 0.04)
    fit, steps = selections(X, Y, bias=False, method=FoBa(epsilon=0.04))
    assert steps == expected
    assert fit.n_iter == len(expected) > len(expected[-1]), "some steps should go backward"
    assert_optimal_on_its_support(fit, X, Y, bias=False)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.sampled
def test_only_a_backward_step_removes_the_decoys(loss, bias):
    X, Y = with_decoys(loss)
    X = X + 3.0 * bias
    fit, steps = selections(X, Y, mtl.MaxFeatures(5), loss=loss, bias=bias, method="foba")
    assert steps[0] == (4,)
    assert fit.path[4].selected_features == (0, 1, 2, 3)
    assert_optimal_on_its_support(fit, X, Y, loss=loss, bias=bias)


def test_backward_steps_still_run_at_the_limit():
    X = with_decoys()[0][:, [0, 1, 2, 4]]
    Y = X[:, :3] @ torch.tensor([[1, 1.2], [1, 1], [0.1, 0.1]], dtype=X.dtype)
    fit, steps = selections(X, Y, mtl.MaxFeatures(3), method="foba")
    assert [len(step) for step in steps].count(3) == 2
    assert fit.selected_features == (0, 1, 2)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.sampled
def test_every_layout_with_missing_labels(loss, layout):
    X, Y = with_decoys(loss)
    Y[40:, 0] = Y[::3, 1] = torch.nan
    options = {"regularizer": mtl.MaxFeatures(5), "loss": loss, "method": "foba"}
    fit, shared = mtl.solve(**lay_out(layout, X, Y), **options), mtl.solve(X, Y, **options)
    assert (fit.n_iter, fit.selected_features) == (shared.n_iter, shared.selected_features)
    assert_optimal_on_its_support(fit, X, Y, loss=loss)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_weight_acts_as_copies_of_the_row(loss):
    X, Y = with_decoys(loss, n=90)
    counts = torch.arange(90) % 3
    options = {"regularizer": mtl.MaxFeatures(5), "loss": loss}
    weighted = mtl.solve(X, Y, sample_weight=counts, **options)
    copied = mtl.solve(X.repeat_interleave(counts, 0), Y.repeat_interleave(counts, 0), **options)
    torch.testing.assert_close(weighted.weight, copied.weight, atol=1e-4, rtol=0)


@pytest.mark.sampled
@pytest.mark.parametrize("loss", [*LOSSES, ["squared", "cross_entropy", "hinge"]], ids=str)
def test_foba_takes_every_loss(loss):
    X, Y = make_problem(loss, n=60)
    fit = mtl.solve(X, Y, mtl.MaxFeatures(2), loss=loss, method="foba")
    assert (fit.method, len(fit.selected_features)) == ("foba", 2)
    assert_optimal_on_its_support(fit, X, Y, loss=loss)


def test_auto_hands_a_non_smooth_loss_to_foba():
    assert mtl.solve(*make_problem("hinge"), mtl.MaxFeatures(1), loss="hinge").method == "foba"
    with pytest.raises(ValueError, match="cannot keep columns"):
        mtl.solve(*make_problem(), mtl.MaxFeatures(1, keep=[7]), method="foba")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "foba"])
def test_the_path_holds_the_best_model_of_each_size(method):
    X, Y = with_decoys()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(7), method=method)
    assert [len(model.selected_features) for model in fit.path] == list(range(8))
    assert torch.equal(fit.path[-1].weight, fit.weight)
    for size, model in enumerate(fit.path[1:], 1):
        assert_optimal_on_its_support(model, X, Y)
        assert (
            model.objective
            <= mtl.solve(X, Y, mtl.MaxFeatures(size), method=method).objective + 1e-12
        )


@pytest.mark.parametrize("method", ["auto", "foba"])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_collinear_features_and_tasks_with_few_rows(dtype, bias, method):
    """As in School: indicators that add up to 1, and features that are constant within a task."""
    sizes = torch.tensor([1, 2, 4, 7, 40, 60])
    task = torch.arange(6).repeat_interleave(sizes)
    groups = torch.nn.functional.one_hot(torch.randint(4, task.shape))
    X = torch.cat([torch.randn(len(task), 5), groups, torch.randn(6, 2)[task]], 1)
    X = torch.cat([X, X[:, :1], torch.zeros_like(X[:, :1]), torch.ones_like(X[:, :1])], 1).double()
    y = X @ torch.randn(14).double() + torch.randn(len(task))
    fit = mtl.solve(X.to(dtype), y, mtl.MaxFeatures(14), task=task, bias=bias, method=method)
    assert fit.converged
    assert len(fit.selected_features) < 13, "a copy or a zero column adds nothing"
    assert fit.weight.abs().max() < 30
    assert fit.objective == pytest.approx(Oracle(X, y, task=task, bias=bias).optimum(), abs=1e-6)


def test_it_stops_at_an_exact_fit():
    X = with_decoys()[0]
    fit = mtl.solve(X, X[:, 6:8] @ torch.randn(2, 3).double(), mtl.MaxFeatures(8))
    assert fit.selected_features == (6, 7)


def test_it_stops_at_separable_classes():
    X = with_decoys(n=50)[0]
    with pytest.warns(mtl.DataWarning, match="separable"):
        fit = mtl.solve(X, X[:, 7] > 0, loss="logistic", method=FoBa(epsilon=1e-12))
    assert fit.selected_features == (7,)
    assert fit.weight.isfinite().all()


def test_auto_does_not_depend_on_the_units_of_the_features():
    X, Y = with_decoys()
    units = 10.0 ** torch.arange(-4, 6).double()
    fit, plain = (mtl.solve(data, Y, mtl.MaxFeatures(5)) for data in (X * units, X))
    torch.testing.assert_close(fit.weight * units, plain.weight)
    unscaled = mtl.solve(X * units, Y, mtl.MaxFeatures(5), method="foba")
    assert unscaled.objective > 1.5 * fit.objective


def test_a_large_epsilon_leaves_the_bias_alone():
    X, Y = with_decoys()
    fit = mtl.solve(X, Y, method=FoBa(epsilon=100))
    assert fit.converged
    assert not fit.weight.any()
    torch.testing.assert_close(fit.bias, Y.mean(0))


def test_a_search_that_is_cut_short_says_so():
    X, Y = with_decoys()
    with pytest.warns(mtl.ConvergenceWarning, match="max_iter=2"):
        fit = mtl.solve(X, Y, mtl.MaxFeatures(5), max_iter=2)
    assert (fit.converged, len(fit.path)) == (False, 3)
    with pytest.warns(mtl.ConvergenceWarning, match="memory_limit"):
        assert not mtl.solve(X, Y, method=FoBa(epsilon=1e-9, memory_limit=1200)).converged
