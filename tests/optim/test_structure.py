"""Under the noise of small batches, a head keeps its structure, or finds the one it needs."""

import pytest
import torch
from torch.nn import functional

import torchmtl as mtl
from tests.real_data import load_or_skip
from torchmtl.datasets._files import read_npz


def train(head, x, y, loss, n_steps, rate, batch=32):
    """The number of features, or the rank, after each step."""
    optimizer = mtl.ProximalOptimizer(torch.optim.Adam(head.parameters(), rate), head)
    sizes = []
    for rows in torch.randint(len(x), (n_steps, batch)):
        optimizer.zero_grad()
        (loss(head(x[rows]), y[rows], reduction="sum") / batch).backward()
        optimizer.step()
        sizes.append(head.rank if type(head.regularizer) is mtl.Trace else int(head.support.sum()))
    return sizes


def half_squared(scores, y, reduction):
    return functional.mse_loss(scores, y, reduction=reduction) / 2


LOGISTIC = functional.binary_cross_entropy_with_logits


def rare_labels():
    x = torch.randn(3000, 60)
    scores = x[:, :8] @ torch.randn(8, 2) @ torch.randn(2, 8) / 8 - 3.5
    return x, torch.bernoulli(scores.sigmoid())


def load_emotions():
    x, y, is_test = read_npz("goemotions_minilm.npz", None, "X", "Y", "is_test")
    return [torch.tensor(each[is_test == 0]).float() for each in (x, y)]


def emotions():
    return load_or_skip(load_emotions)


def assert_stays(x, y, kind, share):
    regularizer = kind(share * mtl.max_strength(x, y, kind(1.0), loss="logistic"))
    solution = mtl.solve(x, y, regularizer, loss="logistic")
    start = solution.rank if kind is mtl.Trace else int(solution.support.sum())
    sizes = train(mtl.MultiTaskLinear.from_solution(solution), x, y, LOGISTIC, 300, 1e-3)
    assert 0 < start < (y if kind is mtl.Trace else x).shape[1] / 3
    assert start / 2 <= min(sizes)
    assert max(sizes) <= 2 * start


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "share"), [(mtl.L21, 0.35), (mtl.L1, 0.35), (mtl.Trace, 0.6)])
def test_a_head_that_starts_at_its_solution_keeps_its_structure(kind, share):
    assert_stays(*rare_labels(), kind, share)


@pytest.mark.slow
@pytest.mark.real_data
def test_it_does_so_on_sentence_embeddings():
    assert_stays(*emotions(), mtl.L21, 0.3)


def assert_finds_eight(x, rate, batch=32, extra=0):
    live = (x.std(0) > 0.01).nonzero()[:, 0]
    true = live[torch.randperm(len(live))[:8]]
    y = x[:, true] @ torch.randn(8, 6) + 0.3 * torch.randn(len(x), 6)
    head = mtl.MultiTaskLinear(384, 6, regularizer=extra + mtl.MaxFeatures(32))
    assert max(train(head, x, y, half_squared, 300, rate, batch)) <= 32
    assert head.support[true].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "batch", "extra"), [(1e-3, 32, 0), (3e-2, 32, mtl.Ridge(1e-3)), (1e-2, 512, 0)]
)
def test_max_features_finds_the_true_ones(rate, batch, extra):
    assert_finds_eight(torch.randn(2000, 384), rate, batch, extra)


@pytest.mark.real_data
def test_it_finds_them_among_sentence_embeddings():
    assert_finds_eight(emotions()[0][:4000], 1e-2)


def test_max_rank_finds_the_true_subspace():
    x, truth = torch.randn(2000, 60), torch.randn(8, 2) @ torch.randn(2, 60) / 8
    head = mtl.MultiTaskLinear(60, 8, regularizer=mtl.MaxRank(2))
    train(head, x, x @ truth.T + 0.1 * torch.randn(2000, 8), half_squared, 300, 1e-2)
    assert head.rank == 2
    assert torch.dist(head.weight, truth) < 0.1 * truth.norm()


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [mtl.MCP(0.3), mtl.SCAD(0.3)], ids=repr)
def test_a_concave_penalty_drops_the_false_features_and_spares_the_true(regularizer):
    x, truth = torch.randn(2000, 40), 1 + torch.rand(3, 4)
    head = mtl.MultiTaskLinear(40, 3, regularizer=regularizer)
    train(head, x, x[:, :4] @ truth.T + torch.randn(2000, 3), half_squared, 500, 2e-2)
    assert head.support.tolist() == [True] * 4 + [False] * 36
    # L21 of this strength would take 0.3 off each column.
    assert (head.weight.norm(dim=0)[:4] - truth.norm(dim=0)).mean().abs() < 0.1
