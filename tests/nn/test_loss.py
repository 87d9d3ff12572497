"""MultiTaskLoss is the loss of `solve`, and never gives a wrong number without a word."""

import pandas as pd
import pytest
import torch
from torch.nn import functional

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.nn.problems import N_ROWS, PROBLEMS, REDUCTIONS
from tests.versions import needs_whole_graphs
from torchmtl.losses import CrossEntropy

NAN = torch.nan
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


@pytest.mark.sampled
@every_problem
@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_it_is_the_objective_of_solve(problem, reduction):
    regularizer = mtl.Ridge(5.0 if reduction == "sum" else 0.1)
    fit = mtl.solve(
        problem.x, problem.y, regularizer, reduction=reduction, tol=1e-2, **problem.keywords
    )
    head = problem.head(regularizer)
    head.load_state_dict({"weight": fit.weight, "bias": fit.bias})
    assert fit.weight.any()
    objective = problem.value(head, reduction) + head.penalty()
    assert objective.item() == pytest.approx(fit.objective, rel=1e-10)


def test_it_agrees_with_torchs_losses(device):
    z, y = torch.randn(2, 20, 4, device=device)
    classes = torch.randint(4, (20,), device=device)
    for loss, labels, expected in [
        ("squared", y, functional.mse_loss(z, y) / 2),
        ("huber", y, functional.huber_loss(z, y)),
        ("logistic", y > 0, functional.binary_cross_entropy_with_logits(z, (y > 0).float())),
        ("poisson", y.abs(), functional.poisson_nll_loss(z, y.abs())),
        ("cross_entropy", classes, functional.cross_entropy(z, classes)),
    ]:
        torch.testing.assert_close(mtl.MultiTaskLoss(loss, "mean")(z, labels), expected)


@every_problem
def test_batch_dimensions_are_rows(problem):
    head = problem.head()
    folded = problem.map(lambda tensor: tensor.unflatten(0, (4, 3, -1)))
    torch.testing.assert_close(folded.value(head), problem.value(head))


@pytest.mark.parametrize("name", ["logistic", "calibrated", "named", "rows"])
def test_a_weight_acts_as_copies(name):
    problem = PROBLEMS[name]
    head = problem.head()
    copies = problem.rows(torch.repeat_interleave(problem.sample_weight.long()))
    torch.testing.assert_close(copies._replace(sample_weight=None).value(head), problem.value(head))


@pytest.mark.sampled
@every_problem
@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_a_batch_without_labels_has_a_zero_gradient(problem, reduction):
    unlabelled = problem._replace(y=problem.map(lambda tensor: tensor * NAN).y)
    for batch in (unlabelled, problem.rows(slice(0))):
        head = problem.head()
        value = batch.value(head, reduction)
        value.backward()
        assert value == 0
        assert not head.weight.grad.any()


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "calibrated"])
def test_a_score_without_a_label_may_be_anything(loss):
    z = torch.tensor([[0.5, torch.inf], [1e4, NAN]], requires_grad=True)
    value = mtl.MultiTaskLoss(loss)(z, torch.tensor([[1.0, NAN], [NAN, NAN]]))
    value.backward()
    assert value == mtl.MultiTaskLoss(loss)(z[:1, :1], torch.ones(1, 1))
    assert (z.grad != 0).tolist() == [[True, False], [False, False]]


def test_an_exact_fit_has_a_finite_calibrated_gradient():
    z = torch.ones(3, 2, requires_grad=True)
    mtl.MultiTaskLoss("calibrated")(z, torch.ones(3, 2)).backward()
    assert not z.grad.any()


def test_named_labels_come_in_any_order_or_as_columns():
    problem = PROBLEMS["named"]
    head, y = problem.head(), problem.y
    reordered = {"place": y["place"], "size": y["size"][:, None], "kind": y["kind"]}
    for labels in (reordered, torch.column_stack(list(y.values()))):
        assert problem._replace(y=labels).value(head) == problem.value(head)


def test_one_loss_takes_any_task_labels():
    z, y = torch.randn(2, 4)
    criterion = mtl.MultiTaskLoss()
    expected = criterion(z, y, torch.tensor([1, 0, 1, 1]))
    assert expected == pytest.approx(((z - y) ** 2 / 2) @ torch.tensor([1.0, 3, 1, 1]) / 3)
    for task in (torch.tensor([10**12, 7, 10**12, 10**12]), ["b", "a", "b", "b"]):
        torch.testing.assert_close(criterion(z, y, task), expected)


@pytest.mark.parametrize("task", [None, torch.tensor([0, 1, 0, 0])], ids=["shared", "rows"])
def test_a_sample_weight_gets_its_gradient(task):
    z, y, weights = torch.rand(3, 4, dtype=torch.float64)
    criterion = mtl.MultiTaskLoss()
    assert torch.autograd.gradcheck(lambda w: criterion(z, y, task, w), weights.requires_grad_())


def test_half_scores_are_summed_in_float32():
    z = torch.full((1000, 1), 300.0, dtype=torch.float16)
    assert mtl.MultiTaskLoss()(z, torch.zeros(1000)) == pytest.approx(45_000)


@pytest.mark.sampled
@every_problem
def test_a_training_step_runs_on_meta(problem):
    head = problem.head(mtl.L21(0.1), device="meta")
    optimizer = mtl.ProximalOptimizer(torch.optim.SGD(head.parameters()), head)
    problem.map(lambda tensor: tensor.to("meta")).value(head).backward()
    optimizer.step()
    assert head.weight.grad.is_meta


@pytest.mark.sampled
@every_problem
def test_a_step_neither_copies_from_the_host_nor_reads_back(problem):
    expected = problem.value(problem.head())
    with Accelerator() as gpu:
        head, moved = problem.head().to(gpu.device), problem.map(lambda t: t.to(gpu.device))
        moved.value(head)
        gpu.reset()
        value = moved.value(head)
        value.backward()
        assert not gpu.uploads
        assert not gpu.read_backs
        torch.testing.assert_close(value.cpu(), expected)


def test_weights_first_met_in_inference_mode_can_be_trained_with():
    criterion = mtl.MultiTaskLoss("squared", task_weight=[0.125, 0.375])
    with torch.inference_mode():
        criterion(torch.ones(1, 2), torch.zeros(1, 2))
    z = torch.ones(1, 2, requires_grad=True)
    criterion(z, torch.zeros(1, 2)).backward()
    assert z.grad.tolist() == [[0.125, 0.375]]


@every_problem
def test_no_tensor_is_made_on_the_default_device(problem):
    head = problem.head()
    with torch.device("meta"):
        value = problem.value(head)
    assert value == problem.value(head)


@pytest.mark.parametrize(
    "name", ["logistic", "named", "rows", "mixed rows", "weighted named", "weighted rows"]
)
@pytest.mark.slow
@needs_whole_graphs
def test_head_and_loss_compile_to_one_graph(name):
    problem = PROBLEMS[name]
    head, criterion = problem.head(), mtl.MultiTaskLoss(problem.loss, **problem.weighting)

    def step(x, y, task, sample_weight):
        return criterion(head(x, task), y, task, sample_weight)

    torch.compiler.reset()
    compiled = torch.compile(step, backend="eager", fullgraph=True)
    assert compiled(*problem[2:6]) == problem.value(head)


def rows(*values):
    return torch.tensor(values)


PADDED = rows([0.0, -torch.inf, -torch.inf], [0.0, 1.0, 2.0], [0.0, 1.0, -torch.inf])
IDS = rows(0, 1, 2)
BAD_VALUES = {
    "binary": ("logistic", torch.ones(3), rows(0, 2, 1), {}, r"task 0 holds 2.0 at index \(1,\)"),
    "codings": ("hinge", torch.ones(3), rows(0, -1, 1), {}, "both −1 and 0"),
    "infinite": ("squared", torch.ones(3), rows(0, torch.inf, 1), {}, "holds inf"),
    "count": ("poisson", torch.ones(3), rows(0, -1, 1), {"task": IDS}, "non-negative"),
    "class": ("cross_entropy", torch.ones(3, 2), rows(0, 2, 1), {}, "class ids"),
    "fraction": ("cross_entropy", torch.ones(3, 2), rows(0, 0.5, 1), {}, "class ids"),
    "padding": ("cross_entropy", PADDED, rows(NAN, 2, 2), {"task": IDS}, "has 2 outputs"),
    "order": (
        ["cross_entropy", "squared", "cross_entropy"],
        *(PADDED, rows(0, 1, 1), {"task": IDS}, "in the order of the head's tasks"),
    ),
    "id": (["squared", "huber"], torch.ones(3), torch.ones(3), {"task": IDS}, "task holds 2"),
    "weight": (
        *("squared", torch.ones(3), torch.zeros(3)),
        *({"sample_weight": rows(1, -1, 1)}, "-1 at row 1"),
    ),
}


@pytest.mark.parametrize("case", BAD_VALUES.values(), ids=BAD_VALUES)
@pytest.mark.sampled
@needs_whole_graphs
def test_a_bad_value_raises_or_else_gives_nan(case):
    loss, z, y, keywords, message = case
    criterion = mtl.MultiTaskLoss(loss)
    with pytest.raises(ValueError, match=message):
        criterion(z, y, **keywords)
    torch.compiler.reset()
    z = z.clone().requires_grad_()
    value = torch.compile(criterion, backend="eager", fullgraph=True)(z, y, **keywords)
    value.backward()
    assert value.isnan()
    assert z.grad.isnan().any()


@pytest.mark.parametrize(
    ("z_shape", "y_shape"),
    [((5, 3), (5,)), ((5, 3), (3,)), ((5, 3), (5, 1)), ((5, 1), (5, 3)), ((5, 3), (1, 3)),
     ((5, 5), (5,)), ((5,), (4,)), ((5,), (5, 5)), ((2, 5, 3), (5, 3)), ((5, 3), ())],
)  # fmt: skip
def test_it_never_broadcasts(z_shape, y_shape):
    z, y = torch.zeros(z_shape), torch.zeros(y_shape)
    for scores, labels in [(z, y), ({"a": z}, {"a": y})]:
        with pytest.raises(ValueError, match="does not broadcast") as error:
            mtl.MultiTaskLoss()(scores, labels)
        assert f"{z_shape} and" in str(error.value)
        assert f"has {y_shape}" in str(error.value)


def test_a_vector_is_one_task():
    z, y = torch.randn(2, 5)
    expected = functional.mse_loss(z, y) / 2
    for scores in (z, z[:, None]):
        for labels in (y, y[:, None]):
            torch.testing.assert_close(mtl.MultiTaskLoss()(scores, labels), expected)
            torch.testing.assert_close(mtl.MultiTaskLoss()({"a": scores}, {"a": labels}), expected)
            torch.testing.assert_close(mtl.MultiTaskLoss()(scores, labels, task=0), expected)


def test_mistakes_are_named(subtests):
    z, ids = torch.zeros(N_ROWS, 4), torch.zeros(N_ROWS, dtype=torch.long)
    y, named = z[:, 0], {"a": z}
    for loss, arguments, message in [
        ("logit", (), "choose one of 'squared'"),
        (["squared"], (z, z), "1 entries, but there are 4 tasks"),
        ({"b": "squared"}, (named, named), "loss has the keys 'b'"),
        ("squared", (named, {"b": z}), "y has the keys 'b'"),
        ("squared", ({"a": z, "b": z[:2]}, z), "different rows; give y as a dict"),
        ("squared", (z, named), "y is a dict"),
        ("squared", ({}, {}), "scores is an empty dict"),
        ("squared", (z, z.numpy()), "y is of type ndarray"),
        ("squared", (z, z.to("meta")), "y is on the device meta"),
        ("squared", (z, y, ids), r"head\(x, task=task\)"),
        ("squared", (y, y, ids[:3]), r"task has the shape \(3,\)"),
        ("squared", (y, y, y), "give integer ids"),
        ("squared", (z, z, None, z[0]), r"sample_weight has the shape \(4,\)"),
        ("cross_entropy", (z, z[:, :2]), "CrossEntropy.n_classes. for each"),
        ("cross_entropy", (y, y), "use 'logistic'"),
        (CrossEntropy(3), (named, {"a": y}), "3 classes, but task 'a' has 4"),
    ]:
        with subtests.test(message), pytest.raises((TypeError, ValueError), match=message):
            mtl.MultiTaskLoss(loss)(*arguments)
    with pytest.raises(ValueError, match="choose one of 'task_mean'"):
        mtl.MultiTaskLoss(reduction="none")


def test_named_tasks_name_the_columns_of_a_tensor_of_scores():
    weights = pd.Series({"b": 10.0, "a": 1.0})
    criterion = mtl.MultiTaskLoss(task_weight=weights, tasks={"a": 1, "b": 1})
    assert criterion(torch.zeros(1, 2), torch.tensor([[1.0, 2.0]])) == (1 + 10 * 4) / 2
