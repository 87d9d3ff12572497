"""Weights and missing labels mean the same in training, in the scores and in the refit."""

import pytest
import torch
from sklearn.metrics import accuracy_score, mean_absolute_error, r2_score, roc_auc_score
from torchmetrics import MeanAbsoluteError

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.lightning.runs import LOSS, TASKS, backbone, load, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule


def scores(folder, ours, split):
    return trainer(folder).test(
        ours, TensorDataModule(split, test=split, batch_size=7), verbose=False
    )[0]


def test_scores_weigh_their_rows_as_scikit_learn_does(tmp_path):
    (x, y), weights = rows(50), torch.rand(50) * (torch.arange(50) % 4 > 0)
    y["is big"] = y["is big"].nan_to_num(-1)
    y["kind"][0], y["cost in $"][4] = 99, 1e9  # Both have the weight 0.
    ours = module(ignore_index=-1)
    logged = scores(tmp_path, ours, (x, y, None, weights))
    z, known = {name: own.detach() for name, own in ours(x).items()}, y["is big"] >= 0
    expected = {
        "test/accuracy": accuracy_score(y["kind"], z["kind"].argmax(1), sample_weight=weights),
        "test/auroc": roc_auc_score(
            y["is big"][known], z["is big"][known], sample_weight=weights[known]
        ),
        "test/nmse": 1 - r2_score(y["cost in $"], z["cost in $"], sample_weight=weights),
    }
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_a_stock_metric_leaves_out_labels_of_weight_0(tmp_path):
    x, y, task, weights = torch.randn(30, 4), torch.randn(30), torch.arange(30) % 2, torch.ones(30)
    weights[:10] = 0
    ours = MultiTaskModule(None, mtl.MultiTaskLinear(4, 2), metrics={"mae": MeanAbsoluteError()})
    logged = scores(tmp_path, ours, (x, y, task, weights))
    z = ours(x, task).detach()
    assert logged["test/mae/0"] == pytest.approx(mean_absolute_error(y[10::2], z[10::2]))


def test_weights_reach_the_refit_and_survive_a_checkpoint(tmp_path):
    (x, y), losses = rows(), LOSS | {"is big": mtl.losses.Logistic(pos_weight=4.0)}
    losses["kind"] = mtl.losses.CrossEntropy(3, class_weight=[1, 2, 3], label_smoothing=0.1)
    y["kind"][::3] = -100
    options = {"task_weight": {"cost in $": 0.5, "kind": 2, "is big": 1}, "ignore_index": -100}
    head = mtl.MultiTaskLinear(12, TASKS, regularizer=mtl.L21(0.05) + mtl.NonNegative())
    ours, refit = MultiTaskModule(backbone(), head, losses, **options), ExactRefit(standardize=True)
    run = trainer(tmp_path, callbacks=[refit], enable_checkpointing=True, max_epochs=1)
    run.fit(ours, TensorDataModule((x, y)))
    features = ours.backbone(x).detach()
    best = mtl.solve(features, y, head.regularizer, loss=losses, standardize=True, **options)
    assert refit.solution.objective == pytest.approx(best.objective, rel=1e-3)
    loaded = load(run.checkpoint_callback.best_model_path)
    assert repr(loaded.criterion) == repr(ours.criterion)
    assert loaded.head.regularizer == head.regularizer


def test_rows_of_named_tasks_find_their_own_weights():
    head, x = mtl.MultiTaskLinear(2, {"a": 1, "b": 1}), torch.randn(4, 2)
    loss = mtl.losses.Logistic(pos_weight=[2.0, 5.0])
    ours = MultiTaskModule(None, head, loss, task_weight={"b": 3.0, "a": 1.0})
    for task in torch.ones(4, dtype=torch.long), ["b"] * 4:
        expected = -3 * 5 * torch.nn.functional.logsigmoid(head(x)["b"]).mean()
        torch.testing.assert_close(ours.criterion(ours(x, task), torch.ones(4), task), expected)


def test_a_step_on_a_loader_for_each_task_copies_nothing_from_the_host(monkeypatch):
    ours, (x, y) = module(task_weight=[1, 2, 3]), rows(8)
    loaders = dict.fromkeys(TASKS, object())
    monkeypatch.setattr(ours, "log", lambda *_, **__: None)
    ours._trainer = type("Run", (), {"train_dataloader": loaders})()
    with Accelerator() as gpu:
        ours.to(gpu.device)
        batch = {name: (x.to(gpu.device), y[name].to(gpu.device)) for name in TASKS}
        for _ in range(2):
            gpu.reset()
            ours.training_step(batch, 0).backward()
        assert not gpu.uploads
        assert not gpu.read_backs
