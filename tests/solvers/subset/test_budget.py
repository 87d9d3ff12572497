"""`per_output` and `keep` as a regularizer, and the warning for a limit on too few rows."""

import pickle

import pytest
import torch

import torchmtl as mtl

W = torch.tensor([[5.0, 1.0, 2.0, 0.1], [0.5, 4.0, 3.0, 0.2], [6.0, 0.3, 0.4, 0.3]])


@pytest.mark.parametrize(
    ("budget", "rows"),
    [
        (mtl.MaxFeatures(1, keep=[3]), [[0, 3], [0, 3], [0, 3]]),
        (mtl.MaxFeatures(None, per_output=2), [[0, 2], [1, 2], [0, 2]]),
        (mtl.MaxFeatures(1, per_output=1), [[0], [0], [0]]),
        (mtl.MaxFeatures(2, per_output=1, keep=[0]), [[0, 2], [0, 1], [0, 2]]),
    ],
    ids=repr,
)
def test_the_prox_keeps_the_largest_entries_that_the_budget_allows(budget, rows):
    projected = budget.prox(W, 1.0)
    assert torch.equal(projected, W * torch.zeros_like(W).scatter(1, torch.tensor(rows), 1))
    assert (float(budget(projected)), float(budget(W))) == (0, torch.inf)
    assert pickle.loads(pickle.dumps(budget)) == budget


def test_two_budgets_add_up_to_the_tighter_one():
    both = mtl.MaxFeatures(3) + mtl.MaxFeatures(5, per_output=2)
    assert both.closed_terms() == (mtl.MaxFeatures(3, per_output=2),)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None,), "k is None"),
        ((3, -1), "per_output is -1"),
        ((3, None, [-1]), "a column in keep is -1"),
        ((3, None, torch.tensor([True, False])), "a column in keep is True"),
        ((3, None, 2), "give a list of column numbers"),
        ((3, None, [4]), "keep holds the column 4, but the weight has 4 features"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mtl.solve(W, W[:, 0], mtl.MaxFeatures(*arguments))


@pytest.mark.slow
@pytest.mark.parametrize(
    "regularizer",
    [
        mtl.MaxFeatures(4, per_output=2, keep=[11]),
        mtl.MaxFeatures(4) + mtl.MaxRank(2),
        mtl.L21(0.1) + mtl.MaxRank(2),
    ],
    ids=repr,
)
def test_training_keeps_to_the_budget_and_nears_the_solve(regularizer):
    torch.manual_seed(0)
    X, true = torch.randn(200, 12), torch.tensor([[1, 2, 0, 0], [2, 4, 0, 0], [0, 0, 2, -2.0]])
    Y = X[:, :4] @ true.T + 0.5 * torch.randn(200, 3)
    head, criterion = mtl.MultiTaskLinear(12, 3, regularizer=regularizer), mtl.MultiTaskLoss()
    optimizer = mtl.ProximalOptimizer(torch.optim.Adam(head.parameters(), lr=0.05), head)
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
        optimizer.zero_grad()
        criterion(head(X), Y).backward()
        optimizer.step()
    with torch.no_grad():
        objective = float(criterion(head(X), Y) + regularizer(head.weight))
    fit = mtl.solve(X, Y, regularizer)
    assert objective == pytest.approx(fit.objective, rel=0.005)
    assert torch.equal(head.weight.any(0), fit.support)


@pytest.mark.parametrize("limit", [mtl.MaxFeatures(12), mtl.MaxRank(1)], ids=repr)
def test_a_limit_without_a_ridge_on_more_features_than_rows_warns(limit):
    X, Y = torch.randn(20, 43, generator=torch.Generator().manual_seed(0)).split([40, 3], 1)
    with pytest.warns(mtl.DataWarning, match="more features than.*Ridge"):
        mtl.solve(X, Y, limit)
    # Warnings are errors here, so these are silent.
    mtl.solve(X, Y, limit + mtl.Ridge(0.1))
    mtl.solve(X[:, :15], Y, limit)
    mtl.solve(X, Y, mtl.MaxFeatures(2))
