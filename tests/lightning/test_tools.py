"""The Trainer's tools."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelCheckpoint, ModelPruning
from lightning.pytorch.tuner import Tuner
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, default_collate

import torchmtl as mtl
from tests.lightning.runs import excess, module, rows, trainer
from torchmtl.lightning import ExactRefit, StructureMonitor, TensorDataModule

# No score is better than the first by that much, so every later one halves the rate.
HALVING = partial(ReduceLROnPlateau, patience=0, factor=0.5, threshold=100, threshold_mode="abs")
BATCHES = DataLoader([rows(12, seed) for seed in range(4)], batch_size=None)


def rates(run):
    return [group["lr"] for group in run.optimizers[0].param_groups]


@pytest.mark.parametrize(
    ("options", "interval", "scores"),
    [
        ({}, "epoch", 4),
        ({"check_val_every_n_epoch": 2}, "epoch", 2),
        ({"check_val_every_n_epoch": 3}, "step", 1),
        ({"val_check_interval": 0.5}, "epoch", 4),
        ({"val_check_interval": 0.5}, "step", 8),
        ({"val_check_interval": 3}, "epoch", 4),
        ({"val_check_interval": 7, "check_val_every_n_epoch": None}, "epoch", 2),
        ({"limit_val_batches": 0}, "epoch", 4),
    ],
)
@pytest.mark.sampled
def test_a_plateau_counts_each_score_once(tmp_path, options, interval, scores):
    run = trainer(tmp_path, max_epochs=4, **options)
    run.fit(module(scheduler=HALVING, scheduler_interval=interval), BATCHES, [BATCHES, BATCHES])
    assert rates(run) == [0.02 / 2 ** (scores - 1)]


def test_a_plateau_without_validation_rows_resumes(tmp_path):
    data, saver = TensorDataModule(rows()), ModelCheckpoint(tmp_path)
    first = trainer(tmp_path, max_epochs=2, callbacks=[saver], enable_checkpointing=True)
    first.fit(module(scheduler=HALVING), data)
    run = trainer(tmp_path, max_epochs=4)
    run.fit(module(scheduler=HALVING), data, ckpt_path=saver.best_model_path)
    assert rates(run) == [0.02 / 8]


@pytest.mark.slow
def test_the_rate_that_lr_find_suggests_is_the_one_that_trains(tmp_path):
    ours, data = module(head_lr=0.03, init_bias=True), TensorDataModule(rows(), batch_size=2)
    run = trainer(tmp_path, max_epochs=2, callbacks=[ExactRefit(during_training=True)])
    suggestion = Tuner(run).lr_find(ours, data).suggestion()
    torch.testing.assert_close(ours.state_dict(), module().state_dict(), rtol=0, atol=0)
    run.fit(ours, data)
    assert rates(run) == [suggestion, 0.03]
    assert run.global_step == 48
    assert excess(ours, *rows()) < 3e-4


def test_the_rate_finder_as_a_callback(tmp_path):
    finder = LearningRateFinder(num_training_steps=20)
    run = trainer(tmp_path, max_epochs=6, callbacks=[ExactRefit(), StructureMonitor(), finder])
    run.fit(module(), BATCHES)
    assert rates(run) == [finder.optimal_lr.suggestion()]


@pytest.mark.slow
def test_the_batch_size_can_be_scaled(tmp_path):
    data, ours = TensorDataModule(rows(), batch_size=2), module()
    run = trainer(tmp_path, callbacks=[ExactRefit()])
    assert Tuner(run).scale_batch_size(ours, datamodule=data, max_trials=3) == data.batch_size > 2
    run.fit(ours, data)
    assert excess(ours, *rows()) < 3e-4


def test_pruning_and_the_regularizer_both_hold(tmp_path):
    ours = module(mtl.L21(0.4))
    pruning = ModelPruning("l1_unstructured", amount=0.03, use_lottery_ticket_hypothesis=False)
    run = trainer(tmp_path, max_epochs=15, callbacks=[StructureMonitor(), pruning])
    run.fit(ours, BATCHES)
    assert ours.backbone[0].weight.eq(0).any()
    assert 0 < run.callback_metrics["head/features"] == ours.head.support.sum() < 9


@pytest.mark.parametrize("during_training", [False, True])
@pytest.mark.slow
def test_a_head_that_is_masked_at_a_solve_is_refused_before_training(tmp_path, during_training):
    def run(*layers):
        pruning = ModelPruning(
            "l1_unstructured",
            [(layer, "weight") for layer in layers],
            amount=0.2,
            make_pruning_permanent=during_training,
        )
        return trainer(tmp_path, callbacks=[ExactRefit(during_training=during_training), pruning])

    ours = module()
    refused = run(ours.head)
    with pytest.raises(ValueError, match="parameters_to_prune"):
        refused.fit(ours, BATCHES)
    assert refused.global_step == 0
    run(ours.backbone[0]).fit(ours, BATCHES)
    x, y = default_collate(BATCHES.dataset)
    assert excess(ours, x.flatten(0, 1), {name: own.flatten() for name, own in y.items()}) < 3e-4


@pytest.mark.parametrize(
    "options",
    [
        {"fast_dev_run": True},
        {"overfit_batches": 2},
        {"accumulate_grad_batches": 3},
        {"reload_dataloaders_every_n_epochs": 1},
        {"precision": "bf16-mixed"},
        {"precision": "bf16-true"},
        {"precision": "64-true"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_limit_is_reached_under_the_trainers_flags(tmp_path, options):
    ours = module(mtl.MaxFeatures(3))
    run = trainer(tmp_path, callbacks=[ExactRefit(during_training=True)], **options)
    run.fit(ours, TensorDataModule(rows(), rows(), batch_size=12))
    assert ours.head.support.sum() == 3
