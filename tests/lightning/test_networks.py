"""Maps, tokens beside sentences, soft labels and learnt weights, from the fit to serving."""

import pytest
import torch
from sklearn.metrics import accuracy_score, jaccard_score
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassJaccardIndex

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, backbone, load, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule

MAPS = {"kind": "cross_entropy", "depth": "squared"}
TEXTS = {"tag": "cross_entropy", "topic": "cross_entropy"}


def fitted(folder, ours, *data, during_training=True, **options):
    callbacks = [ExactRefit(during_training=during_training)]
    run = trainer(folder, callbacks=callbacks, enable_checkpointing=True, **options)
    run.fit(ours, *data)
    return run


def scored(folder, ours, split):
    data = TensorDataModule(split, test=split, batch_size=5)
    return trainer(folder).test(ours, data, verbose=False)[0]


def decoder():
    return nn.Sequential(nn.ConvTranspose2d(3, 8, 1), nn.Tanh(), nn.Upsample(scale_factor=2))


def scenes(n=12):
    """The maps are as wide as the decoder has channels. 255 is no class, but it is a depth."""
    x = torch.randn(n, 3, 4, 4)
    large = functional.interpolate(x, scale_factor=2)
    y = {"kind": large.argmax(1).masked_fill(large[:, 0] > 1.5, 255), "depth": large[:, 1].clone()}
    return x, y


def on_maps(**options):
    head = mtl.MultiTaskLinear(8, {"kind": 3, "depth": 1}, regularizer=mtl.MaxFeatures(4), dim=1)
    options |= {"optimizer": ADAM, "ignore_index": {"kind": 255}}
    options["metrics"] = {"kind": {"iou": MulticlassJaccardIndex(3)}}
    return MultiTaskModule(decoder(), head, MAPS, **options)


def test_maps_are_trained_scored_stored_and_narrowed(tmp_path):
    ours, (x, y) = on_maps(init_bias=True), scenes()
    run = fitted(tmp_path, ours, TensorDataModule((x, y), batch_size=4))
    y["depth"][0, 0, 0] = 255
    logged, z, known = scored(tmp_path, ours, (x, y)), ours(x), y["kind"] != 255
    iou = jaccard_score(y["kind"][known], z["kind"].argmax(1)[known], average="macro")
    expected = {
        "test/iou/kind": iou,
        "test/loss/kind": functional.cross_entropy(z["kind"], y["kind"], ignore_index=255).item(),
        "test/loss/depth": functional.mse_loss(z["depth"][:, 0], y["depth"]).item() / 2,
    }
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert iou > 0.8
    loaded = load(run.checkpoint_callback.best_model_path, decoder())
    assert repr(loaded.criterion) == repr(ours.criterion)
    small = mtl.narrow(nn.Sequential(loaded.backbone, loaded.head))
    assert small[0][0].out_channels == 4
    torch.testing.assert_close(small(x), z)


def test_maps_with_too_many_scores_are_sampled_with_a_warning(tmp_path, monkeypatch):
    ours, split = on_maps(reduction="sum"), scenes(200)
    whole = scored(tmp_path, ours, split)
    monkeypatch.setattr("torchmtl.lightning._evaluation.MOST_SCORES", 20_000)
    with pytest.warns(UserWarning, match="a sample"):
        sampled = scored(tmp_path, ours, split)
    assert sampled != whole
    assert sampled == pytest.approx(whole, rel=0.1)


def encoder():
    return mtl.Pooled(nn.Embedding(12, 10), {"tag": "none", "topic": "mean"})


def on_texts(**options):
    head = mtl.MultiTaskLinear(10, {"tag": 3, "topic": 2}, regularizer=mtl.MaxFeatures(5))
    return MultiTaskModule(encoder(), head, TEXTS, optimizer=ADAM, ignore_index=-100, **options)


def texts(n=24):
    ids = torch.randint(12, (n, 5))
    return ids, {"tag": (ids % 3).masked_fill(ids == 0, -100), "topic": (ids < 6).sum(1) // 3}


@pytest.mark.parametrize("apart", [False, True], ids=["one loader", "a loader for each task"])
@pytest.mark.sampled
def test_tokens_and_sentences_share_one_budget(tmp_path, apart):
    ours, (x, y) = on_texts(init_bias=True), texts()
    loaders = {name: DataLoader(TensorDataset(x, labels), 8) for name, labels in y.items()}
    data = (loaders, loaders) if apart else (TensorDataModule((x, y), (x, y), batch_size=8),)
    run = fitted(tmp_path, ours, *data)
    assert {"train/loss/tag", "val/accuracy/topic"} <= set(run.callback_metrics)
    logged, z, known = scored(tmp_path, ours, (x, y)), ours(x), y["tag"] >= 0
    expected = {
        "test/accuracy/tag": accuracy_score(y["tag"][known], z["tag"].argmax(2)[known]),
        "test/loss/tag": functional.cross_entropy(z["tag"].mT, y["tag"]).item(),
        "test/loss/topic": functional.cross_entropy(z["topic"], y["topic"]).item(),
    }
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    small = mtl.narrow(load(run.checkpoint_callback.best_model_path, encoder()))
    assert small.head.linear.in_features == 5
    torch.testing.assert_close(small(x), z)


def test_the_bias_starts_at_the_rates_of_pixels_tokens_and_sentences(tmp_path):
    for ours, (x, y), name in [
        (on_maps(init_bias=True, lr=0.0), scenes(), "kind"),
        (on_texts(init_bias=True, lr=0.0), texts(), "tag"),
    ]:
        trainer(tmp_path, max_epochs=1).fit(ours, TensorDataModule((x, y), batch_size=8))
        counts = torch.stack([(y[name] == kind).sum() for kind in range(3)])
        rates = ours.head.bias[:3].softmax(0)
        torch.testing.assert_close(rates, counts / counts.sum(), rtol=0, atol=0.01)


def test_the_terms_of_batches_with_some_tasks_add_up_to_the_loss(tmp_path):
    ours, (x, y) = module(lr=0.0, task_weight=[1, 2, 3]), rows()
    first, second = {"kind": y["kind"][:20]}, {name: own[20:] for name, own in y.items()}
    loader = DataLoader([(x[:20], first), (x[20:], second)], batch_size=None)
    run = trainer(tmp_path, max_epochs=1)
    run.fit(ours, loader, loader)
    logged, z = run.callback_metrics, ours(x)
    for stage in "train", "val":
        terms = [logged[f"{stage}/loss/{name}"] for name in LOSS]
        assert sum(terms) == pytest.approx(logged[f"{stage}/loss"].item())
        assert terms[0] == pytest.approx(functional.cross_entropy(z["kind"], y["kind"]).item())
    cost = functional.huber_loss(z["cost in $"][20:, 0], y["cost in $"][20:], delta=2.0)
    assert logged["val/loss/cost in $"] == pytest.approx(3 * cost.item())


def test_a_head_for_other_tasks_can_be_put_in(tmp_path):
    ours, x = MultiTaskModule(None, mtl.MultiTaskLinear(5, {"old": 1})), rows()[0]
    ours.head = mtl.MultiTaskLinear(5, {"new": 1})
    logged = scored(tmp_path, ours, (x, {"new": ours(x)["new"].detach()}))
    assert logged["test/loss/new"] == pytest.approx(0)


@pytest.mark.parametrize("named", [False, True])
def test_class_probabilities_are_trained_refitted_and_scored(tmp_path, named):
    x = rows()[0]
    soft = (2 * x[:, :3]).softmax(1)
    head = mtl.MultiTaskLinear(12, {"kind": 3} if named else 3, regularizer=mtl.Ridge(0.01))
    ours = MultiTaskModule(backbone(), head, "cross_entropy", init_bias=True)
    split = x, {"kind": soft} if named else soft
    fitted(tmp_path, ours, TensorDataModule(split, batch_size=20), during_training=False)
    z = ours(x)["kind"] if named else ours(x)
    loss = functional.cross_entropy(z, soft)
    assert torch.autograd.grad(loss + head.penalty(), head.weight)[0].norm() < 2e-3
    logged = scored(tmp_path, ours, split)
    assert logged["test/loss"] == pytest.approx(loss.item())
    assert logged["test/accuracy"] == pytest.approx(accuracy_score(soft.argmax(1), z.argmax(1)))


@pytest.mark.slow
def test_learnt_task_weights_find_the_noise_and_reach_the_refit_and_the_checkpoint(tmp_path):
    x = torch.randn(200, 5)
    y = x[:, :2] + torch.randn(200, 2) * torch.tensor([0.5, 2.0])
    head = mtl.MultiTaskLinear(5, 2, regularizer=mtl.L21(0.02))
    ours = MultiTaskModule(None, head, balance="uncertainty", lr=0.1, head_weight_decay=0.01)
    data = TensorDataModule((x, y), batch_size=200)
    run = fitted(tmp_path, ours, data, during_training=False, max_epochs=80)
    weights = [run.callback_metrics[f"train/weight/{task}"].item() for task in (0, 1)]
    assert weights == pytest.approx([4, 0.25], rel=0.3)
    assert [group["weight_decay"] for group in run.optimizers[0].param_groups] == [0, 0.01]
    best = mtl.solve(x, y, head.regularizer, task_weight=weights)
    torch.testing.assert_close(head.weight.detach(), best.weight, rtol=0, atol=2e-3)
    loaded = MultiTaskModule.load_from_checkpoint(run.checkpoint_callback.best_model_path)
    torch.testing.assert_close(loaded.state_dict(), ours.state_dict())
    assert "criterion.log_variance" in loaded.state_dict()
