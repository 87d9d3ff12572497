import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import accuracy_score, balanced_accuracy_score, f1_score, roc_auc_score
from torchmetrics import MetricCollection

from tests.ranks import run_ranks
from torchmtl.metrics import AMSE, AUROC, F1, NMSE, BestThresholds, SupportF1


def make_data(binary):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 3)) * [1, 5, 0.2] + [0, 3, 0.1]
    preds = truth + rng.normal(size=truth.shape)
    target = (truth > 0) * 1.0 if binary else truth
    target[rng.random(truth.shape) < [0.1, 0.3, 0.5]] = np.nan
    return preds, target


def columns(preds, target):
    return [(z[y == y], y[y == y]) for z, y in zip(preds.T, target.T, strict=True)]


def pooled(tasks):
    return [np.concatenate(values) for values in zip(*tasks, strict=True)]


def relative(scale):
    return lambda tasks: (
        sum(((z - y) ** 2).sum() / scale(y) for z, y in tasks) / sum(len(y) for _, y in tasks)
    )


def auc(z, y):
    return roc_auc_score(y, z)


def f1(z, y):
    return f1_score(y, z > 0)


CASES = {
    "nmse": (NMSE, {}, relative(np.var)),
    "pooled": (NMSE, {"pooled": True}, lambda tasks: relative(np.var)([pooled(tasks)])),
    "amse": (AMSE, {}, relative(lambda y: np.mean(y**2))),
    "auroc": (AUROC, {}, lambda tasks: np.mean([auc(*task) for task in tasks])),
    "micro auroc": (AUROC, {"average": "micro"}, lambda tasks: auc(*pooled(tasks))),
    "each auroc": (AUROC, {"average": "none"}, lambda tasks: [auc(*task) for task in tasks]),
    "f1": (F1, {}, lambda tasks: np.mean([f1(*task) for task in tasks])),
    "micro f1": (F1, {"average": "micro"}, lambda tasks: f1(*pooled(tasks))),
}


@pytest.mark.parametrize("name", CASES)
def test_every_layout_and_any_batching_give_the_definition(name, device):
    kind, options, definition = CASES[name]
    preds, target = make_data(binary=kind in (AUROC, F1))
    expected = pytest.approx(definition(columns(preds, target)), rel=1e-5)

    batched = kind(3, **options).to(device)
    for rows in np.array_split(np.arange(60), 7):
        batched(preds[rows], target[rows])
    assert pickle.loads(pickle.dumps(batched)).compute().tolist() == expected

    named = kind(["b", "c", "a"], **options).to(device)
    assert named(preds.ravel(), target.ravel(), task=["b", "c", "a"] * 60).tolist() == expected
    ids = torch.arange(3, device=device).repeat(60)
    assert named(preds.ravel(), target.ravel(), task=ids).tolist() == expected
    by_name = {key: preds[:, ["b", "c", "a"].index(key), None] for key in "abc"}
    assert named(by_name, target).tolist() == expected
    assert named(preds.reshape(6, 10, 3), target.reshape(6, 10, 3)).tolist() == expected


def test_nmse_survives_a_huge_mean():
    preds, target = make_data(binary=False)
    assert NMSE(3)(preds + 1e9, target + 1e9) == pytest.approx(
        NMSE(3)(preds, target).item(), rel=1e-6
    )


@pytest.mark.parametrize(("kind", "label"), [(NMSE, 0.1), (AMSE, 0), (AUROC, 1), (F1, np.nan)])
def test_a_task_without_a_value_is_left_out(kind, label):
    preds, target = make_data(binary=True)
    target[:, 2] = label
    metric = kind(3)
    for rows in np.array_split(np.arange(60), 7):
        metric.update(preds[rows], target[rows])
    assert metric.compute() == pytest.approx(kind(2)(preds[:, :2], target[:, :2]))
    assert kind(1)(preds[:, 2], target[:, 2]).isnan()


@pytest.mark.parametrize("kind", [NMSE, AMSE, AUROC, F1])
def test_a_nan_prediction_shows_unless_its_label_is_missing(kind):
    preds, target = make_data(binary=True)
    assert kind(3)(np.where(target == target, preds, np.nan), target).isfinite()
    preds[:, 0] = np.nan
    assert kind(3)(preds, target).isnan()


def test_auroc_tells_large_scores_apart_and_takes_signs():
    assert AUROC(1)(torch.tensor([50.0, 60.0, 70.0]), torch.tensor([-1, -1, 1])) == 1


def test_f1_takes_a_threshold_for_probabilities():
    assert F1(1, threshold=0.5)(torch.tensor([0.2, 0.7]), torch.tensor([False, True])) == 1


def test_a_collection_passes_the_task_on():
    preds, target = make_data(binary=False)
    both = MetricCollection({"nmse": NMSE(3), "amse": AMSE(3)})
    both.update(preds.ravel(), target.ravel(), task=torch.arange(3).repeat(60))
    assert both.compute()["amse"] == pytest.approx(AMSE(3)(preds, target))


@pytest.mark.parametrize("kind", [NMSE, AMSE, AUROC, F1, BestThresholds])
def test_a_weight_acts_as_copies_and_a_label_that_does_not_count_may_be_anything(kind):
    preds, target = make_data(binary=True)
    copies = np.random.default_rng(1).integers(0, 4, len(preds))
    expected = kind(3)(preds.repeat(copies, 0), target.repeat(copies, 0))
    filled, each = np.nan_to_num(target, nan=-100), copies[:, None] * (target == target)
    for value in (
        kind(3)(preds, target, sample_weight=copies),
        kind(3)(preds, filled, sample_weight=each),
        kind(3, ignore_index=-100)(preds, filled, sample_weight=copies),
        kind(3)(preds.ravel(), filled.ravel(), torch.arange(3).repeat(60), each.ravel()),
    ):
        torch.testing.assert_close(value, expected)


@pytest.mark.parametrize("kind", [AUROC, F1])
def test_a_minus_one_beside_a_zero_is_refused_across_batches(kind):
    metric = kind(1)
    metric.update(torch.ones(2), torch.tensor([-1, 1]))
    metric.update(torch.ones(2), torch.tensor([0, 1]))
    with pytest.raises(ValueError, match=r"both −1 and 0 for task 0.*ignore_index"):
        metric.compute()


def test_a_soft_label_is_partly_a_positive_and_partly_a_negative():
    z, y = torch.randn(40).round(), torch.rand(40, dtype=torch.float64)
    expected = roc_auc_score([1] * 40 + [0] * 40, z.repeat(2), sample_weight=torch.cat([y, 1 - y]))
    assert AUROC(1)(z, y) == pytest.approx(expected)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("goal", "score"),
    [
        ("f1", f1_score),
        ("accuracy", accuracy_score),
        ("balanced_accuracy", balanced_accuracy_score),
    ],
)
def test_no_cut_beats_the_best_threshold(goal, score):
    y = torch.rand(60, 2) < 0.25
    z = (y + torch.randn(60, 2) - 3).round(decimals=1)
    thresholds = BestThresholds(2, goal=goal)(z, y)
    for own_z, own_y, threshold in zip(z.T, y.T, thresholds, strict=True):
        best = max(score(own_y, own_z > cut) for cut in [-99, *own_z.unique()])
        assert score(own_y, own_z > threshold) == pytest.approx(best)
    for average in ("macro", "micro"):
        expected = f1_score(y, z > thresholds, average=average)
        assert F1(2, average=average, threshold=thresholds)(z, y) == pytest.approx(expected)


def test_a_task_without_both_classes_keeps_the_default_threshold():
    y = torch.tensor([[0, 1, torch.nan]] * 2)
    assert BestThresholds(3, default=0.5)(torch.rand(2, 3), y).tolist() == [0.5] * 3


def test_support_f1_compares_features():
    found, true = torch.randn(2, 3, 40) * (torch.rand(2, 3, 40) < 0.2)
    expected = f1_score(true.any(0), found.any(0))
    assert SupportF1()(found, true) == pytest.approx(expected)
    assert SupportF1()(found.any(0), true.numpy()) == pytest.approx(expected)
    assert SupportF1()(0 * found, 0 * true) == 1


def score_own_rows(rank):
    preds, target = make_data(binary=True)
    rows = slice(0, 10) if rank == 0 else slice(10, None)
    metrics = MetricCollection([NMSE(3), AUROC(3)])
    metrics.update(preds[rows], target[rows])
    return {name: float(value) for name, value in metrics.compute().items()}


@pytest.mark.slow
def test_ranks_add_up_to_one_process():
    preds, target = make_data(binary=True)
    expected = {"NMSE": float(NMSE(3)(preds, target)), "AUROC": float(AUROC(3)(preds, target))}
    assert run_ranks(score_own_rows, 2) == [pytest.approx(expected)] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NMSE(0), "tasks is 0"),
        (lambda: NMSE(["a", "a"]), "distinct names"),
        (lambda: AUROC(2, average="mean"), "average is 'mean'"),
        (lambda: NMSE(1)(torch.ones(4, 1), torch.ones(4)), r"\(4, 1\), but target has \(4,\)"),
        (lambda: NMSE(2)(torch.ones(4), torch.ones(4)), "there are 2 tasks"),
        (lambda: NMSE(2)(torch.ones(2), torch.ones(2), task=torch.tensor([0, 2])), "task holds 2"),
        (lambda: NMSE(["a"])({"b": torch.ones(2)}, torch.ones(2, 1)), "preds has the keys 'b'"),
        (lambda: F1(1)(torch.ones(2), torch.tensor([1, 2])), "target holds 2"),
        (lambda: F1(2, threshold=[0, 0, 0]), "threshold is .* each of the 2 tasks"),
        (lambda: BestThresholds(2, goal="auc"), "goal is 'auc'"),
        (lambda: NMSE(1)(torch.ones(2), torch.ones(2), None, [1, -1]), "sample_weight has -1"),
        (lambda: SupportF1()(torch.ones(2, 3), torch.ones(3, 2)), "3 features, but target has 2"),
        (lambda: SupportF1()(torch.full((2,), torch.nan), torch.ones(2)), "preds holds NaN"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_dict_may_hold_one_row_or_one_token_for_each_row():
    z, y, weights = torch.rand(3, 6, 1, generator=torch.Generator().manual_seed(0))
    expected = AMSE(1)(z, y, sample_weight=weights)
    torch.testing.assert_close(AMSE(["a"])({"a": z}, {"a": y}, sample_weight=weights), expected)
    assert AMSE(["a"])({"a": 1.0}, {"a": 2.0}) == 0.25


def test_pixels_tokens_and_sentences_count_as_rows():
    torch.manual_seed(0)
    maps, truth = torch.randn(2, 2, 2, 2, 2)
    weights = torch.tensor([1.0, 3.0])
    rows = [each.movedim(1, -1).flatten(0, 2) for each in (maps, truth)]
    expected = NMSE(2)(*rows, sample_weight=weights.repeat_interleave(4))
    torch.testing.assert_close(NMSE(2, dim=1)(maps, truth, sample_weight=weights), expected)
    z, y = (
        {"a": maps[:, :1], "b": maps[:, 1:], "other": maps},
        {"a": truth[:, 0], "b": truth[:, 1:]},
    )
    torch.testing.assert_close(NMSE(["a", "b"])(z, y, sample_weight=weights), expected)

    metric = F1(["tag", "topic"], average="none", ignore_index={"tag": -100})
    scores = {"tag": torch.tensor([[[1.0], [1.0], [1.0]]]), "topic": torch.tensor([[1.0]])}
    metric.update(scores, {"tag": torch.tensor([[1, 0, -100]])})
    metric.update(scores, {"topic": torch.tensor([1])})
    assert metric.compute().tolist() == pytest.approx([2 / 3, 1])
