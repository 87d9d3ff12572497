"""Frames and series of pandas, Polars and Arrow are matched to tasks by name."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchmtl as mtl
from tests.accelerator import Accelerator
from torchmtl.metrics import F1, NMSE
from torchmtl.sklearn import MultiTaskClassifier, MultiTaskRegressor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = {"rent": X[:, 0] + 0.3 * RNG.normal(size=60), "price": 5 * X[:, 1] + RNG.normal(size=60)}
WEIGHTS = {"rent": RNG.random(60), "price": RNG.random(60) ** 3}
PENALTY = mtl.L21(0.05)


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def frame(request):
    return request.param


def matrix(columns):
    return np.stack(list(columns.values()), 1)


def backwards(columns):
    return dict(reversed(columns.items()))


def test_a_solve_takes_names_and_missing_labels_from_any_frame(frame):
    holes = {"rent": [None, *Y["rent"][1:]], "price": Y["price"]}
    features = frame({"area": X[:, 0], "age": X[:, 1]})
    fit = mtl.solve(features, frame(holes), PENALTY, sample_weight=frame(backwards(WEIGHTS)))
    labels = matrix(Y)
    labels[0, 0] = np.nan
    plain = mtl.solve(X, labels, PENALTY, sample_weight=matrix(WEIGHTS))
    assert (fit.task_names, fit.selected_features) == (("rent", "price"), ("area", "age"))
    torch.testing.assert_close(fit.predict(features), plain.predict(X))
    with pytest.raises(ValueError, match="another order"):
        fit.predict(frame({"age": X[:, 1], "area": X[:, 0]}))


def test_a_column_of_any_frame_gives_each_rows_task(frame):
    sites = ["oslo", "rome"] * 30
    fit = mtl.solve(X, frame(Y)["rent"], PENALTY, task=frame({"site": sites})["site"])
    torch.testing.assert_close(fit.weight, mtl.solve(X, Y["rent"], PENALTY, task=sites).weight)
    assert fit.task_names == ("oslo", "rome")


def test_a_column_of_text_is_named(frame):
    with pytest.raises(TypeError, match="column 'city' of X"):
        mtl.solve(frame({"area": X[:, 0], "city": ["oslo"] * 60}), Y["rent"])


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="collect"):
        mtl.solve(X, pl.LazyFrame(Y))


def test_scores_and_metrics_go_by_name(frame):
    model = MultiTaskRegressor(PENALTY).fit(X, frame(Y), frame(backwards(WEIGHTS)))
    plain = MultiTaskRegressor(PENALTY).fit(X, matrix(Y), matrix(WEIGHTS))
    expected = plain.score(X, matrix(Y), matrix(WEIGHTS))
    assert model.score(X, frame(backwards(Y)), frame(WEIGHTS)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="y has the names 'price', 'tax'"):
        model.score(X, frame({"price": Y["price"], "tax": Y["rent"]}))

    predicted = plain.predict(X)
    expected = NMSE(2)(predicted, matrix(Y))
    torch.testing.assert_close(NMSE(list(Y))(predicted, frame(backwards(Y))), expected)
    named = frame(dict(zip(Y, predicted.T, strict=True)))
    torch.testing.assert_close(NMSE(2)(named, frame(backwards(Y))), expected)


def test_a_classifier_scores_by_name(frame):
    labels = {name: column > 0 for name, column in Y.items()}
    model = MultiTaskClassifier().fit(X, frame(labels))
    assert model.score(X, frame(backwards(labels))) == model.score(X, matrix(labels)) > 0.7


def test_a_matrix_of_text_labels_is_refused():
    with pytest.raises(TypeError, match=r"^y "):
        MultiTaskClassifier().fit(X, np.where(X > 0, "yes", "no"))


@pytest.mark.parametrize(
    "weights",
    [pd.Series({"price": 9.0, "rent": 1.0}), pl.DataFrame({"price": [9.0], "rent": [1.0]})],
)
def test_task_weights_go_by_name_where_the_tasks_have_names(weights):
    def fitted(y, task_weight):
        return mtl.solve(X, y, PENALTY, task_weight=task_weight).weight

    torch.testing.assert_close(fitted(Y, weights), fitted(Y, [1.0, 9.0]))
    torch.testing.assert_close(fitted(matrix(Y), weights), fitted(Y, [9.0, 1.0]))


def test_thresholds_go_by_name():
    metric = F1(list(Y), threshold=pd.Series({"price": 2.0, "rent": 0.0}))
    assert metric.threshold == [0.0, 2.0]


def test_a_pickled_estimator_holds_no_tensor_of_a_gpu():
    with Accelerator() as gpu:
        stored = pickle.dumps(MultiTaskRegressor(PENALTY, device=gpu.device).fit(X, matrix(Y)))
    model = pickle.loads(stored)
    assert model.solution_.weight.is_cpu
    np.testing.assert_allclose(model.predict(X), X @ model.coef_.T + model.intercept_)


def test_a_head_is_fitted_by_name(frame):
    head = mtl.MultiTaskLinear(2, dict.fromkeys(Y, 1), regularizer=PENALTY).double()
    head.fit(X, frame(backwards(Y)), sample_weight=frame(backwards(WEIGHTS)))
    plain = mtl.solve(X, matrix(Y), PENALTY, sample_weight=matrix(WEIGHTS))
    torch.testing.assert_close(head.weight.detach(), plain.weight)


def test_class_weights_from_value_counts_go_to_their_classes():
    counts = pd.Series([2, 2, 2, 1, 1, 0]).value_counts()
    assert mtl.losses.CrossEntropy(class_weight=6 / counts).class_weight == (6.0, 3.0, 2.0)
    words = pd.Series(["no", "yes", "yes"] * 20)
    loss = mtl.losses.CrossEntropy(class_weight=1 / words.value_counts())
    with pytest.raises(ValueError, match="data's order"):
        MultiTaskClassifier(loss=loss).fit(X, words)


@pytest.mark.parametrize(
    ("names", "make"),
    [
        (["rent", "price"], lambda s: {"loss": mtl.losses.Logistic(pos_weight=s)}),
        (["area", "age"], lambda s: {"regularizer": mtl.L21(s / 50) + mtl.Ridge(0.1)}),
        (["area", "age"], lambda s: {"regularizer": mtl.Ridge(s)}),
        (["rent", "price"], lambda s: {"regularizer": mtl.L21(s / 50, over="tasks")}),
    ],
)
@pytest.mark.parametrize("entry", [mtl.solve, mtl.path])
def test_a_series_in_another_order_than_the_data_is_refused(names, make, entry):
    features, labels = pd.DataFrame(X, columns=["area", "age"]), pd.DataFrame(Y) > 0
    weights, options = pd.Series([1.0, 3.0], names), {"regularizer": PENALTY, "loss": "logistic"}
    by_name = mtl.solve(features, labels, **options | make(weights))
    plain = mtl.solve(features, labels, **options | make(weights.to_numpy()))
    assert by_name.weight.equal(plain.weight)
    with pytest.raises(ValueError, match="data's order"):
        entry(features, labels, **options | make(weights[::-1]))


def test_a_repeated_column_is_not_dropped():
    y = pd.DataFrame(np.c_[Y["rent"], Y["price"], X[:, 0]], columns=["rent", "rent", "price"])
    with pytest.raises(ValueError, match=r"y\['rent'\] has 2 columns"):
        mtl.MultiTaskLinear(2, {"rent": 1, "price": 1}).fit(X, y)


def test_the_names_of_a_frames_columns_are_not_taken_for_weights():
    with pytest.raises(TypeError, match="give a sequence with a number for each task"):
        mtl.solve(X, Y, PENALTY, task_weight=pd.DataFrame(np.ones((2, 2))))
