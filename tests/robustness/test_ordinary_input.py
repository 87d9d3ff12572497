"""However the numbers arrive, the result is that of plain float64 tensors."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchmtl as mtl
from tests.data.test_arrays import DENSE, SPARSE
from tests.robustness.cases import LAYOUTS, assert_gap_is_a_bound, lay_out
from tests.solvers.oracle import Oracle, make_problem, to_long

# Small whole numbers, which every dtype holds exactly.
RNG = np.random.default_rng(0)
X = RNG.integers(0, 4, size=(30, 4)).astype(float)
Y = X[:, :2] @ [[1, 2], [3, 1]] + RNG.integers(0, 3, size=(30, 2))
FORMS = DENSE | {name: (convert, torch.float64) for name, convert in SPARSE.items()}


def assert_same_fit(fit, expected, atol=1e-9):
    torch.testing.assert_close(fit.weight.double(), expected.weight.double(), atol=atol, rtol=0)
    torch.testing.assert_close(fit.bias.double(), expected.bias.double(), atol=atol, rtol=0)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:Sparse ")
@pytest.mark.parametrize(("convert", "dtype"), FORMS.values(), ids=FORMS)
def test_any_form_of_array(convert, dtype):
    clean = mtl.solve(torch.tensor(X), torch.tensor(Y), mtl.L21(0.3), tol=1e-10)
    single = dtype == torch.float32
    fit = mtl.solve(convert(X), convert(Y), mtl.L21(0.3), tol=1e-10)
    scores = fit.predict(convert(X))
    assert fit.weight.dtype == fit.bias.dtype == scores.dtype == dtype
    assert not fit.weight.requires_grad
    assert_same_fit(fit, clean, 1e-4 if single else 1e-9)
    torch.testing.assert_close(scores.double(), clean.predict(X), atol=1e-4, rtol=0)


def test_bool_features_and_labels():
    features, labels = X > 1, Y > 7
    fit = mtl.solve(features, labels, mtl.L21(0.02), loss="logistic")
    assert_same_fit(
        fit, mtl.solve(features * 1.0, 2.0 * labels - 1, mtl.L21(0.02), loss="logistic")
    )


@pytest.mark.parametrize(("x_dtype", "y_dtype"), [("f4", "f8"), ("f8", "f4"), ("f4", "i8")])
def test_the_result_has_the_dtype_of_x(x_dtype, y_dtype):
    fit = mtl.solve(X.astype(x_dtype), Y.astype(y_dtype), mtl.L21(0.3), tol=1e-10)
    assert fit.weight.numpy().dtype == x_dtype
    assert_same_fit(fit, mtl.solve(X, Y, mtl.L21(0.3), tol=1e-10), 1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_the_callers_mode_changes_nothing(mode, loss, layout):
    features, labels = (tensor.float() for tensor in make_problem(loss))
    expected = mtl.solve(**lay_out(layout, features, labels), regularizer=mtl.L21(0.05), loss=loss)
    with mode():
        data = lay_out(layout, features.clone(), labels.clone())
        fit = mtl.solve(**data, regularizer=mtl.L21(0.05), loss=loss)
        scores = fit.predict(features)
    assert_same_fit(fit, expected, 0)
    assert torch.equal(scores, expected.predict(features))
    assert mtl.solve(**data, regularizer=mtl.L21(0.04), loss=loss, init=fit).converged


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "poisson"])
@pytest.mark.parametrize("layout", ["shared", "long"])
def test_inputs_are_not_modified_and_no_graph_is_built(layout, loss):
    data = lay_out(layout, *make_problem(loss))
    data["y"].view(-1)[3] = torch.nan
    data |= {"sample_weight": torch.rand(len(data["y"])), "init": torch.randn(3, 8).double()}
    tensors = {name: data[name].requires_grad_() for name in ("X", "y", "sample_weight", "init")}
    before = {name: tensor.clone() for name, tensor in tensors.items()}
    strength = torch.tensor(0.05, requires_grad=True)
    fit = mtl.solve(**data, regularizer=mtl.L21(strength), loss=loss)
    assert (fit.weight.grad_fn, fit.bias.grad_fn) == (None, None)
    torch.testing.assert_close(tensors, before, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("labels", [["b", "c", "a"], [10**12, 10**12 + 1, -7]])
def test_the_rows_of_the_weight_follow_the_sorted_labels(labels):
    features, targets = make_problem()
    x, y, ids = to_long(features, targets)
    task = [labels[i] for i in ids]
    fit = mtl.solve(x, y, mtl.L21(0.05), task=task, tol=1e-12)
    shared = mtl.solve(features, targets[:, [2, 0, 1]], mtl.L21(0.05), tol=1e-12)
    assert fit.task_names == tuple(sorted(labels))
    assert_same_fit(fit, shared, 1e-4)
    torch.testing.assert_close(fit.predict(x, task), fit.predict(x)[range(len(x)), (ids + 1) % 3])


def test_one_task_with_a_vector_y():
    fit = mtl.solve(X, Y[:, 0], mtl.L21(0.3))
    assert (fit.weight.shape, fit.predict(X).shape) == ((1, 4), (30,))
    assert_gap_is_a_bound(fit, Oracle(X, Y[:, 0], mtl.L1(0.3)))


def test_names_and_nullable_labels_of_data_frames():
    features = pd.DataFrame(X, columns=list("wxyz"))
    targets = pd.DataFrame(Y, columns=["b", "a"]).astype("Int64").mask(X[:, 2:] == 0)
    fit = mtl.solve(features, targets, mtl.L21(0.5), loss={"a": "huber", "b": "squared"})
    assert (fit.task_names, fit.selected_features) == (("b", "a"), ("w", "x"))
    missing = np.where(X[:, 2:] == 0, np.nan, Y)
    assert_same_fit(fit, mtl.solve(X, missing, mtl.L21(0.5), loss=["squared", "huber"]))
    torch.testing.assert_close(fit.predict(features, task="a"), fit.predict(X)[:, 1])


@pytest.mark.parametrize("loss", ["squared", "poisson", "calibrated"])
@pytest.mark.parametrize("long", [False, True])
def test_rows_without_a_label_count_for_nothing(loss, long):
    features, targets = make_problem(loss)
    options = {"regularizer": mtl.L21(0.05), "loss": loss}
    oracle = Oracle(features, targets, **options)
    features = torch.cat([1e4 * features[:5], features])
    targets = torch.cat([targets[:5] * torch.nan, targets])
    if long:
        options["task"] = torch.arange(3).repeat(len(features))
        features, targets = features.repeat_interleave(3, 0), targets.flatten()
    assert_gap_is_a_bound(mtl.solve(features, targets, **options), oracle)
