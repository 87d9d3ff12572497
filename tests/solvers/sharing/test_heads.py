import copy

import pytest
import torch

import torchmtl as mtl
from tests.solvers.sharing.problems import as_table, cosine, labels, make


def fitted(regularizer, kind="common", **options):
    """A head for all tasks but the last, the rows that it saw, and the last task's true weight."""
    X, y, task, weight = make(kind)
    old = task < len(weight) - 1
    head = mtl.MultiTaskLinear(X.shape[1], len(weight) - 1, regularizer=regularizer).double()
    data = X[old], as_table(y[old], task[old])
    return head, data, head.fit(*data, **options), weight[-1:]


def few(weight, count=8, loss="squared"):
    X = torch.randn(count, weight.shape[1], dtype=torch.float64)
    return X, labels(X @ weight.T, loss)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_head_trains_under_the_prior_of_its_last_solve(standardize):
    X, y, task, weight = make()
    head = mtl.MultiTaskLinear(20, 20, regularizer=mtl.LearnedSharing()).double()
    optimizer = mtl.ProximalOptimizer(torch.optim.SGD([head.weight], lr=0.02), head)

    def train(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            mtl.MultiTaskLoss()(head(2 * X, task), y, task=task).backward()
            optimizer.step()

    train(1)
    assert head.penalty() == 0
    head.fit(2 * X, y, task=task, standardize=standardize)
    solved = head.weight.detach().clone()
    with torch.no_grad():
        head.weight.zero_()
    train(100)
    assert cosine(solved, weight) > 0.9
    torch.testing.assert_close(head.weight.detach(), solved, atol=0.01, rtol=0)


def test_the_state_dict_carries_the_prior():
    head, *_ = fitted(mtl.LearnedSharing())
    other = mtl.MultiTaskLinear(20, 19, regularizer=mtl.LearnedSharing()).double()
    other.load_state_dict(copy.deepcopy(head.state_dict()))
    assert other.penalty() == head.penalty() > 0


def test_refit_learns_the_sharing():
    X, y, task, weight = make()
    head = mtl.MultiTaskLinear(20, 20, regularizer=mtl.LearnedSharing()).double()
    batches = list(zip(X.split(60), as_table(y, task).split(60), strict=True))
    fit = mtl.refit(torch.nn.Sequential(head), batches, loss="squared")
    assert fit.sharing.shares["common"] > 0.7
    assert cosine(head.weight.detach(), weight) > 0.9


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "regularizer",
    [mtl.LearnedSharing(), mtl.Ridge(0.3), mtl.Decomposed(a=mtl.Trace(0.3), b=mtl.L1(0.3))],
    ids=repr,
)
def test_a_new_task_borrows_and_the_old_rows_stay(regularizer, loss):
    head, _, _, weight = fitted(regularizer)
    before, (X, y) = copy.deepcopy(head.state_dict()), few(weight, 15, loss)
    wider = head.add_tasks(1, X, y, loss=loss)
    assert (wider.tasks, wider.regularizer) == (20, regularizer)
    assert torch.equal(wider.weight[:19], head.weight)
    assert torch.equal(wider.bias[:19], head.bias)
    assert all(torch.equal(value, before[key]) for key, value in head.state_dict().items())
    alone = mtl.solve(X, y, mtl.Ridge(0.3), loss=loss)
    assert cosine(wider.weight[19:].detach(), weight) > cosine(alone.weight, weight) + 0.1
    if head.prior is not None:
        assert wider.select_tasks(range(19)).penalty().item() == pytest.approx(
            head.penalty().item()
        )


@pytest.mark.parametrize("limit", [mtl.MaxFeatures(4), mtl.MaxRank(2)], ids=repr)
def test_new_tasks_stay_within_the_heads_budget(limit):
    kind = "features" if isinstance(limit, mtl.MaxFeatures) else "directions"
    head, _, _, weight = fitted(limit + mtl.Ridge(0.01), kind)
    wider = head.add_tasks(1, *few(weight, 15), loss="squared")
    assert torch.equal(wider.support, head.support)
    assert wider.penalty().isfinite()
    assert cosine(wider.weight[-1:].detach(), weight) > 0.8


def test_named_tasks_are_added_and_selected_by_name():
    head = mtl.MultiTaskLinear(6, {"topic": 3, "price": 1}).eval()
    X = torch.randn(40, 6)
    y = {"kind": X[:, :4].argmax(1), "urgent": X[:, 0] > 0}
    losses = {"urgent": "logistic", "kind": "cross_entropy"}
    wider = head.add_tasks({"urgent": 1, "kind": 4}, X, y, loss=losses)
    assert wider.tasks == {"topic": 3, "price": 1, "urgent": 1, "kind": 4}
    assert not wider.training
    assert all(torch.equal(wider(X)[name], scores) for name, scores in head(X).items())
    assert (wider(X)["kind"].argmax(1) == y["kind"]).float().mean() > 0.8
    fewer = wider.select_tasks(["kind", "price"])
    assert fewer.tasks == {"kind": 4, "price": 1}
    assert torch.equal(fewer.weight, wider.weight[[5, 6, 7, 8, 3]])
    assert torch.equal(fewer.bias, wider.bias[[5, 6, 7, 8, 3]])
    with pytest.raises(ValueError, match="has already"):
        head.add_tasks({"price": 1}, X, {"price": X[:, 0]}, loss="squared")
    for names in [], ["other"], ["price", "price"]:
        with pytest.raises(ValueError, match="names is"):
            head.select_tasks(names)


def test_a_regularizer_that_is_tied_to_the_old_tasks_is_dropped_aloud():
    head = mtl.MultiTaskLinear(4, 2, regularizer=mtl.TaskGraph(0.1, 1 - torch.eye(2)))
    with pytest.warns(mtl.DataWarning, match="tied to the old tasks"):
        assert head.select_tasks([1, 0]).regularizer is None
