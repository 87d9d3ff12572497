"""Class probabilities as labels, the quantile loss, `ignore_index` by task, and class ids."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import QuantileRegressor
from torch.nn.functional import cross_entropy, one_hot, pad

import torchmtl as mtl
from tests.solvers.oracle import make_problem

L = mtl.losses
OPTIONS = [
    {},
    {"label_smoothing": 0.2},
    {"class_weight": [0.0, 3.0, 1.0]},
    {"class_weight": [0.5, 3.0, 1.0], "label_smoothing": 0.2},
]


def soft_problem(n=40):
    X, Y = make_problem(n=n)
    P = Y.softmax(1)
    P[:5] = one_hot(P[:5].argmax(1), 3).to(P)
    return X, Y, P


def like_torch(z, P, options):
    weight = z.new_tensor(options["class_weight"]) if "class_weight" in options else None
    smoothing = options.get("label_smoothing", 0.0)
    return cross_entropy(z, P, weight, reduction="none", label_smoothing=smoothing)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_probabilities_beside_a_regression_have_a_true_gap(options):
    X, Y, P = soft_problem()
    P[7:12] = torch.nan
    loss = {"topic": L.CrossEntropy(**options), "size": "squared"}
    fit = mtl.solve(X, {"topic": P, "size": Y[:, 0]}, mtl.L21(0.05), loss=loss)
    assert (fit.converged, fit.widths, fit.task_names) == (True, (3, 1), ("topic", "size"))

    known, z = ~P[:, 0].isnan(), X @ fit.weight.T + fit.bias
    own = (
        like_torch(z[known, :3], P[known], options).mean() + (z[:, 3] - Y[:, 0]).square().mean() / 2
    )
    assert fit.objective == pytest.approx(float(own + fit.regularizer(fit.weight)), abs=1e-12)

    smoothing, W, b = options.get("label_smoothing", 0), cp.Variable((4, 8)), cp.Variable((1, 4))
    target = ((1 - smoothing) * P[known].numpy() + smoothing / 3) * options.get("class_weight", 1)
    Z = X.numpy() @ W.T + np.ones((40, 1)) @ b
    logits = Z[known.numpy(), :3]
    total = target.sum(1) @ cp.log_sum_exp(logits, axis=1) - cp.sum(cp.multiply(target, logits))
    total = total / 35 + cp.sum_squares(Z[:, 3] - Y[:, 0].numpy()) / 80
    optimum = cp.Problem(cp.Minimize(total + 0.05 * cp.sum(cp.norm(W, axis=0)))).solve(cp.CLARABEL)
    assert all(each.objective - each.gap <= optimum + 1e-7 for each in fit.history)


def test_probabilities_give_one_answer_in_every_layout():
    X, Y, P = soft_problem()
    Q, ids = Y[:, :2].softmax(1), Y.argmax(1)
    loss, penalty = ["cross_entropy"] * 3 + ["squared"], mtl.L21(0.05)
    labels = [P, Q, ids, Y[:, 0]]
    shared = mtl.solve(X, dict(enumerate(labels)), penalty, loss=loss)
    lists = mtl.solve([X] * 4, [y.numpy() for y in labels], penalty, loss=loss)
    columns = [y.view(40, -1).double() for y in labels]
    padded = torch.cat([pad(y, (0, 3 - y.shape[1]), value=torch.nan) for y in columns])
    long = mtl.solve(X.repeat(4, 1), padded, penalty, task=torch.arange(160) // 40, loss=loss)
    for fit in lists, long:
        assert fit.widths == shared.widths == (3, 2, 3, 1)
        assert abs(fit.objective - shared.objective) <= max(fit.gap, shared.gap)


@pytest.mark.parametrize(("n", "dtype"), [(40, torch.float64), (12000, torch.float32)])
def test_probabilities_equal_weighted_copies_of_each_class(n, dtype):
    X, _, P = (each.to(dtype) for each in soft_problem(n))
    options = {"regularizer": mtl.L21(0.02), "loss": "cross_entropy"}
    soft = mtl.solve(X, P, **options, ignore_index=0)
    ids = torch.arange(3 * n) // n
    copies = mtl.solve(X.repeat(3, 1), ids, sample_weight=P.T.flatten(), **options)
    assert soft.converged
    assert abs(soft.objective - copies.objective) <= max(soft.gap, copies.gap) + 1e-7


def test_cross_validation_scores_the_probabilities_themselves():
    X, _, P = soft_problem()
    split, grid = [(range(30), range(30, 40))], [mtl.Ridge(0.1)]
    tuned = mtl.cross_validate(X, P, grid, loss="cross_entropy", cv=split, tol=1e-12)
    fit = mtl.solve(X[:30], P[:30], grid[0], loss="cross_entropy", tol=1e-12)
    assert float(tuned.scores) == pytest.approx(float(cross_entropy(fit.predict(X[30:]), P[30:])))


def test_a_row_that_is_no_distribution_is_refused_unless_its_weight_is_zero():
    X, _, P = soft_problem()
    P[9] *= 2
    with pytest.raises(ValueError, match=r"y\['a'\] has a row at index \(9,\) that adds up to 2"):
        mtl.solve(X, {"a": P}, loss="cross_entropy")
    weights = torch.arange(40) != 9
    assert mtl.solve(X, P, mtl.L21(0.1), loss="cross_entropy", sample_weight=weights).converged
    with pytest.raises(ValueError, match="more classes"):
        mtl.solve(X[:3], torch.tensor([[0.5, 0.4, 0.1]] * 3), loss=L.CrossEntropy(2))


def test_one_hot_rows_that_become_several_tasks_get_a_warning():
    X, Y = make_problem()
    with pytest.warns(mtl.DataWarning, match=r"look one-hot.*y.argmax\(1\)"):
        fit = mtl.solve(X, one_hot(Y.argmax(1)), mtl.L21(0.1), loss="cross_entropy")
    assert fit.widths == (2, 2, 2)
    assert mtl.solve(X, Y > 1, mtl.L21(0.1), loss="cross_entropy").widths == (2, 2, 2)


@pytest.mark.parametrize("units", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize(("loss", "q", "factor"), [("absolute", 0.5, 2), (L.Quantile(0.9), 0.9, 1)])
def test_quantiles_match_scikit_learn(loss, q, factor, units):
    X, Y = make_problem(n=60)
    fit = mtl.solve(X, units * Y, mtl.L1(0.03 * factor), loss=loss)
    optimum = 0
    for y in Y.T.numpy():
        model = QuantileRegressor(quantile=q, alpha=0.03).fit(X.numpy(), y)
        residual = y - model.predict(X.numpy())
        optimum += np.maximum(q * residual, (q - 1) * residual).mean()
        optimum += 0.03 * np.abs(model.coef_).sum()
    assert fit.converged
    assert -1e-9 <= (fit.objective / units - factor * optimum) <= fit.gap / units + 1e-9


def test_each_task_may_have_its_own_ignore_index():
    X, Y = make_problem(["cross_entropy", "squared", "logistic"])
    Y[0, 1] = 255
    marked, loss = Y.clone(), {"a": "cross_entropy", "b": "squared", "c": "logistic"}
    marked[:9, 0], marked[5:9, 2], Y[:9, 0], Y[5:9, 2] = 255, -1, torch.nan, torch.nan
    expected = mtl.solve(X, dict(zip("abc", Y.T, strict=True)), mtl.L21(0.1), loss=loss)
    y, ignored = dict(zip("abc", marked.T, strict=True)), {"a": 255, "c": -1}
    for design in X, dict.fromkeys("abc", X):
        fit = mtl.solve(design, y, mtl.L21(0.1), loss=loss, ignore_index=ignored)
        assert abs(fit.objective - expected.objective) <= max(fit.gap, expected.gap)
    with pytest.raises(ValueError, match=r"ignore_index has the keys 'd'.*'a', 'b', 'c'"):
        mtl.solve(X, y, loss=loss, ignore_index={"d": 0})


def test_class_ids_far_past_the_data_are_refused():
    X, Y = make_problem()
    with pytest.raises(ValueError, match=r"ids up to 6,666,666.*only 3 classes"):
        mtl.solve(X, Y.argmax(1) * 3_333_333, loss="cross_entropy")


@pytest.mark.parametrize("count", [3.0, torch.tensor(3), torch.tensor(3.0).numpy()], ids=repr)
def test_the_number_of_classes_may_be_a_whole_number_of_any_type(count):
    loss = mtl.losses.CrossEntropy(count)
    assert repr(loss) == "CrossEntropy(n_classes=3)"
    assert mtl.solve(torch.eye(4), [0, 1, 2, 0], mtl.Ridge(1.0), loss=loss).widths == (3,)


@pytest.mark.parametrize("count", [1, 2.5, "3", [1.0, 2.0, 3.0]], ids=repr)
def test_anything_else_is_no_number_of_classes(count):
    with pytest.raises(ValueError, match="n_classes must be a whole number from 2 up"):
        mtl.losses.CrossEntropy(count)
