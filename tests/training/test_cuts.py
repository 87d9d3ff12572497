"""The cuts against least squares and the SVD."""

import torch
from torch.testing import assert_close

from torchmtl.training import _cuts


def problem(n_features=10):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    x = normal(400, n_features) + normal(400, 1)
    return x, normal(4, n_features), normal(4).exp()


def test_columns_are_those_of_a_backward_elimination_by_refitting(monkeypatch):
    monkeypatch.setattr(_cuts, "DAMPING", 0.0)
    x, weight, say = problem()
    scores, kept = x @ weight.T, list(range(10))

    def fit(columns):
        return torch.linalg.lstsq(x[:, columns], scores).solution.T

    def error(columns):
        return float((x[:, columns] @ fit(columns).T - scores).square().sum(0) @ say)

    while len(kept) > 3:
        kept = min(([j for j in kept if j != dropped] for dropped in kept), key=error)
    columns, found = _cuts.best_columns(weight, x.T @ x / 400, say, 3)
    assert columns.tolist() == kept
    assert_close(found, fit(kept))


def test_of_two_copies_of_a_needed_feature_one_stays():
    x, weight, say = problem(200)
    x[:, 1], weight[:, :2] = x[:, 0], 0.7
    weight[:, 2:] = weight[:, 2:].sign() * 0.5
    columns, _ = _cuts.best_columns(weight, x.T @ x / 400, say, 150)
    assert int((columns < 2).sum()) == 1


def test_directions_truncate_the_svd_of_the_weighted_scores():
    x, weight, say = problem()
    left, values, right = torch.linalg.svd(x @ weight.T * say.sqrt(), full_matrices=False)
    directions, found = _cuts.best_directions(weight, x.T @ x / 400, say, 2)
    assert_close(directions @ directions.T, torch.eye(2, dtype=x.dtype))
    assert_close(x @ (found @ directions).T, left[:, :2] * values[:2] @ right[:2] / say.sqrt())
