"""Weights for tasks and classes, soft labels and ignored labels mean one thing everywhere."""

import pickle
from dataclasses import dataclass

import pytest
import torch
from sklearn.model_selection import KFold
from torch.nn import functional

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem, to_long
from torchmtl._storable import from_config, to_config
from torchmtl.losses import BoundedCurvature, CrossEntropy, Logistic, Loss, Storable

POS_WEIGHT = torch.tensor([9.0, 0.5, 2.0], dtype=torch.float64)


def assert_same_with_gradient(ours, theirs, z):
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(torch.autograd.grad(ours, z), torch.autograd.grad(theirs, z))


@pytest.mark.parametrize("pos_weight", [None, POS_WEIGHT[0], POS_WEIGHT])
def test_logistic_is_torchs(pos_weight):
    z = (5 * torch.randn(40, 3, dtype=torch.float64)).requires_grad_()
    y = (2 * torch.rand_like(z) - 0.5).clamp(0, 1)
    ours = mtl.MultiTaskLoss(Logistic(pos_weight=pos_weight), "mean")(z, y)
    theirs = functional.binary_cross_entropy_with_logits(z, y, pos_weight=pos_weight)
    assert_same_with_gradient(ours, theirs, z)


@pytest.mark.parametrize("weight", [None, POS_WEIGHT])
@pytest.mark.parametrize("smoothing", [0, 0.2, 1])
def test_cross_entropy_is_torchs_over_the_number_of_labels(weight, smoothing):
    z = (5 * torch.randn(40, 3, dtype=torch.float64)).requires_grad_()
    y = torch.randint(3, (40,)).index_fill(0, torch.arange(10), -100)
    loss = CrossEntropy(class_weight=weight, label_smoothing=smoothing)
    theirs = functional.cross_entropy(z, y, weight, reduction="sum", label_smoothing=smoothing)
    assert_same_with_gradient(mtl.MultiTaskLoss(loss, ignore_index=-100)(z, y), theirs / 30, z)


@pytest.mark.parametrize(
    ("name", "loss", "outputs", "task_weight"),
    [
        ("logistic", Logistic(pos_weight=POS_WEIGHT), 3, [0.5, 1, 2]),
        ("cross_entropy", CrossEntropy(class_weight=POS_WEIGHT, label_smoothing=0.1), 3, [2]),
    ],
)
def test_small_batches_are_unbiased_at_the_optimum_of_solve(name, loss, outputs, task_weight):
    X, Y = make_problem(name, n=48, n_tasks=len(task_weight))
    head = mtl.MultiTaskLinear(8, outputs, regularizer=mtl.Ridge(0.1), dtype=X.dtype)
    head.fit(X, Y, loss=loss, task_weight=task_weight, tol=1e-13)
    criterion = mtl.MultiTaskLoss(loss, task_weight=task_weight)
    values = [criterion(head(x), y) for x, y in zip(X.split(2), Y.split(2), strict=True)]
    (torch.stack(values).mean() + head.penalty()).backward()
    assert max(parameter.grad.abs().max() for parameter in head.parameters()) < 1e-5


@pytest.mark.slow
def test_a_mini_batch_run_reaches_the_optimum_of_solve():
    X = torch.randn(256, 6)
    Y = (X[:, :2] + torch.randn(256, 2) > 2.2).float()
    options = {"loss": Logistic(pos_weight=(1 - Y).sum(0) / Y.sum(0)), "task_weight": [1, 0.5]}
    head, criterion = (
        mtl.MultiTaskLinear(6, 2, regularizer=mtl.L21(0.1)),
        mtl.MultiTaskLoss(**options),
    )
    optimizer = mtl.ProximalOptimizer(torch.optim.SGD(head.parameters(), 0.2), head)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 25 * 32)
    for _ in range(25):
        for rows in torch.randperm(256).split(8):
            optimizer.zero_grad()
            criterion(head(X[rows]), Y[rows]).backward()
            optimizer.step()
            decay.step()
    best = mtl.solve(X, Y, mtl.L21(0.1), **options).objective
    assert (criterion(head(X), Y) + head.penalty()).item() == pytest.approx(best, rel=5e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["logistic", "cross_entropy", "poisson", "squared"])
def test_nan_an_ignored_value_and_a_weight_of_zero_are_one_thing(name):
    X, Y = make_problem(name)
    known = torch.rand(Y.shape) > 0.3
    expected = mtl.solve(X, Y.where(known, torch.nan), mtl.L21(0.05), loss=name, tol=1e-10)
    for fill in (-1, 999):
        y = Y.where(known, fill)
        for options in ({"ignore_index": fill}, {"sample_weight": known}):
            fit = mtl.solve(X, y, mtl.L21(0.05), loss=name, tol=1e-10, **options)
            assert fit.widths == expected.widths
            assert fit.objective == pytest.approx(expected.objective, rel=1e-8)
    losses = CrossEntropy(3) if name == "cross_entropy" else name
    z = expected.predict(X)
    value = mtl.MultiTaskLoss(losses)(z, y, sample_weight=known)
    assert value + mtl.L21(0.05)(expected.weight) == pytest.approx(expected.objective)


def test_the_weights_reach_max_strength_path_and_cross_validate():
    X, Y = make_problem("logistic", n=60)
    options = {"loss": Logistic(pos_weight=POS_WEIGHT), "task_weight": [0.5, 1, 4]}
    largest = mtl.max_strength(X, Y, mtl.L21(1.0), **options)
    grid = [mtl.L21(1.001 * largest), mtl.L21(0.98 * largest), mtl.L21(0.1 * largest)]
    above, below, loose = mtl.path(X, Y, grid, tol=1e-10, **options).solutions
    assert (above.support.any(), below.support.any()) == (False, True)
    assert loose.objective == pytest.approx(Oracle(X, Y, grid[2], **options).optimum(), rel=1e-6)

    train, test = next(KFold(3).split(X))
    tuned = mtl.cross_validate(X, Y, grid[2:], cv=[(train, test)], tol=1e-10, **options)
    fit = mtl.solve(X[train], Y[train], grid[2], tol=1e-10, **options)
    held_out = mtl.MultiTaskLoss(**options)(fit.predict(X[test]), Y[test])
    held_out = held_out / sum(options["task_weight"])
    assert tuned.scores.item() == pytest.approx(held_out.item(), rel=1e-4)


def test_a_task_weight_leaves_the_noise_level_in_the_units_of_y():
    X, Y = make_problem("calibrated")
    fit = mtl.solve(X, Y, mtl.L21(0.1), loss="calibrated", task_weight=[0.5, 1, 4])
    torch.testing.assert_close(fit.noise, (fit.predict(X) - Y).square().mean(0).sqrt())


def test_two_entries_may_have_equal_lists_of_weights():
    X, Y = make_problem("logistic", n_tasks=4)
    losses = {name: Logistic(pos_weight=[2, 5]) for name in "ab"}
    by_name = mtl.solve(X, {"a": Y[:, :2], "b": Y[:, 2:]}, mtl.L21(0.1), loss=losses)
    joined = mtl.solve(X, Y, mtl.L21(0.1), loss=Logistic(pos_weight=[2, 5, 2, 5]))
    torch.testing.assert_close(by_name.weight, joined.weight)


def test_probabilities_follow_each_tasks_loss_in_every_layout():
    losses = ["logistic", "cross_entropy", "squared", "cross_entropy"]
    X, Y = make_problem(losses, n_tasks=4)
    fit = mtl.solve(X, Y, mtl.Ridge(0.1), loss=losses)
    z = fit.predict(X).split(fit.widths, 1)
    expected = [z[0].sigmoid(), z[1].softmax(1), z[2] * torch.nan, z[3].softmax(1)]
    torch.testing.assert_close(fit.predict_proba(X), torch.cat(expected, 1), equal_nan=True)
    each = [p.squeeze(1) for p in expected]
    torch.testing.assert_close(fit.predict_proba([X] * 4), each, equal_nan=True)
    torch.testing.assert_close(fit.predict_proba(X, task=1), expected[1])
    torch.testing.assert_close(fit.predict_proba(X, task=0), functional.pad(expected[0], (0, 2)))
    with pytest.raises(ValueError, match="no logits"):
        mtl.solve(X, Y).predict_proba(X)


def test_task_weights_go_by_name_in_the_long_layout():
    X, Y = make_problem()
    x, y, task = to_long(X, Y)
    names = [["c", "a", "b"][t] for t in task]
    fit = mtl.solve(x, y, mtl.L21(0.5), task=names, task_weight={"b": 4, "c": 0.5, "a": 1})
    optimum = Oracle(X, Y, mtl.L21(0.5), task_weight=[0.5, 1, 4]).optimum()
    assert fit.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"task_weight": [1, 2]}, "task_weight has 2 entries, but the 3 tasks"),
        (lambda: {"task_weight": {0: 1, 1: 1, "x": 1}}, "task_weight has the keys"),
        (lambda: {"task_weight": [1, -2, 1]}, "task_weight holds -2.0 for task 1"),
        (lambda: {"task_weight": [0, 0, 0]}, "task_weight is all zero"),
        (lambda: {"task_weight": 2}, "task_weight is 2"),
        (lambda: {"ignore_index": "none"}, "ignore_index is 'none'"),
        (lambda: {"loss": Logistic(pos_weight=[1, 2])}, r"pos_weight=.* 2 weights, but 3"),
        (lambda: {"loss": Logistic(pos_weight=torch.inf)}, "pos_weight is inf"),
        (lambda: {"loss": Logistic(pos_weight=torch.ones(3, 2))}, "pos_weight is"),
        (lambda: {"loss": Logistic(pos_weight="balanced")}, "pos_weight is 'balanced'"),
        (lambda: {"loss": CrossEntropy(3, class_weight=[1, 2])}, "class_weight has 2 entries"),
        (lambda: {"loss": CrossEntropy(class_weight=[0, 0])}, "class_weight is all zero"),
        (lambda: {"loss": CrossEntropy(label_smoothing=1.5)}, "label_smoothing is 1.5"),
    ],
)
def test_bad_values_are_named(options, message):
    X, Y = make_problem("logistic")
    with pytest.raises((TypeError, ValueError), match=message):
        mtl.solve(X, Y, **options())
    with pytest.raises((TypeError, ValueError), match=message):
        mtl.MultiTaskLoss(**options())(Y, Y)


class LogCosh(BoundedCurvature, Storable):
    max_curvature = 1.0

    def __init__(self, shift=0.0):
        self.shift = shift

    def value(self, z, y):
        return (z - y - self.shift).cosh().log()

    def derivative(self, z, y):
        return (z - y - self.shift).tanh()

    def arguments(self):
        return {"shift": self.shift}


def test_losses_are_stored_as_plain_data_and_pickled():
    for loss in (
        Logistic(pos_weight=POS_WEIGHT),
        CrossEntropy(class_weight=POS_WEIGHT, label_smoothing=0.1),
    ):
        z, y = torch.randn(3, 3), torch.ones(3, dtype=torch.long)
        for restored in (from_config(to_config(loss), Loss), pickle.loads(pickle.dumps(loss))):
            assert restored == loss
            assert torch.equal(restored.value(z, y), loss.value(z, y))
    assert from_config(to_config(LogCosh(0.5)), Loss).shift == 0.5


@dataclass(frozen=True)
class Doubled(Logistic):
    """Written for version 1.0, with a field that has the name of a later keyword."""

    pos_weight: float

    def value(self, z, y):
        return self.pos_weight * super().value(z, y)


class Smoothed(CrossEntropy):
    def __init__(self, label_smoothing):
        super().__init__(3)
        self.label_smoothing = label_smoothing


def test_a_subclass_keeps_its_own_meaning_of_the_new_keywords():
    z, y = torch.randn(5, 3), torch.ones(5)
    plain = mtl.MultiTaskLoss("logistic")(z[:, 0], y)
    torch.testing.assert_close(mtl.MultiTaskLoss(Doubled(2.0))(z[:, 0], y), 2 * plain)
    assert mtl.MultiTaskLoss(Smoothed(0.5))(z, y) == mtl.MultiTaskLoss("cross_entropy")(z, y)
