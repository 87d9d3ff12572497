"""The head as a module."""

import copy
import pickle

import pandas as pd
import pytest
import torch
from torch import nn

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.versions import needs_whole_graphs

NAMED = {"kind": 3, "size": 1, "place": 2}
PARTS = mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.2))


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("tasks", [6, NAMED])
def test_it_starts_and_saves_as_a_linear_layer(tasks, bias):
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(4, tasks, bias, mtl.L21(0.1))
    torch.manual_seed(0)
    layer = nn.Linear(4, 6, bias)
    torch.testing.assert_close(head.state_dict(), layer.state_dict(), rtol=0, atol=0)
    x = torch.randn(2, 5, 4)
    scores = head(x)
    if tasks == NAMED:
        assert {name: z.shape[-1] for name, z in scores.items()} == NAMED
        scores = torch.cat(list(scores.values()), -1)
    assert torch.equal(scores, layer(x))


@pytest.mark.parametrize("n_tasks", [3, 30])
@pytest.mark.parametrize("bias", [True, False])
def test_each_row_gets_its_own_tasks_score(n_tasks, bias, device):
    head = mtl.MultiTaskLinear(4, n_tasks, bias, device=device)
    x, ids = torch.randn(2, 5, 4, device=device), torch.randint(n_tasks, (2, 5), device=device)
    own, expected = head(x, task=ids), head(x).gather(-1, ids[..., None])[..., 0]
    torch.testing.assert_close(own, expected)
    gradients = [torch.autograd.grad(z.square().sum(), head.weight) for z in (own, expected)]
    torch.testing.assert_close(*gradients)
    for one in (2, torch.tensor(2)):
        torch.testing.assert_close(head(x, task=one), head(x)[..., 2])
    with torch.autocast(device.type, torch.bfloat16):
        assert head(x, task=ids).dtype == torch.bfloat16


def test_rows_of_unequal_width_are_padded():
    head, x = mtl.MultiTaskLinear(4, NAMED), torch.randn(3, 4)
    scores, expected = head(x), torch.full((3, 3), -torch.inf)
    for row, name in enumerate(["size", "place", "kind"]):
        expected[row, : NAMED[name]] = scores[name][row]
    for task in (torch.tensor([1, 2, 0], dtype=torch.uint8), ["size", "place", "kind"]):
        torch.testing.assert_close(head(x, task), expected)


def test_integer_names_are_the_ids():
    head, x = mtl.MultiTaskLinear(4, {10**12: 1, 1: 1, 2: 1}), torch.randn(1, 4)
    for name, scores in head(x).items():
        torch.testing.assert_close(head(x, torch.tensor([name])), scores[0])
    with pytest.raises(ValueError, match="task holds 0"):
        head(x, torch.tensor([0]))


@pytest.mark.parametrize("tasks", [3, NAMED])
@pytest.mark.parametrize("unknown", [-1, 3])
@needs_whole_graphs
def test_an_unknown_id_raises_or_else_gives_nan(tasks, unknown):
    head, x, ids = mtl.MultiTaskLinear(4, tasks), torch.randn(2, 4), torch.tensor([0, unknown])
    with pytest.raises(ValueError, match=f"task holds {unknown}, but the 3 tasks are"):
        head(x, ids)
    scores = torch.export.export(head, (x, ids * 0)).module()(x, ids)
    assert scores[0].isfinite().all()
    assert scores[1].isnan().all()


def test_penalty_and_support():
    head = mtl.MultiTaskLinear(3, 2, regularizer=mtl.L21(0.5))
    head.weight.data = torch.tensor([[3.0, 0.0, 0.0], [4.0, 0.0, 1.0]])
    assert head.penalty().item() == pytest.approx(3)
    assert head.penalty().requires_grad
    assert head.support.tolist() == [True, False, True]
    head.regularizer = None
    assert head.penalty() == 0
    assert head.regularized_parameters() == head.parts == {}


def test_a_decomposed_head_has_a_parameter_for_each_part():
    head, x = mtl.MultiTaskLinear(4, 3, regularizer=PARTS), torch.randn(5, 4)
    shared, own = head.parts["shared"], nn.init.normal_(head.parts["own"])
    assert set(head.state_dict()) == {"parts.shared", "parts.own", "bias"}
    assert head.regularized_parameters() == {shared: mtl.L21(0.1), own: mtl.L1(0.2)}
    assert torch.equal(head.weight, shared + own)
    torch.testing.assert_close(head(x), x @ (shared + own).T + head.bias)
    torch.testing.assert_close(head.penalty(), shared.norm(dim=0).sum() / 10 + own.abs().sum() / 5)
    for other in (copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(other(x), head(x))
    assert torch.equal(torch.compile(head, backend="eager", fullgraph=True)(x), head(x))


def test_a_part_cannot_hide_a_method():
    regularizer = mtl.Decomposed(values=mtl.L21(0.1), train=mtl.L1(0.2))
    with pytest.raises(ValueError, match="part named 'values'"):
        mtl.MultiTaskLinear(4, 3, regularizer=regularizer)


def test_mistakes_are_named(subtests):
    head = mtl.MultiTaskLinear(4, NAMED)
    for call, message in [
        (lambda: mtl.MultiTaskLinear(0, 2), "in_features is 0"),
        (lambda: mtl.MultiTaskLinear(4, ["a", "b"]), "or a dict of name"),
        (lambda: mtl.MultiTaskLinear(4, {"a": 1.5}), r"tasks\['a'\] is 1.5"),
        (lambda: mtl.MultiTaskLinear(4, 2, mtl.L21(0.1)), "as regularizer="),
        (lambda: mtl.MultiTaskLinear(4, 2, regularizer=0.1), "regularizer is 0.1"),
        (lambda: mtl.MultiTaskLinear(4, 2, regularizer=mtl.GroupLasso(1, [0, 1])), "groups"),
        (lambda: setattr(head, "regularizer", PARTS), "build a new head"),
        (lambda: head(torch.zeros(2, 5)), r"\(2, 5\), but the head takes 4"),
        (lambda: head(torch.zeros(2, 4), "age"), "'age', but the 3 tasks are 'kind'"),
        (lambda: head(torch.zeros(2, 4), torch.tensor([0])), r"task has the shape \(1,\)"),
    ]:
        with subtests.test(message), pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_regularizer_with_the_tasks_in_another_order_is_refused():
    edges = pd.DataFrame([[0, 1, 0], [1, 0, 0], [0, 0, 0]], index=[*"cab"], columns=[*"cab"])
    head = mtl.MultiTaskLinear(4, dict.fromkeys("cab", 1), regularizer=mtl.TaskGraph(0.1, edges))
    with pytest.raises(ValueError, match="given values for 'c', 'a', 'b'"):
        mtl.MultiTaskLinear(4, dict.fromkeys("abc", 1), regularizer=head.regularizer)


def test_a_held_support_follows_the_head_to_its_device():
    head = mtl.MultiTaskLinear(4, 2, regularizer=mtl.L21(0.1))
    head.hold(support=torch.arange(4) < 2)
    with Accelerator() as gpu:
        head.to(gpu.device).penalty()
        gpu.reset()
        head.penalty()
    assert not gpu.uploads
