"""`head.fit` and `from_solution`."""

import copy

import pandas as pd
import pytest
import torch
from sklearn.linear_model import MultiTaskLasso
from torch.overrides import TorchFunctionMode

import torchmtl as mtl
from tests.nn.problems import N_FEATURES, PROBLEMS

PARTS = mtl.Decomposed(shared=mtl.L21(0.15), own=mtl.L1(0.1))


def assert_same_state(head, other):
    torch.testing.assert_close(head.state_dict(), other.state_dict(), rtol=0, atol=0)


@pytest.mark.sampled
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "hinge"])
def test_the_fitted_head_is_stationary_for_the_training_loss(name):
    problem, regularizer = PROBLEMS[name], mtl.L21(0.1)
    head = problem.head(regularizer)
    solution = head.fit(problem.x, problem.y, tol=1e-10, **problem.keywords)
    problem.value(head).backward()
    weight = head.weight.detach()
    assert torch.equal(weight, solution.weight)
    assert (regularizer.prox(weight - head.weight.grad, 1.0) - weight).abs().max() < 1e-4
    assert head.bias.grad.abs().max() < 1e-4


@pytest.mark.parametrize("bias", [True, False])
def test_it_agrees_with_scikit_learn(bias, device):
    x = torch.randn(60, 8)
    y = x[:, :2] @ torch.randn(2, 3) + 0.1 * torch.randn(60, 3) + 1
    head = mtl.MultiTaskLinear(8, 3, bias, mtl.L21(0.4), device=device)
    weight = head.weight
    head.fit(x.to(device), y.to(device), tol=1e-6)
    lasso = MultiTaskLasso(alpha=0.4, fit_intercept=bias, tol=1e-8).fit(x.double(), y.double())
    assert head.weight is weight
    assert weight.detach().cpu().numpy() == pytest.approx(lasso.coef_, abs=2e-3)
    assert head.support.tolist() == lasso.coef_.any(0).tolist()


def test_parts_go_to_their_parameters():
    problem = PROBLEMS["squared"]
    head = problem.head(PARTS)
    solution = head.fit(problem.x, problem.y)
    torch.testing.assert_close(dict(head.parts), solution.parts, rtol=0, atol=0)
    assert (problem.value(head) + head.penalty()).item() == pytest.approx(solution.objective)


def test_labels_find_their_tasks_in_every_layout():
    x, y = PROBLEMS["squared"].x, PROBLEMS["squared"].y
    expected = mtl.solve(x, y, mtl.L21(0.1), tol=1e-12).weight
    by_name = {"a": y[:, 1], "b": y[:, 2], "c": y[:, 0]}
    long = x.repeat(3, 1), y.T.flatten()
    for features, labels, task in [
        (x, y, None),
        (x, by_name, None),
        (x.numpy(), pd.DataFrame({name: v.numpy() for name, v in by_name.items()}), None),
        (x.view(4, -1, N_FEATURES), {name: v.view(4, -1) for name, v in by_name.items()}, None),
        ([x] * 3, list(y.T), None),
        (dict.fromkeys(by_name, x), by_name, None),
        (*long, [name for name in "cab" for _ in x]),
        (*long, torch.arange(3).repeat_interleave(len(x))),
    ]:
        head = mtl.MultiTaskLinear(N_FEATURES, dict.fromkeys("cab", 1), regularizer=mtl.L21(0.1))
        solution = head.double().fit(features, labels, task=task, tol=1e-12)
        assert solution.task_names == ("c", "a", "b")
        torch.testing.assert_close(head.weight, expected, rtol=0, atol=1e-5)


def test_labels_that_are_no_ids_follow_their_sorted_order():
    problem = PROBLEMS["rows"]
    head = problem.head(mtl.L21(0.1))
    names = ["zyx"[task] for task in problem.task]
    head.fit(problem.x, problem.y, task=names)
    assert torch.equal(
        head.weight, mtl.solve(problem.x, problem.y, mtl.L21(0.1), task=names).weight
    )
    with pytest.raises(ValueError, match="task holds 3, but the 3 tasks are 0 to 2"):
        head.fit(problem.x, problem.y, task=problem.task + 1)


def test_a_task_without_rows_keeps_its_place():
    problem = PROBLEMS["rows"].rows(PROBLEMS["rows"].task != 1)
    head = problem.head(mtl.L21(0.1))
    with pytest.warns(mtl.DataWarning, match="task 1"):
        head.fit(problem.x, problem.y, task=problem.task, tol=1e-12)
    expected = mtl.solve(problem.x, problem.y, mtl.L21(0.1), task=problem.task, tol=1e-12)
    torch.testing.assert_close(head.weight[[0, 2]], expected.weight, rtol=0, atol=1e-5)
    assert not head.weight[1].any()


def test_the_head_sets_the_number_of_classes():
    problem = PROBLEMS["classes"]
    head = mtl.MultiTaskLinear(N_FEATURES, 4, regularizer=mtl.L21(0.1))
    head.fit(problem.x, problem.y, loss="cross_entropy")
    assert head(problem.x.float()).softmax(1)[:, 3].max() < 1e-3


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_half_precision_head_can_be_trained_after_a_fit(mode):
    problem = PROBLEMS["squared"].map(lambda tensor: tensor.bfloat16())
    head = problem.head(mtl.L21(0.1), dtype=torch.bfloat16)
    with mode():
        solution = head.fit(problem.x.clone().requires_grad_(), problem.y)
    assert torch.equal(head.weight, solution.weight.bfloat16())
    problem.value(head).backward()
    assert head.weight.grad.isfinite().all()


class InterruptCopyInto(TorchFunctionMode):
    """Ctrl-C at the first write to one parameter."""

    def __init__(self, parameter):
        super().__init__()
        self.parameter = parameter

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.copy_ and args[0] is self.parameter:
            self.parameter = None
            raise KeyboardInterrupt
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("regularizer", [mtl.L21(0.1), PARTS], ids=["plain", "parts"])
def test_a_fit_that_fails_leaves_the_head_as_it_was(regularizer):
    problem = PROBLEMS["squared"]
    head = problem.head(regularizer)
    before = copy.deepcopy(head)

    def interrupt(solution):
        if solution.n_iter > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        head.fit(problem.x, problem.y, callback=interrupt)
    with pytest.raises(KeyboardInterrupt), InterruptCopyInto(head.bias):
        head.fit(problem.x, problem.y)
    with pytest.raises(ValueError, match="NaN"):
        head.fit(problem.x * torch.nan, problem.y)
    with pytest.raises(mtl.ConvergenceWarning):
        head.fit(problem.x, problem.y, max_iter=0)
    assert_same_state(head, before)


def test_mistakes_are_named(subtests):
    plain, named, rows = PROBLEMS["squared"], PROBLEMS["named"], PROBLEMS["rows"]
    x = plain.x
    for problem, message in [
        (plain._replace(x=x[:, :4]), "4 columns, but the head takes 6"),
        (plain._replace(y=plain.y[:, :2]), "labels for 2 tasks.* there are 3 outputs"),
        (plain._replace(x=x.view(4, 12, 6), y=plain.y.view(12, 4, 3)), r"\(12, 4, 3\).*\(4, 12\)"),
        (plain._replace(x=[x, x], y=[x[:, 0]] * 2), "2 designs, but the head has 3 tasks"),
        (named._replace(y={"sort": x[:, 0]}), "y has the keys 'sort'"),
        (named._replace(loss="squared"), r"y\['kind'\] has 1 columns.*cross_entropy"),
        (rows._replace(tasks=named.tasks), "'kind' has 3 outputs, but y has one label a row"),
        (PROBLEMS["classes"]._replace(tasks=2), "holds 2.0"),
    ]:
        with subtests.test(message), pytest.raises(ValueError, match=message):
            problem.head().fit(problem.x, problem.y, **problem.keywords)


@pytest.mark.parametrize("name", ["squared", "classes", "named", "rows", "mixed rows"])
@pytest.mark.parametrize("regularizer", [mtl.L21(0.1), PARTS], ids=["plain", "parts"])
def test_a_head_from_a_solution_predicts_as_it_does(name, regularizer):
    problem = PROBLEMS[name]
    task = None if problem.task is None else problem.task + (name == "rows")
    solution = mtl.solve(problem.x, problem.y, regularizer, task=task, loss=problem.loss, tol=1e-2)
    random_state = torch.get_rng_state()
    head = mtl.MultiTaskLinear.from_solution(solution)
    scores = head(problem.x, task)
    if name == "named":
        assert head.tasks == {"kind": 3, "size": 1, "place[0]": 1, "place[1]": 1}
        scores = torch.cat(list(scores.values()), 1)
    torch.testing.assert_close(scores, solution.predict(problem.x, task))
    assert head.regularizer == regularizer
    assert head.bias.data_ptr() != solution.bias.data_ptr()
    assert torch.equal(torch.get_rng_state(), random_state)
