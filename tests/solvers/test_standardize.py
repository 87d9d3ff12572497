"""`standardize=True` against a solve on features that scikit-learn has standardised."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from sklearn.preprocessing import StandardScaler

import torchmtl as mtl
from tests.ranks import run_ranks
from tests.robustness.cases import LAYOUTS, lay_out
from tests.solvers.oracle import Oracle, make_problem

anywhere = pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
UNITS = torch.logspace(-3, 3, 8, dtype=torch.float64)
GRID = [mtl.L21(0.3), mtl.L21(0.05)]


def problem(loss="squared", n=40):
    X, Y = make_problem(loss, n=n)
    return X * UNITS, Y


def spread(X, sample_weight=None):
    return torch.from_numpy(StandardScaler().fit(X, sample_weight=sample_weight).scale_)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("loss", ["squared", "logistic", "cross_entropy"])
def test_the_objective_is_the_optimum_on_unit_features(layout, loss):
    X, Y = problem(loss)
    regularizer = mtl.L21(0.1)
    fit = mtl.solve(**lay_out(layout, X, Y), regularizer=regularizer, loss=loss, standardize=True)
    torch.testing.assert_close(fit.feature_scale, spread(X))
    optimum = Oracle(X / spread(X), Y, regularizer, loss=loss).optimum()
    assert -1e-7 <= fit.objective - optimum <= fit.gap + 1e-7
    in_units = Oracle(X, Y, loss=loss).objective(fit) + regularizer(fit.weight * spread(X))
    assert fit.objective == pytest.approx(in_units)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("regularizer", "options"),
    [
        (mtl.Trace(0.5), {}),
        (mtl.Trace(0.5) + mtl.L1(0.05), {}),
        (mtl.L1(0.1), {"bias": False}),
        (mtl.L21Ball(1.0), {"method": "fista"}),
        (mtl.L21(0.1), {"method": "admm"}),
        (mtl.TaskVariance(1.0), {}),
        (mtl.MaxFeatures(3), {}),
        (mtl.MaxRank(1), {}),
        (mtl.Decomposed(shared=mtl.L1Inf(0.3), own=mtl.L1(0.17)), {}),
    ],
)
@pytest.mark.parametrize(("n", "dtype"), [(40, torch.float32), (1000, torch.float64)])
def test_the_model_is_the_same_in_the_original_units(regularizer, options, n, dtype):
    X, Y = problem(n=n)
    x, unit = X.to(dtype), (X / spread(X)).to(dtype)
    fit = mtl.solve(x, Y, regularizer, standardize=True, tol=1e-6, **options)
    expected = mtl.solve(unit, Y, regularizer, tol=1e-6, **options)
    torch.testing.assert_close(fit.predict(x), expected.predict(unit), atol=1e-2, rtol=0)
    assert (fit.rank, fit.selected_features) == (expected.rank, expected.selected_features)
    loadings, directions = fit.factors()
    torch.testing.assert_close(loadings @ directions, fit.weight, atol=1e-3, rtol=1e-2)


def test_a_start_is_in_the_original_units():
    X, Y = problem()
    fit = pickle.loads(pickle.dumps(mtl.solve(X, Y, mtl.L21(0.1), standardize=True, tol=1e-10)))
    assert mtl.solve(X, Y, mtl.L21(0.1), standardize=True, init=fit).n_iter == 0


def test_the_variance_is_over_the_rows_that_train():
    X, Y = problem()
    weights = torch.arange(40) % 3
    Y[:5], Y[5:20, 0] = torch.nan, torch.nan
    fit = mtl.solve(X, Y, mtl.L21(0.1), sample_weight=weights, standardize=True)
    torch.testing.assert_close(fit.feature_scale, spread(X[5:], weights[5:]))


@pytest.mark.parametrize("form", [torch.as_tensor, scipy.sparse.csr_array])
@pytest.mark.parametrize("regularizer", [None, mtl.Ridge(1e-3), mtl.L21(1e-3)])
def test_constant_and_dead_columns_get_no_weight(form, regularizer):
    X, Y = make_problem()
    noise = torch.randn(40, dtype=X.dtype)
    dead = torch.stack([0 * noise, 0 * noise + 0.1, 1e-14 * noise - 1e-7, 7 + 3e-7 * noise], 1)
    x = form(torch.cat([X, dead], 1).float().numpy())
    fit = mtl.solve(x, Y, regularizer, standardize=True)
    assert fit.support.tolist() == [True] * 8 + [False] * 4
    alone = mtl.solve(X, Y, regularizer, standardize=True)
    assert fit.objective == pytest.approx(alone.objective, rel=1e-3)


def test_a_column_is_judged_by_its_own_rounding():
    X, Y = make_problem(n=200)
    units = torch.tensor([1e-4] + [1e5] * 7)
    fit = mtl.solve((X * units).float(), Y, mtl.L21(0.01), standardize=True)
    expected = mtl.solve(X, Y, mtl.L21(0.01), standardize=True)
    assert fit.support[0]
    assert fit.objective == pytest.approx(expected.objective, rel=1e-3)

    Y, X[:, 0] = Y + 20 * X[:, :1], 1.7e9 + 200 * X[:, 0] / X[:, 0].std()
    with pytest.warns(mtl.DataWarning, match="columns 0 of X .* left out"):
        mtl.solve(X.float(), Y, mtl.L21(0.01), standardize=True)


def test_without_a_bias_a_constant_column_stands_in_for_one():
    X, Y = problem()
    x = torch.nn.functional.pad(X, (0, 1), value=5.0)
    fit = mtl.solve(x, Y, mtl.L21([0.1] * 8 + [0.0]), bias=False, standardize=True)
    expected = mtl.solve(X, Y, mtl.L21(0.1), standardize=True)
    assert fit.objective == pytest.approx(expected.objective, rel=1e-5)


def test_a_wide_sparse_matrix_stays_sparse():
    columns = np.random.default_rng(0).integers(0, 200_000, 100_000)
    X = scipy.sparse.csr_array((np.ones(100_000), columns, np.arange(100_001)), (100_000, 200_000))
    y = (columns == columns[0]) * 1.0
    top = mtl.max_strength(X, y, mtl.L1(1.0), standardize=True)
    assert top == pytest.approx(y.std())
    assert mtl.solve(X, y, mtl.L1(top / 2), standardize=True).selected_features == (columns[0],)


@pytest.mark.parametrize("debias", [False, True])
def test_a_path_is_that_of_the_unit_features(debias):
    X, Y = problem()
    options = {"n_strengths": 5, "debias": debias, "tol": 1e-10}
    found = mtl.path(X, Y, mtl.L1(1.0), standardize=True, **options)
    expected = mtl.path(X / spread(X), Y, mtl.L1(1.0), **options)
    assert found.strengths == pytest.approx(expected.strengths)
    torch.testing.assert_close(found.weights * spread(X), expected.weights, atol=1e-4, rtol=0)


@anywhere
def test_each_fold_is_standardised_on_its_own_rows():
    X, Y = problem()
    fold = torch.arange(40) % 2
    X[fold == 1, 0] *= 30
    X[fold == 1, 7] = 2.0
    tuned = mtl.cross_validate(X, Y, GRID, cv=fold, standardize=True, tol=1e-10)
    scaler = StandardScaler().fit(X[fold == 1])
    fit = mtl.solve(scaler.transform(X[fold == 1]), Y[fold == 1], GRID[1], tol=1e-10)
    errors = fit.predict(scaler.transform(X[fold == 0])) - Y[fold == 0]
    assert tuned.scores[1, 0] == pytest.approx(float(errors.square().mean()) / 2, rel=1e-4)


def test_the_grid_warning_suggests_it_where_the_scales_differ():
    (X, Y), options = make_problem(), {"n_strengths": 3, "min_ratio": 0.8, "cv": 2}
    for units, standardize, hint in (UNITS, False, True), (UNITS, True, False), (1, False, False):
        with pytest.warns(mtl.GridWarning) as caught:
            mtl.cross_validate(X * units, Y, mtl.L21(1.0), standardize=standardize, **options)
        assert ("standardize=True" in str(caught[0].message)) == hint


def test_a_head_predicts_from_the_original_units():
    X, Y = problem()
    head = mtl.MultiTaskLinear(8, 3, regularizer=mtl.L21(0.1), dtype=torch.float64)
    head.fit(X, Y, standardize=True)
    expected = mtl.solve(X / spread(X), Y, mtl.L21(0.1)).predict(X / spread(X))
    torch.testing.assert_close(head(X).detach(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("regularizer", "unit", "differs"),
    [
        (mtl.L21(0.1), False, True),
        (mtl.TraceBall(1.0), False, True),
        (mtl.L21(0.1), True, False),
        (mtl.MaxFeatures(2), False, False),
        (mtl.MaxRank(1), False, False),
    ],
)
def test_a_head_that_trains_on_says_if_the_problem_is_another(regularizer, unit, differs, recwarn):
    X, Y = problem()
    X = X / spread(X) if unit else X
    head = mtl.MultiTaskLinear(8, 3, regularizer=regularizer, dtype=torch.float64)
    optimizer = mtl.ProximalOptimizer(torch.optim.SGD(head.parameters(), lr=1e-9), head)
    head.fit(X, Y, standardize=True)
    assert not recwarn
    for _ in range(2):
        (head(X) - Y).square().mean().backward()
        optimizer.step()
    assert sum("standardize=True" in str(each.message) for each in recwarn) == differs


def test_the_strengths_that_the_warning_suggests_give_the_same_problem():
    X, Y = problem()
    fit = mtl.solve(X, Y, mtl.L21(0.1), standardize=True)
    raw = mtl.solve(X, Y, mtl.L21(0.1 * fit.feature_scale))
    assert raw.objective == pytest.approx(fit.objective, rel=1e-5)


def test_anything_but_a_boolean_is_refused():
    with pytest.raises(TypeError, match="standardize"):
        mtl.solve(*problem(), standardize="yes")


def tuned_on_rows(rank, rows):
    X, Y = (each[rows[rank]] for each in problem())
    tuned = mtl.cross_validate(
        X,
        Y,
        [mtl.L1(30.0), mtl.L1(0.3), mtl.L1(0.0)],
        cv=(torch.arange(40) % 3)[rows[rank]],
        standardize=True,
        debias=True,
        tol=1e-10,
        process_group=dist.group.WORLD if len(rows) > 1 else None,
    )
    return tuned.scores, tuned.solution.weight * UNITS


@anywhere
@pytest.mark.slow
def test_ranks_standardise_and_score_over_all_their_rows():
    expected = tuned_on_rows(0, [slice(40)])
    for found in run_ranks(tuned_on_rows, 2, [slice(2), slice(2, 40)]):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
