"""Pixels, tokens, data sets by task and learnt task weights, against torch's own losses."""

import copy
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn import functional
from torchjd.aggregation import PCGrad
from torchjd.autojac import backward, jac_to_grad

import torchmtl as mtl
from tests.accelerator import Accelerator

SCENE = {"class": "cross_entropy", "normal": "squared"}
TEXT = {"tag": "cross_entropy", "topic": "logistic"}


def scene():
    """All axes are equally long, so a wrong one would raise nothing."""
    head = mtl.MultiTaskLinear(3, {"class": 3, "normal": 3}, regularizer=mtl.Ridge(0.1), dim=1)
    y = {"class": torch.randint(3, (3, 3, 3)), "normal": torch.randn(3, 3, 3, 3)}
    y["class"][0, 0] = 255
    return head, torch.randn(3, 3, 3, 3), y


def text():
    head = mtl.MultiTaskLinear(5, {"tag": 4, "topic": 2}, regularizer=mtl.Ridge(0.1))
    x = {"tag": torch.randn(8, 6, 5), "topic": torch.randn(8, 5)}
    y = {"tag": torch.randint(4, (8, 6)), "topic": torch.randint(2, (8, 2)).float()}
    y["tag"][:, -1] = -100
    return head, x, y


def assert_stationary(head, criterion, x, y):
    head.zero_grad()
    (criterion(head(x), y) + head.penalty()).backward()
    assert max(p.grad.abs().max() for p in head.parameters()) < 2e-3


@pytest.mark.parametrize("layer", [nn.Linear(4, 4), nn.Conv2d(4, 4, 1, bias=False)], ids=repr)
@pytest.mark.parametrize("regularizer", [None, mtl.Decomposed(a=mtl.L1(1.0), b=mtl.L21(1.0))])
def test_a_head_from_a_layer_computes_the_same(layer, regularizer):
    layer, x = copy.deepcopy(layer).double().eval(), torch.randn(4, 4, 4, 4).double()
    layer.weight.requires_grad_(False)
    head = mtl.MultiTaskLinear.from_linear(layer, regularizer)
    torch.testing.assert_close(head(x), layer(x))
    assert not head.training
    assert not head.weight.requires_grad
    if regularizer is None:
        torch.testing.assert_close(torch.jit.script(head)(x), layer(x))


def test_maps_are_scored_and_solved_along_their_channels():
    head, x, y = scene()
    criterion = mtl.MultiTaskLoss(SCENE, dim=1, ignore_index={"class": 255})
    y["normal"][0, 0, 0, 0] = 255
    z = functional.conv2d(x, head.weight[..., None, None], head.bias)
    expected = {
        "class": functional.cross_entropy(z[:, :3], y["class"], ignore_index=255),
        "normal": 1.5 * functional.mse_loss(z[:, 3:], y["normal"]),
    }
    torch.testing.assert_close(criterion.per_task(head(x), y), expected)
    y["normal"][0, 0, 0, 0] = 0
    head.fit(x, y, loss=criterion, tol=1e-6)
    assert_stationary(head, criterion, x, y)


def test_each_pixel_may_have_its_own_task():
    head, x, y = scene()
    task = torch.zeros_like(y["class"])
    criterion = mtl.MultiTaskLoss(
        "cross_entropy", dim=1, ignore_index={"class": 255}, tasks=head.tasks
    )
    expected = functional.cross_entropy(head(x)["class"], y["class"], ignore_index=255)
    torch.testing.assert_close(criterion(head(x, task), y["class"], task), expected)


@pytest.mark.parametrize("tasks", [None, {"tag": 4, "topic": 2}])
def test_tokens_and_sentences_share_a_head(tasks):
    head, x, y = text()
    weights = {"tag": 2.0, "topic": 3.0}
    criterion = mtl.MultiTaskLoss(TEXT, ignore_index=-100, task_weight=weights, tasks=tasks)
    tags, topics = head(x["tag"])["tag"], head(x["topic"])["topic"]
    tag = 2 * functional.cross_entropy(tags.transpose(1, 2), y["tag"])
    topic = 6 * functional.binary_cross_entropy_with_logits(topics, y["topic"])
    torch.testing.assert_close(criterion.per_task(head(x), y), {"tag": tag, "topic": topic})
    torch.testing.assert_close(criterion(head(x), {"topic": y["topic"]}), topic)
    alone = criterion.per_task(head({"tag": x["tag"]}), {"tag": y["tag"]})
    torch.testing.assert_close(alone, {"tag": tag})
    head.fit(x, y, loss=criterion, tol=1e-6)
    assert_stationary(head, criterion, x, y)


def test_a_sentence_weight_acts_as_copies():
    head, x, y = text()
    criterion, weights = mtl.MultiTaskLoss(TEXT, ignore_index=-100), torch.arange(8) % 3
    copies = [{k: v.repeat_interleave(weights, 0) for k, v in each.items()} for each in (x, y)]
    expected = criterion.per_task(head(copies[0]), copies[1])
    torch.testing.assert_close(criterion.per_task(head(x), y, None, weights), expected)
    expected["topic"] = criterion.per_task(head(x), y)["topic"]
    torch.testing.assert_close(criterion.per_task(head(x), y, None, {"tag": weights}), expected)


@pytest.mark.parametrize("make", [scene, text])
def test_the_bias_starts_at_the_base_rates(make):
    head, x, y = make()
    options = {"dim": 1, "ignore_index": 255} if make is scene else {"ignore_index": -100}
    criterion = mtl.MultiTaskLoss(SCENE if make is scene else TEXT, **options)
    nn.init.zeros_(head.init_bias(y, loss=criterion).weight)
    criterion(head(x), y).backward()
    assert head.bias.grad.abs().max() < 1e-5


def test_base_rates_are_shared_on_the_heads_device():
    def like_nccl(tensor, *args, **options):
        assert not tensor.is_cpu

    def twice(values, value, group=None):
        values[:] = [value, value]

    group, y = mock.Mock(spec=dist.ProcessGroup, size=lambda: 2), torch.randn(20, 3)
    calls = {"all_reduce": like_nccl, "broadcast": like_nccl, "all_gather_object": twice}
    with mock.patch.multiple(dist, **calls), Accelerator() as gpu:
        head = mtl.MultiTaskLinear(4, 3).to(gpu.device).init_bias(y, process_group=group)
        torch.testing.assert_close(head.bias.detach().cpu(), y.mean(0))


@pytest.mark.parametrize("options", [{}, {"class_weight": [1, 2, 5], "label_smoothing": 0.2}])
def test_class_probabilities_are_read_as_torch_reads_them(options):
    z, p = torch.randn(3, 3, 3), torch.randn(3, 3, 3).softmax(1)
    criterion = mtl.MultiTaskLoss(mtl.losses.CrossEntropy(**options), dim=1, ignore_index=-100)
    weight = torch.tensor(options.get("class_weight", [1, 1, 1])).float()
    smoothing = options.get("label_smoothing", 0.0)
    expected = functional.cross_entropy(z[1:], p[1:], weight, label_smoothing=smoothing)
    p[0, :, 0], p[0, :, 1:] = torch.nan, -100
    torch.testing.assert_close(criterion(z, p), expected)
    torch.testing.assert_close(criterion({"a": z}, {"a": p}), expected)


def test_the_terms_are_in_the_order_of_the_tasks():
    z, y = torch.zeros(3), torch.tensor([2.0, 1.0, 4.0])
    mixed, plain = mtl.MultiTaskLoss(["squared", "poisson", "squared"]), mtl.MultiTaskLoss()
    assert mixed.per_task(z[None], y[None]).tolist() == [2, 1, 8]
    assert mixed.per_task(z, y, torch.tensor([2, 1, 0])).tolist() == [8, 1, 2]
    assert plain.per_task(z, y, torch.tensor([2, 0, 2])).tolist() == [0.5, 0, 5]
    assert plain.per_task(z, y, ["b", "a", "b"]) == {"a": 0.5, "b": 5}
    assert plain.per_task(z[:0], y[:0], torch.arange(0)).tolist() == []


@pytest.mark.parametrize(
    "form", [lambda w: w, lambda w: 1 * w, list, lambda w: {"b": w[1], "a": w[0]}]
)
def test_a_task_weight_gets_its_gradient(form):
    weight = nn.Parameter(torch.tensor([1.0, 2.0]))
    z, y = {"a": torch.zeros(1), "b": torch.zeros(1)}, torch.tensor([[2.0, 4.0]])
    criterion = mtl.MultiTaskLoss(task_weight=form(weight))
    (loss := criterion(z, y)).backward()
    assert loss == 18
    assert weight.grad.tolist() == [2, 8]


@pytest.mark.parametrize("reduction", ["task_mean", "mean", "sum"])
def test_the_uncertainties_settle_at_the_noise_and_reach_a_solve(reduction):
    x = torch.randn(50, 4)
    y = x[:, :2] + torch.randn(50, 2) * torch.tensor([0.3, 3.0])
    head = mtl.MultiTaskLinear(4, 2, regularizer=mtl.Ridge(0.1))
    criterion = mtl.MultiTaskLoss(reduction=reduction, balance="uncertainty")
    optimizer = torch.optim.Rprop(criterion.parameters(), 0.5)
    for _ in range(40):
        optimizer.zero_grad()
        criterion(x[:, :2], y).backward()
        optimizer.step()
    noise = (x[:, :2] - y).square().mean(0)
    torch.testing.assert_close(criterion.log_variance.exp(), noise, rtol=1e-2, atol=0)
    loaded = mtl.MultiTaskLoss(reduction=reduction, balance="uncertainty")
    loaded.load_state_dict(criterion.state_dict())
    head.double().fit(x.double(), y.double(), loss=loaded, tol=1e-12)
    assert_stationary(head, criterion, x.double(), y.double())


def test_a_variance_cannot_run_away():
    """Neither for a task without labels, nor for a Poisson loss, which may be negative."""
    criterion = mtl.MultiTaskLoss({"a": "poisson", "b": "squared"}, balance="uncertainty")
    y = torch.tensor([5.0, 35.0])
    criterion({"a": torch.full((2,), 3.0), "b": y}, {"a": y}).backward()
    assert criterion.log_variance.grad[0] < 0
    assert criterion.log_variance.grad[1] == 0


def test_torchjd_finds_a_step_that_helps_every_task():
    head = mtl.MultiTaskLinear(3, {"a": 1, "b": 1}, bias=False)
    model, x = nn.Sequential(nn.Linear(3, 3), head), torch.randn(20, 3)
    with torch.no_grad():
        head.weight.copy_(torch.tensor([[1.0, 0.2, 0.0], [1.0, -0.2, 0.0]]))
    y, shared = {"a": 30 * x[:, 0], "b": -5 * x[:, 0]}, model[0].weight
    terms = list(mtl.MultiTaskLoss().per_task(model(x), y).values())
    each = torch.stack(
        [torch.autograd.grad(t, shared, retain_graph=True)[0].flatten() for t in terms]
    )
    backward(terms, inputs=[shared])
    jac_to_grad([shared], PCGrad())
    assert (each @ each.sum(0)).min() < 0 < (each @ shared.grad.flatten()).min()


def test_mistakes_are_named(subtests):
    head, x, y = text()
    z, criterion = head(x), mtl.MultiTaskLoss(TEXT, ignore_index=-100)
    for call, message in [
        (lambda: head({"tags": x["tag"]}), "x has the keys 'tags'"),
        (lambda: head(torch.zeros(2, 5, 7, 7)), "need dim=1"),
        (lambda: mtl.MultiTaskLinear(5, 2)(x), "named tasks"),
        (lambda: criterion(z, {"tags": y["tag"]}), "y has the keys 'tags'"),
        (lambda: criterion({"tag": z["tag"]}, y), "but the tasks are 'tag'"),
        (lambda: criterion(z, {"tag": z["tag"]}), "class probabilities"),
        (lambda: criterion(z, y, None, {"tags": y["tag"]}), "sample_weight has the keys"),
        (lambda: mtl.MultiTaskLoss(TEXT, ignore_index={"tags": 0})(z, {}), "ignore_index has"),
        (lambda: mtl.MultiTaskLoss(balance="gradnorm"), "'uncertainty'"),
        (lambda: mtl.MultiTaskLinear.from_linear(nn.Conv2d(2, 2, 3), None), "1×1"),
        (lambda: mtl.MultiTaskLinear.from_linear(nn.Linear(2, 2), None, {"a": 3}), "3 outputs"),
    ]:
        with subtests.test(message), pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_task_that_is_not_scored_needs_no_weights_or_labels():
    head, x, y = text()
    z, weights = head({"topic": x["topic"]}), torch.rand(8)
    expected = mtl.MultiTaskLoss("logistic")(z["topic"], y["topic"], None, weights)
    criterion = mtl.MultiTaskLoss(TEXT, tasks=head.tasks)
    for labels in y["topic"], {"topic": y["topic"]}:
        torch.testing.assert_close(criterion(z, labels, None, weights), expected)


def test_ignore_index_goes_by_name_beside_a_list_of_losses():
    head, x, y = text()
    criterion = mtl.MultiTaskLoss(list(TEXT.values()), ignore_index={"tag": -100})
    assert criterion(head(x), y) == mtl.MultiTaskLoss(TEXT, ignore_index=-100)(head(x), y)


def test_a_fit_on_an_accelerator_may_leave_a_task_out():
    x, weights = torch.randn(20, 4), torch.rand(20)

    def fitted(device):
        head = mtl.MultiTaskLinear(4, {"a": 1, "b": 1}, regularizer=mtl.Ridge(0.1)).to(device)
        y, own = {"b": x[:, 0].to(device)}, {"b": weights.numpy()}
        with pytest.warns(mtl.DataWarning, match="task 'a'"):
            return head.fit(x.to(device), y, sample_weight=own).weight.cpu()

    with Accelerator() as gpu:
        there = fitted(gpu.device)
    torch.testing.assert_close(there, fitted("cpu"), rtol=0, atol=1e-3)
