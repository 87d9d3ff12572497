import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import (
    LogisticRegression,
    MultiTaskLasso,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchmtl as mtl
from tests.accelerator import Accelerator
from torchmtl.sklearn import MultiTaskClassifier, MultiTaskRegressor


@pytest.fixture
def frames():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 6)), columns=list("abcdef"))
    Y = X[["b", "e"]].to_numpy() @ [[2, -1, 1], [1, 2, -2]] + 0.3 * rng.normal(size=(120, 3))
    return X, pd.DataFrame(Y, columns=["cost in $", "size", "age"])


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")  # Some checks give one class alone.
@parametrize_with_checks([MultiTaskRegressor(), MultiTaskClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")
@parametrize_with_checks(
    [MultiTaskRegressor(loss="poisson"), MultiTaskClassifier(loss="cross_entropy")],
    expected_failed_checks=lambda _: {"check_regressor_multioutput": "its targets are negative"},
)
def test_estimator_checks_with_other_losses(estimator, check):
    check(estimator)


def test_the_regressor_is_multi_task_lasso(frames):
    ours = MultiTaskRegressor(mtl.L21(0.2), tol=1e-12).fit(*frames)
    theirs = MultiTaskLasso(0.2, tol=1e-12).fit(*frames)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(frames[0]), theirs.predict(frames[0]), atol=1e-5)
    assert ours.score(*frames) == pytest.approx(theirs.score(*frames))


def test_the_classifier_is_logistic_regression_for_each_label(frames):
    X, Y = frames[0], frames[1] > 0
    ours = MultiTaskClassifier(mtl.Ridge(1.0), reduction="sum", tol=1e-12).fit(X, Y)
    for label, name in enumerate(Y):
        theirs = LogisticRegression(tol=1e-10).fit(X, Y[name]).predict_proba(X)[:, 1]
        np.testing.assert_allclose(ours.predict_proba(X)[:, label], theirs, atol=1e-5)
    assert ours.score(X, Y) == pytest.approx(accuracy_score(Y, ours.predict(X)))


def test_poisson_predictions_are_rates(frames):
    X, y = frames[0], np.random.default_rng(0).poisson(np.exp(frames[0]["a"]))
    ours = MultiTaskRegressor(mtl.Ridge(0.1), loss="poisson", tol=1e-12).fit(X, y)
    theirs = PoissonRegressor(alpha=0.1, tol=1e-10).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-4)


@pytest.mark.parametrize("kind", [MultiTaskRegressor, MultiTaskClassifier])
def test_names_carry_through_a_pipeline_in_a_grid_search(frames, kind):
    X, Y = frames
    Y = (Y if kind is MultiTaskRegressor else Y > 0).astype("Float64")
    Y.iloc[::7, 1] = pd.NA
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), kind())
    key = f"{kind.__name__.lower()}__regularizer"
    grid = {key: [mtl.L21(100.0), mtl.L21(0.15)]}
    with pytest.warns(mtl.DataWarning, match="kept no feature"):
        search = GridSearchCV(pipeline, grid, cv=KFold(3), error_score="raise").fit(X, Y)
    best = pickle.loads(pickle.dumps(search.best_estimator_[-1]))
    assert search.best_params_ == {key: mtl.L21(0.15)}
    assert best.selected_features_.tolist() == ["b", "e"]
    assert best.task_names_ == ("cost in $", "size", "age")
    with pytest.raises(ValueError, match="feature names"):
        best.predict(X[list("fedcba")])


def test_scores_skip_missing_labels(frames):
    X, Y = frames
    model = MultiTaskRegressor(mtl.L21(0.2)).fit(X, Y)
    holes = Y.copy()
    holes.iloc[:50, 0] = np.nan
    z = model.predict(X)
    each = [r2_score(Y.iloc[50:, 0], z[50:, 0]), *r2_score(Y, z, multioutput="raw_values")[1:]]
    assert model.score(X, holes) == pytest.approx(np.mean(each))


def test_per_row_tasks_are_routed_through_a_grid_search(frames):
    X, site = frames[0], np.array(["oslo", "lima"] * 60)
    y = np.where(site == "oslo", 2, -2) * X["c"]
    with sklearn.config_context(enable_metadata_routing=True):
        model = MultiTaskRegressor().set_fit_request(task=True).set_score_request(task=True)
        grid = {"regularizer": [mtl.L21(1.0), mtl.L21(0.01)]}
        search = GridSearchCV(model, grid, cv=KFold(3), error_score="raise").fit(X, y, task=site)
    assert search.best_score_ > 0.99
    assert search.best_estimator_.task_names_ == ("lima", "oslo")


def test_labels_come_back_as_they_were_coded(frames):
    X, signs = frames[0], np.sign(frames[1].to_numpy()).astype(int)
    model = MultiTaskClassifier(mtl.L21(0.01), loss="hinge").fit(X, signs)
    assert (model.predict(X) == signs).mean() > 0.9
    assert not hasattr(model, "predict_proba")


def test_a_failed_fit_leaves_the_last_one_whole(frames):
    X, Y = frames
    model = MultiTaskRegressor(mtl.L21(0.2)).fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="rows"):
        model.fit(X[["a"]], Y[:5])
    np.testing.assert_array_equal(model.predict(X), before)


def test_a_classifier_refuses_a_regression_loss(frames):
    with pytest.raises(ValueError, match="'logistic' or 'hinge'"):
        MultiTaskClassifier(loss="squared").fit(frames[0], frames[1] > 0)


def test_one_number_is_the_weight_of_every_row(frames):
    one, each = (
        MultiTaskRegressor(mtl.L21(20.0), reduction="sum").fit(*frames, sample_weight=weight)
        for weight in (2.0, np.full(120, 2.0))
    )
    np.testing.assert_array_equal(one.coef_, each.coef_)
    assert one.score(*frames, sample_weight=3) == pytest.approx(one.score(*frames))


@pytest.mark.parametrize("category", [ConvergenceWarning, mtl.ConvergenceWarning])
def test_either_librarys_filter_catches_the_warning(frames, category):
    model = MultiTaskClassifier(max_iter=1, tol=1e-14, method="ista")
    with pytest.warns(category):
        model.fit(frames[0], frames[1] > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        model.fit(frames[0], frames[1] > 0)


def test_only_poisson_is_tagged_positive():
    assert get_tags(MultiTaskRegressor(loss="poisson")).target_tags.positive_only
    assert not get_tags(MultiTaskRegressor()).target_tags.positive_only


def test_the_strength_can_be_searched(frames):
    grid = {"multitaskregressor__regularizer__strength": [2.0, 0.05]}
    search = GridSearchCV(make_pipeline(MultiTaskRegressor()), grid, cv=3).fit(*frames)
    assert search.best_estimator_[-1].regularizer == mtl.L21(0.05)


def test_nested_parameters_reach_terms_parts_and_the_loss():
    parts = mtl.Decomposed(shared=mtl.L21(1.0) + mtl.Ridge(1.0), own=mtl.L1(1.0))
    model = MultiTaskClassifier(parts)
    assert model.get_params()["regularizer__parts__own__strength"] == 1
    model.set_params(regularizer__parts__shared__terms__1__strength=3.0, loss__pos_weight=2.0)
    assert clone(model).regularizer == mtl.Decomposed(
        shared=mtl.L21(1.0) + mtl.Ridge(3.0), own=mtl.L1(1.0)
    )
    assert model.loss == mtl.losses.Logistic(pos_weight=2.0)
    assert clone(model).set_params(**model.get_params()).get_params() == model.get_params()
    with pytest.raises(ValueError, match="Invalid parameter 'regularizer__alpha'"):
        model.set_params(regularizer__alpha=1.0)


@pytest.mark.parametrize(
    ("regularizer", "peer"),
    [
        (mtl.L21(0.1), MultiTaskLasso(0.1)),
        (mtl.L21([0.1] * 6) + mtl.Ridge(1e-3), MultiTaskLasso(0.1)),
        (mtl.MaxFeatures(3), MultiTaskLasso(0.1)),
        (mtl.Ridge(1e-3), Ridge(0.12)),
    ],
    ids=repr,
)
def test_select_from_model_keeps_what_it_keeps_for_the_peer(frames, regularizer, peer):
    X = frames[0].to_numpy()
    Y = np.outer(X[:, :3] @ [10, 1, 0.5], [1, -1])
    ours, theirs = (SelectFromModel(m).fit(X, Y) for m in (MultiTaskRegressor(regularizer), peer))
    np.testing.assert_array_equal(ours.get_support(), theirs.get_support())
    assert ours.threshold_ == pytest.approx(theirs.threshold_, rel=1e-2)


def test_a_fit_without_a_feature_names_the_largest_useful_strength(frames):
    X, Y = (frame.to_numpy() - frame.to_numpy().mean(0) for frame in frames)
    largest = np.linalg.norm(X.T @ Y, axis=1).max() / len(X)
    with pytest.warns(mtl.DataWarning, match=f"largest useful strength is {largest:.3g};"):
        MultiTaskRegressor(mtl.L21(50.0)).fit(*frames)
    with pytest.warns(mtl.DataWarning, match=f"{largest / 50:.3g} times this one"):
        MultiTaskRegressor(mtl.L21(50.0) + mtl.Ridge(1.0)).fit(*frames)


def test_a_weighted_softmax_is_logistic_regression(frames):
    X, y = frames[0], frames[1].idxmax(axis=1)
    weights = {"age": 1.0, "cost in $": 4.0, "size": 0.5}
    loss = mtl.losses.CrossEntropy(class_weight=list(weights.values()))
    ours = MultiTaskClassifier(mtl.Ridge(1.0), loss=loss, reduction="sum", tol=1e-12).fit(X, y)
    theirs = LogisticRegression(class_weight=weights, tol=1e-10, max_iter=999).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("shape", ["targets", "labels", "classes"])
def test_nan_an_ignored_value_and_a_weight_of_zero_mean_the_same(frames, shape):
    X, Y = frames[0], frames[1].to_numpy()
    y = {"targets": Y, "labels": (Y > 0).astype(int), "classes": Y.argmax(1)}[shape]
    kind = MultiTaskRegressor if shape == "targets" else MultiTaskClassifier
    known = np.random.default_rng(1).random(y.shape) > 0.3
    holes, filled = np.where(known, y, np.nan), np.where(known, y, -1)
    expected = kind().fit(X, holes)
    for options, weights in [({"ignore_index": -1}, None), ({}, known)]:
        model = kind(**options).fit(X, filled, weights)
        np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-6)
        assert model.score(X, filled, weights) == pytest.approx(expected.score(X, holes))


def test_task_weights_by_column_and_standardize_reach_the_solve(frames):
    weights = {"age": 0.1, "cost in $": 3.0, "size": 1.0}
    options = {"task_weight": weights, "standardize": True}
    model = MultiTaskRegressor(mtl.L21(0.2), **options).fit(*frames)
    np.testing.assert_allclose(model.coef_, mtl.solve(*frames, mtl.L21(0.2), **options).weight)


def test_a_fit_on_a_device_gives_arrays(frames):
    X, y = frames[0], frames[1].idxmax(axis=1)
    model = MultiTaskClassifier(mtl.Ridge(0.5), loss="cross_entropy")
    expected = model.fit(X, y).predict_proba(X)
    with Accelerator() as gpu:
        model.set_params(device=gpu.device).fit(X, y)
        assert model.solution_.weight.device == gpu.device
        np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-3)


def test_learned_sharing_beats_separate_ridges_in_an_estimator():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 10))
    Y = X @ rng.normal(size=(10, 1)) + rng.normal(size=(20, 12))
    model = MultiTaskRegressor(mtl.LearnedSharing())
    alone = cross_val_score(RidgeCV(), X, Y, cv=2).mean()
    assert cross_val_score(model, X, Y, cv=2).mean() > alone
    assert model.penalty is None


def test_a_subclass_may_have_a_constructor_of_its_own():
    class Sparse(MultiTaskClassifier):
        def __init__(self, strength=0.1, *, loss="logistic"):
            super().__init__(mtl.L21(strength), loss=loss)
            self.strength = strength

    first = Sparse(0.2)
    second = clone(first)
    assert repr(second) == "Sparse(strength=0.2)"
    assert second.regularizer == mtl.L21(0.2)
    assert len({first, second}) == 2
