import copy
from functools import partial

import pytest
import torch
from lightning.pytorch import LightningModule
from sklearn.metrics import accuracy_score, mean_absolute_error, roc_auc_score
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau
from torch.utils.data import DataLoader
from torchmetrics import MeanAbsoluteError

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, StructureMonitor, TensorDataModule


class UsersOwn(LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch, batch_idx):
        return mtl.MultiTaskLoss(LOSS)(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        return mtl.ProximalOptimizer(ADAM(self.parameters()), self)


@pytest.mark.parametrize("ready", [False, True], ids=["the user's module", "the ready module"])
@pytest.mark.parametrize(("accumulate", "clip"), [(1, None), (2, 0.5)])
def test_lightning_matches_the_plain_loop(tmp_path, ready, accumulate, clip):
    batches, ours = [rows(12, seed) for seed in range(4)], module()
    model = copy.deepcopy(nn.Sequential(ours.backbone, ours.head))
    ours = ours if ready else UsersOwn(copy.deepcopy(model))
    run = trainer(tmp_path, accumulate_grad_batches=accumulate, gradient_clip_val=clip)
    run.fit(ours, DataLoader(batches, batch_size=None))

    inside = clip if ready else None  # The ready module leaves the clipping to the optimizer.
    optimizer = mtl.ProximalOptimizer(ADAM(model.parameters()), model, max_grad_norm=inside)
    for step, (x, y) in enumerate(3 * batches, 1):
        (mtl.MultiTaskLoss(LOSS)(model(x), y) / accumulate).backward()
        if step % accumulate == 0:
            if clip and not ready:
                nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    assert all(map(torch.equal, ours.parameters(), model.parameters()))


def test_metrics_cover_each_task_and_skip_missing_labels(tmp_path):
    ours, (x, y) = module(), rows(50, 1)
    (logged,) = trainer(tmp_path).test(ours, TensorDataModule(rows(), test=(x, y), batch_size=7))
    with torch.no_grad():
        z = ours(x)
    known, cost = ~y["is big"].isnan(), y["cost in $"]
    expected = {
        "test/loss": float(mtl.MultiTaskLoss(LOSS)(z, y)),
        "test/accuracy/kind": accuracy_score(y["kind"], z["kind"].argmax(1)),
        "test/auroc/is big": roc_auc_score(y["is big"][known], z["is big"][known]),
        "test/nmse/cost in $": float(
            (z["cost in $"][:, 0] - cost).square().mean() / cost.var(False)
        ),
    }
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_own_metrics_with_per_row_tasks(tmp_path):
    x, y, task = torch.randn(30, 4), torch.randn(30), torch.arange(30) % 2
    ours = MultiTaskModule(None, mtl.MultiTaskLinear(4, 3), metrics={"mae": MeanAbsoluteError()})
    (logged,) = trainer(tmp_path).validate(ours, TensorDataModule((x, y, task), (x, y, task)))
    z = ours(x, task).detach()
    each = [mean_absolute_error(y[task == t], z[task == t]) for t in range(2)]
    assert [logged["val/mae/0"], logged["val/mae/1"]] == pytest.approx(each)
    assert logged["val/mae"] == pytest.approx(sum(each) / 2)
    assert "val/mae/2" not in logged


@pytest.mark.parametrize(
    ("scheduler", "interval", "rate"),
    [
        (partial(CosineAnnealingLR, T_max=6), "epoch", 0.01),
        (partial(CosineAnnealingLR, T_max=6), "step", 0.0),
        (partial(ReduceLROnPlateau, mode="max", patience=0, factor=0.5), "epoch", 0.005),
    ],
)
def test_the_scheduler_steps(tmp_path, scheduler, interval, rate):
    run = trainer(tmp_path)
    ours = module(scheduler=scheduler, scheduler_interval=interval)
    run.fit(ours, TensorDataModule(rows(), rows(), batch_size=24))
    assert run.optimizers[0].optimizer.param_groups[0]["lr"] == pytest.approx(rate)


def test_mixed_precision_trains_to_exact_zeros(tmp_path):
    ours = module(mtl.L21(0.4))
    trainer(tmp_path, precision="bf16-mixed", max_epochs=15).fit(
        ours, TensorDataModule(rows(), rows(), batch_size=12)
    )
    assert 0 < ours.head.support.sum() < 12


def test_the_monitor_logs_the_penalty_the_features_and_the_rank(tmp_path):
    regularizer = mtl.Decomposed(low_rank=mtl.Trace(0.5), sparse=mtl.L21(0.3))
    ours, run = (
        module(regularizer),
        trainer(tmp_path, callbacks=[StructureMonitor()], max_epochs=15),
    )
    run.fit(ours, TensorDataModule(rows(), batch_size=12))
    logged, parts = run.callback_metrics, dict(ours.head.parts)
    assert logged["head/penalty"] == pytest.approx(regularizer(parts).item())
    assert logged["head/sparse/features"] == parts["sparse"].any(0).sum() < 12
    values = torch.linalg.svdvals(parts["low_rank"].detach())
    assert logged["head/low_rank/rank"] == (values > 1e-5).sum() < 5


def test_the_data_module_shuffles_whole_rows_for_training_only():
    x = torch.arange(20.0)[:, None]
    data = TensorDataModule((x, {"a": 2 * x}), (x, {"a": 2 * x}), batch_size=20)
    (train,), (val,) = data.train_dataloader(), data.val_dataloader()
    assert torch.equal(val["x"], x)
    assert not torch.equal(train["x"], x)
    assert torch.equal(train["y"]["a"], 2 * train["x"])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="numbers of rows"):
        TensorDataModule((torch.zeros(3, 2), torch.zeros(4)))
    with pytest.raises(TypeError, match="partial"):
        module(optimizer=torch.optim.Adam(nn.Linear(1, 1).parameters()))
    with pytest.raises(ValueError, match="'size'"):
        module(metrics={"size": {"mae": MeanAbsoluteError()}})
    with pytest.raises(ValueError, match="max_rows is True"):
        ExactRefit(max_rows=True)
