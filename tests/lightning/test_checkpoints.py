"""Checkpoints, with and without the exact refit."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch.optim.lr_scheduler import StepLR
from torch.utils.data import DataLoader

import torchmtl as mtl
from tests.lightning.runs import backbone, excess, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule

REGULARIZERS = [
    mtl.L21(0.1),
    mtl.Trace(0.1) + mtl.L1(0.01),
    mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.08)),
    mtl.Decomposed(
        ordered=mtl.NonNegative() + mtl.Fused(0.01) + mtl.L21(0.02),
        grouped=mtl.TaskGroups([0.02, 0.05], [[0, 1, 2], [2, 3, 4]]),
        clustered=mtl.ClusteredTasks(0.5, 0.1, 2),
    ),
]


@pytest.mark.sampled
@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=repr)
def test_a_checkpoint_loads_safely_and_resumes_bit_for_bit(tmp_path, regularizer):
    loader = DataLoader([rows(12, seed) for seed in range(3)], batch_size=None)
    make = partial(module, regularizer, scheduler=partial(StepLR, step_size=1, gamma=0.7), warmup=8)
    whole, stopped, resumed, path = make(), make(), make(), tmp_path / "run.ckpt"
    trainer(tmp_path, max_epochs=4).fit(whole, loader)
    run = trainer(tmp_path, max_epochs=2)
    run.fit(stopped, loader)
    run.save_checkpoint(path)

    trainer(tmp_path, max_epochs=4).fit(resumed, loader, ckpt_path=path, weights_only=True)
    assert all(map(torch.equal, resumed.parameters(), whole.parameters()))
    loaded = MultiTaskModule.load_from_checkpoint(path, backbone=backbone(), weights_only=True)
    assert all(map(torch.equal, loaded.parameters(), stopped.parameters()))
    assert loaded.head.regularizer == regularizer
    assert loaded.criterion.loss == stopped.criterion.loss


@pytest.mark.slow
def test_the_best_and_the_last_checkpoint_hold_the_refit_of_their_own_backbone(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/loss", mode="max", save_last=True)
    ours, refit = module(), ExactRefit()
    run = trainer(tmp_path, callbacks=[saver, refit], enable_checkpointing=True)
    run.fit(ours, TensorDataModule(rows(), rows(), batch_size=20))
    assert torch.equal(ours.head.weight, refit.solution.weight)
    best, last = (
        MultiTaskModule.load_from_checkpoint(path, backbone=backbone(), weights_only=True)
        for path in (saver.best_model_path, saver.last_model_path)
    )
    assert not torch.equal(best.backbone[0].weight, ours.backbone[0].weight)
    assert max(excess(each, *rows()) for each in (ours, best, last)) < 3e-4
    assert excess(module(), *rows()) > 0.1


def test_the_refit_refuses_before_training_what_it_could_not_do_after(tmp_path):
    with pytest.raises(ValueError, match="'fsta'"):
        ExactRefit(method="fsta")
    ours = module()
    del ours.criterion
    with pytest.raises(TypeError, match="criterion"):
        trainer(tmp_path, callbacks=[ExactRefit()]).fit(ours, TensorDataModule(rows()))


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        (FSDPStrategy, "FSDPStrategy has flattened"),
        (DeepSpeedStrategy, "DeepSpeedStrategy has flattened"),
        (ModelParallelStrategy, "checkpoints=False"),
    ],
)
def test_a_strategy_whose_head_or_files_cannot_be_written_is_refused_at_setup(kind, advice):
    # The first two cannot be built without a GPU.
    refit, saver = ExactRefit(), ModelCheckpoint()
    run = SimpleNamespace(
        strategy=kind.__new__(kind), callbacks=[refit], checkpoint_callbacks=[saver], global_step=0
    )
    refit.setup(run, module(), "test")
    with pytest.raises(ValueError, match=advice):
        refit.setup(run, module(), "fit")
