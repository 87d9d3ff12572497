"""Whatever loaders a Trainer takes must train, validate and refit."""

import itertools

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from sklearn.linear_model import MultiTaskLasso
from torch import nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    TensorDataset,
    WeightedRandomSampler,
)

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, excess, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule

X = torch.randn(60, 5, generator=torch.Generator().manual_seed(0))
Y = X[:, :3] * 2 + torch.randn(60, 3, generator=torch.Generator().manual_seed(1))


def linear(**options):
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(5, 3, regularizer=mtl.L21(0.2))
    return MultiTaskModule(None, head, optimizer=ADAM, **options)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), **{"batch_size": 16} | options)


def refitted(folder, loaders, **options):
    ours = linear()
    trainer(folder, callbacks=[ExactRefit(tol=1e-9)], **options).fit(ours, loaders)
    return ours.head.weight.detach()


def assert_lasso(weight, x, y, sample_weight=None):
    x, y = x.double(), y.double()
    shares = torch.ones(len(x)) if sample_weight is None else torch.as_tensor(sample_weight)
    shares = shares.double() / shares.double().sum()
    rows = [(len(x) * shares[:, None]).sqrt() * (each - shares @ each) for each in (x, y)]
    lasso = MultiTaskLasso(0.2, fit_intercept=False, tol=1e-12).fit(*rows)
    torch.testing.assert_close(weight, torch.tensor(lasso.coef_).float(), rtol=0, atol=1e-3)


class Stream(IterableDataset):
    def __iter__(self):
        for i in itertools.count():
            assert i < 1000, "far more rows than training took"
            yield X[i % 60], Y[i % 60]


def test_the_refit_gives_each_row_its_samplers_weight(tmp_path):
    weights, own = 1 + 9.0 * (Y[:, 0] > 1), 1 + torch.rand(60)
    sampler = WeightedRandomSampler(weights, 20)
    data = [{"x": x, "y": y, "sample_weight": w} for x, y, w in zip(X, Y, own, strict=True)]
    weight = refitted(tmp_path, DataLoader(data, 8, sampler=sampler, drop_last=True))
    assert_lasso(weight, X, Y, (weights * own).numpy())


@pytest.mark.parametrize("options", [{"limit_train_batches": 3}, {"max_steps": 3}])
def test_the_refit_keeps_to_the_rows_that_an_endless_stream_gave(tmp_path, options):
    assert_lasso(refitted(tmp_path, DataLoader(Stream(), 16), **options), X[:48], Y[:48])


def test_the_refit_keeps_to_a_share_of_the_batches(tmp_path):
    assert_lasso(refitted(tmp_path, loader(X, Y), limit_train_batches=0.5), X[:32], Y[:32])


@pytest.mark.parametrize("mode", ["max_size_cycle", "max_size", "min_size"])
def test_the_refit_sees_the_rows_of_several_loaders_once(tmp_path, mode):
    loaders = {"few": loader(X[:10], Y[:10]), "many": [loader(X[10:], Y[10:], shuffle=True)]}
    assert_lasso(refitted(tmp_path, CombinedLoader(loaders, mode)), X, Y)


def test_loaders_may_give_the_fields_of_one_batch(tmp_path):
    assert_lasso(refitted(tmp_path, {"x": DataLoader(X, 16), "y": DataLoader(Y, 16)}), X, Y)


def test_an_iterator_is_refused_before_training(tmp_path):
    run = trainer(tmp_path, callbacks=[ExactRefit()])
    with pytest.raises(TypeError, match="read only once"):
        run.fit(linear(), iter(loader(X, Y)))
    assert run.global_step == 0


@pytest.mark.parametrize("by", ["position", "id"])
def test_a_loader_for_each_task_trains_as_one_with_missing_labels(tmp_path, by):
    task = torch.arange(60) // 20
    y = Y.gather(1, task[:, None])[:, 0]
    fields = (X, y) if by == "position" else (X, y, task)
    loaders = [loader(*(f[task == t] for f in fields), batch_size=20) for t in range(3)]
    apart, joined = linear(), linear()
    trainer(tmp_path).fit(apart, loaders, loaders)
    missing = Y.masked_fill(task[:, None] != torch.arange(3), torch.nan)
    trainer(tmp_path).fit(joined, loader(X, missing, batch_size=60))
    torch.testing.assert_close(apart.state_dict(), joined.state_dict())


def test_a_loader_for_each_named_task_trains_validates_and_refits(tmp_path):
    (x, y), ours = rows(), module()
    own = {"kind": slice(0, 48), "is big": slice(5, 25), "cost in $": slice(30, 48)}
    loaders = {name: loader(x[part], y[name][part]) for name, part in own.items()}
    run = trainer(tmp_path, callbacks=[ExactRefit()])
    run.fit(ours, loaders, loaders)
    assert {"val/accuracy/kind", "val/auroc/is big/dataloader_idx_1"} <= set(run.callback_metrics)
    x = torch.cat([x[part] for part in own.values()])
    labels = {
        name: torch.cat(
            [y[name][part] + (0.0 if name == other else torch.nan) for other, part in own.items()]
        )
        for name in LOSS
    }
    assert excess(ours, x, labels) < 3e-4


@pytest.mark.parametrize("mode", ["sequential", "max_size_cycle", "max_size"])
def test_each_of_several_loaders_is_scored_as_it_is_alone(tmp_path, mode):
    loaders, ours = [loader(X[:20], Y[:20]), loader(X, Y)], linear()
    with torch.no_grad():
        errors = (ours(X) - Y).square() / 2
    alone = [errors[:20].mean(0).sum().item(), errors.mean(0).sum().item()]
    logged = trainer(tmp_path).test(ours, CombinedLoader(loaders, mode), verbose=False)[0]
    assert [logged[f"test/loss/dataloader_idx_{i}"] for i in (0, 1)] == pytest.approx(alone)
    assert logged["test/loss"] == pytest.approx(sum(alone) / 2)


@pytest.mark.parametrize("count", [1, 9, 11, 12])
@pytest.mark.parametrize("batching", ["rows", "whole", "sorted"])
@pytest.mark.sampled
def test_padding_weighs_nothing(tmp_path, count, batching):
    class Sorted:
        def __init__(self, sampler):
            self.sampler = sampler

        def __iter__(self):
            return iter([sorted(self.sampler)])

    ours = MultiTaskModule(None, mtl.MultiTaskLinear(1, 1, bias=False), "absolute", "sum")
    # The loss of row i is 2^i, so the total tells how often each was counted.
    data, total = TensorDataset(torch.zeros(count, 1, 1), 2.0 ** torch.arange(count)[:, None]), 0
    for rank in range(4):
        sampler = DistributedSampler(data, 4, rank)
        if batching == "sorted":
            own = DataLoader(data, batch_sampler=Sorted(sampler))
        else:
            own = DataLoader(data, 2 if batching == "rows" else None, sampler=sampler)
        total += trainer(tmp_path).test(ours, own, verbose=False)[0]["test/loss"]
    assert total == 2**count - 1


def test_the_users_hooks_shape_the_refits_batches_too(tmp_path):
    class Doubling(TensorDataModule):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch | {"x": 2 * batch["x"]}

    assert_lasso(refitted(tmp_path, Doubling((X, Y))), 2 * X, Y)


def test_a_weight_for_each_sequence_covers_its_tokens(tmp_path):
    x, y, weights = X.view(12, 5, 5), Y.view(12, 5, 3), 1 + torch.arange(12.0)
    ours = MultiTaskModule(nn.Identity(), linear().head)
    data = loader(x, y, batch_size=4, sampler=WeightedRandomSampler(weights, 12))
    trainer(tmp_path, callbacks=[ExactRefit(tol=1e-9)]).fit(ours, data)
    assert_lasso(ours.head.weight.detach(), X, Y, weights.repeat_interleave(5).numpy())
