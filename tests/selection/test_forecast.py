"""Where the solves along a grid start."""

import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import make_problem
from torchmtl.selection._forecast import MeanPath, forecast


@pytest.fixture(scope="module")
def result():
    X, Y = make_problem(n=200, d=40)
    return mtl.path(X, Y, mtl.Ridge(1.0), n_strengths=14, min_ratio=1e-3, standardize=True)


def test_a_forecast_is_much_nearer_than_the_last_solution(result):
    *earlier, wanted = result.solutions
    guess = forecast(earlier, result.strengths, None)
    assert guess.weight.dist(wanted.weight) < 0.15 * earlier[-1].weight.dist(wanted.weight)


def test_a_fold_that_equals_its_guide_is_foreseen_exactly(result):
    guide = MeanPath()
    guide.add(result.solutions)
    guess, wanted = forecast(result.solutions[:6], result.strengths, guide), result.solutions[6]
    torch.testing.assert_close((guess.weight, guess.bias), (wanted.weight, wanted.bias))
