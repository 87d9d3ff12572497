"""A head with more or fewer tasks keeps its constraints, its parts and what is frozen."""

import pytest
import torch

import torchmtl as mtl

X = torch.randn(60, 6, generator=torch.Generator().manual_seed(0))
Y = X[:, :3] + X[:, 1:4]


def fitted(regularizer):
    head = mtl.MultiTaskLinear(6, 3, regularizer=regularizer)
    head.fit(X, Y)
    return head


@pytest.mark.parametrize(
    "regularizer",
    [mtl.NonNegative() + mtl.L21(0.01), mtl.MaxFeatures(4, per_output=2), mtl.L21Ball(2.0)],
    ids=repr,
)
def test_new_tasks_that_break_a_constraint_are_refused(regularizer):
    with pytest.raises(ValueError, match="The new tasks' weights break"):
        fitted(regularizer).add_tasks(1, X, -3 * Y.sum(1), loss="squared")


def test_a_bfloat16_head_keeps_its_rank():
    head = fitted(mtl.MaxRank(1)).bfloat16()
    assert head.add_tasks(1, X, Y[:, 0] - Y[:, 2], loss="squared").rank == 1


def test_a_part_may_be_called_bias():
    head = fitted(mtl.Decomposed(bias=mtl.L21(0.1), weight=mtl.L1(0.07)))
    assert torch.equal(head.select_tasks([2, 0])(X), head(X)[:, [2, 0]])


@pytest.mark.parametrize("frozen", ["weight", "bias"])
def test_what_was_frozen_stays_frozen(frozen):
    head = mtl.MultiTaskLinear(6, 3)
    getattr(head, frozen).requires_grad_(False)
    fewer = head.select_tasks([1])
    assert [name for name, p in fewer.named_parameters() if not p.requires_grad] == [frozen]


def test_booleans_are_not_taken_for_positions():
    with pytest.raises(ValueError, match="give some of the head's tasks"):
        mtl.MultiTaskLinear(6, 2).select_tasks(torch.tensor([True, False]))
