"""What is written into a head takes, or is refused with its cause."""

import copy
import io
import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torchmtl as mtl

PARTS = mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.07))
generator = torch.Generator().manual_seed(0)
X = torch.randn(100, 6, generator=generator)
Y = X[:, :3] @ torch.randn(3, 3, generator=generator)


class Positive(nn.Module):
    def forward(self, w):
        return w.exp()


def prune_dead_columns(head):
    prune.custom_from_mask(head, "weight", (torch.arange(6) < 4).expand(3, 6))


@pytest.mark.parametrize("wrap", [prune_dead_columns, parametrizations.weight_norm])
def test_fit_writes_through(wrap):
    head = mtl.MultiTaskLinear(6, 3, regularizer=mtl.L21(0.1))
    wrap(head)
    solution = head.fit(X, Y)
    torch.testing.assert_close(head.weight, solution.weight)
    torch.testing.assert_close(head(X), solution.predict(X))
    assert head.support.tolist() == [True] * 3 + [False] * 3


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda head: prune.l1_unstructured(head, "weight", 0.8), "weight is pruned"),
        (lambda head: prune.l1_unstructured(head, "bias", 2), "bias is pruned"),
        (parametrizations.spectral_norm, "weight is parametrized"),
        (lambda h: parametrize.register_parametrization(h, "weight", Positive()), "parametrized"),
        (nn.utils.weight_norm, "a hook, such as weight_norm's"),
    ],
)
def test_fit_is_refused_and_changes_nothing(wrap, cause):
    head = mtl.MultiTaskLinear(6, 3, regularizer=mtl.L21(0.1))
    wrap(head)
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(ValueError, match=cause):
        head.fit(X, Y)
    torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0)


def test_a_solution_that_does_not_fit_is_refused():
    solution = mtl.solve(X, Y + 1, mtl.L21(0.1))
    for head, message in [
        (mtl.MultiTaskLinear(6, 1), r"shape \(3, 6\), but the head's is \(1, 6\)"),
        (mtl.MultiTaskLinear(6, 3, regularizer=PARTS), r"parts \[\], but the head has"),
        (mtl.MultiTaskLinear(6, 3, bias=False), "has a bias"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.load_solution(solution)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_rank_leaves_out_rounding(dtype):
    head = mtl.MultiTaskLinear(30, 8, dtype=dtype)
    assert head.rank == 8
    head.weight.data.copy_(torch.randn(8, 3).double() @ torch.randn(3, 30).double())
    assert head.rank == 3
    head.weight.data.zero_()
    assert head.rank == 0
    head.weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        _ = head.rank


def test_the_bias_starts_at_the_base_rates():
    head = mtl.MultiTaskLinear(4, {"rare": 2, "kind": 3, "price": 1})
    y = {
        "rare": torch.tensor([[1, 0], [0, 0], [0, 0], [0, 0], [torch.nan, 0]]),
        "kind": torch.tensor([0, 0, 0, 0, 2]),
        "price": torch.tensor([100.0, 200, 300, 400, 500]),
    }
    losses = {"rare": "logistic", "kind": "cross_entropy", "price": "squared"}
    scores = head.init_bias(y, loss=losses)(torch.zeros(4))
    # What never occurs gets the odds of half an occurrence in five rows.
    assert scores["rare"].tolist() == pytest.approx([math.log(1 / 3), math.log(0.1)])
    odds = (scores["kind"] - scores["kind"][0]).exp()
    assert odds.tolist() == pytest.approx([1, 0.1, 0.25], rel=1e-5)
    assert scores["price"].item() == pytest.approx(300)


def test_base_rates_follow_tasks_and_weights():
    y, task, weight = torch.tensor([[1.0, 3, 5, -100], [0, 0, 1, 1], [3, 1, 1, 1]])
    head = mtl.MultiTaskLinear(4, 2)
    head.init_bias(y, task=task.long(), sample_weight=weight, ignore_index=-100)
    assert head.bias.tolist() == pytest.approx([1.5, 5])
    with pytest.raises(ValueError, match="no bias"):
        mtl.MultiTaskLinear(4, 1, bias=False).init_bias(y)


def test_a_merged_head_loads_into_a_linear_layer():
    head, layer = mtl.MultiTaskLinear(6, 3, regularizer=PARTS), nn.Linear(6, 3)
    expected = head.fit(X, Y).predict(X)
    layer.load_state_dict(head.merge_parts().state_dict())
    torch.testing.assert_close([head(X), layer(X)], [expected, expected])
    assert head.parts == head.regularized_parameters() == {}


@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
@pytest.mark.parametrize("bias", [True, False])
def test_a_plain_head_can_be_scripted(bias):
    head = mtl.MultiTaskLinear(6, 3, bias, mtl.L21(0.1))
    model, file = nn.Sequential(head, nn.Sigmoid()), io.BytesIO()
    torch.jit.save(torch.jit.script(model), file)
    file.seek(0)
    assert torch.equal(torch.jit.load(file)(X), model(X))
    assert model[0] is head
    with pytest.raises(torch.jit.Error, match="takes no task"):
        torch.jit.script(head)(X, torch.zeros(100))
    with pytest.raises(TypeError, match="narrow"):
        torch.jit.script(mtl.MultiTaskLinear(6, {"a": 3}))


@pytest.mark.parametrize("regularizer", [mtl.L21(0.1), PARTS, mtl.LearnedSharing()], ids=repr)
def test_a_solution_goes_to_the_tasks_of_the_same_names(regularizer):
    y = {"pair": Y[:, :2] + X[:, 4:], "one": Y[:, 2] + X[:, 5]}
    solved = mtl.MultiTaskLinear(6, {"pair": 2, "one": 1}, regularizer=regularizer)
    head = mtl.MultiTaskLinear(6, {"one": 1, "pair": 2}, regularizer=regularizer)
    head.load_solution(solution := solved.fit(X, y))
    torch.testing.assert_close(head(X), solved(X))
    torch.testing.assert_close(head.penalty(), solved.penalty())
    with pytest.raises(ValueError, match="solution has the names"):
        mtl.MultiTaskLinear(6, {"one": 1, "other": 2}).load_solution(solution)


def test_a_solution_that_overflows_the_heads_dtype_is_refused():
    head = mtl.MultiTaskLinear(6, 3).half()
    with pytest.raises(ValueError, match="float16, which cannot hold"):
        head.fit(X / 1e3, Y * 1e3)
    assert head.weight.isfinite().all()


def test_a_new_head_says_that_it_lacks_a_forward_or_hooks():
    class Cosine(nn.Linear):
        def forward(self, x):
            return super().forward(nn.functional.normalize(x))

    with pytest.warns(UserWarning, match="Cosine has a forward of its own"):
        head = mtl.MultiTaskLinear.from_linear(Cosine(6, 3), None)
    head.register_forward_hook(lambda head, _, z: 2 * z)
    with pytest.warns(UserWarning, match="may give other scores"):
        head.select_tasks([0])
