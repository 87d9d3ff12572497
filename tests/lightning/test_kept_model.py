"""The model that is kept is the certified one, and the one that the monitor describes."""

import warnings

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LambdaCallback,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, IterableDataset

import torchmtl as mtl
from tests.lightning.runs import ADAM, backbone, excess, load, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, StructureMonitor, TensorDataModule

DATA = TensorDataModule(rows(), rows(), batch_size=12)
BATCHES = DataLoader([rows(12, seed) for seed in range(4)], batch_size=None)
CHANGERS = {
    "ema": lambda: EMAWeightAveraging(decay=0.8),
    "swa": lambda: StochasticWeightAveraging(0.01, swa_epoch_start=1, annealing_epochs=1),
    "pruning": lambda: ModelPruning("l1_unstructured", amount=0.1),
}


class At(Callback):
    """Calls a function with the trainer after a number of steps."""

    def __init__(self, step, function):
        self.step, self.function = step, function

    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.global_step == self.step:
            self.function(trainer)


@pytest.mark.parametrize("order", [1, -1], ids=["ours first", "ours last"])
@pytest.mark.parametrize("name", CHANGERS)
@pytest.mark.sampled
def test_beside_a_callback_that_changes_the_weights(tmp_path, name, order):
    ours, refit, saver = module(), ExactRefit(), ModelCheckpoint(tmp_path)
    callbacks = [StructureMonitor(), refit, CHANGERS[name]()][::order]
    run = trainer(
        tmp_path,
        callbacks=[saver, *callbacks],
        enable_checkpointing=True,
        logger=CSVLogger(tmp_path),
    )
    run.fit(ours, DATA)
    assert torch.equal(ours.head.weight, refit.solution.weight)
    assert run.callback_metrics["head/features"] == ours.head.support.sum()
    assert run.callback_metrics["head/penalty"] == pytest.approx(ours.head.penalty().item())
    assert run.logger.experiment.metrics == []  # All of it is in the file.
    run.save_checkpoint(tmp_path / "after.ckpt")
    for kept in ours, load(saver.best_model_path), load(tmp_path / "after.ckpt"):
        assert excess(kept, *rows()) < 3e-4


@pytest.mark.sampled
@pytest.mark.filterwarnings("error:The weights were changed")
@pytest.mark.parametrize("others", [[], ["ema"], ["swa"], ["pruning"]], ids=str)
def test_a_callback_listed_after_ours_finds_their_results(tmp_path, others):
    ours, refit, seen = module(), ExactRefit(), []
    reader = LambdaCallback(
        on_train_epoch_end=lambda run, _: seen.append(run.callback_metrics["head/features"]),
        on_train_end=lambda *_: seen.extend([refit.solution.weight, ours.head.weight.clone()]),
    )
    callbacks = [StructureMonitor(), refit, reader, *(CHANGERS[name]() for name in others)]
    trainer(tmp_path, callbacks=callbacks).fit(ours, DATA)
    assert len(seen) == 5
    assert all(torch.equal(weight, ours.head.weight) for weight in seen[3:])


@pytest.mark.parametrize("kind", [ExactRefit, StructureMonitor])
def test_a_users_callback_that_changes_the_weights_after_ours_is_reported(tmp_path, kind):
    changer = LambdaCallback(on_train_end=lambda _, ours: ours.backbone[0].weight.data.mul_(0.9))
    with pytest.warns(UserWarning, match=f"List {kind.__name__} after"):
        trainer(tmp_path, callbacks=[kind(), changer], max_epochs=1).fit(module(), DATA)


def test_each_epoch_the_monitor_describes_the_average_that_is_saved(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="head/penalty", save_top_k=-1)
    callbacks = [StructureMonitor(), EMAWeightAveraging(decay=0.9), saver]
    trainer(tmp_path, callbacks=callbacks, enable_checkpointing=True).fit(module(), DATA)
    assert len(saver.best_k_models) == 3
    for path, logged in saver.best_k_models.items():
        assert logged.item() == pytest.approx(load(path).head.penalty().item())


@pytest.mark.slow
@pytest.mark.parametrize("average", [False, True])
def test_a_rewritten_checkpoint_resumes_as_if_the_run_had_gone_on(tmp_path, average):
    def fit(epochs, folder, **resume):
        ours, saver = module(), ModelCheckpoint(tmp_path / folder)
        callbacks = [saver, ExactRefit(), *[CHANGERS["ema"]()] * average]
        run = trainer(tmp_path, callbacks=callbacks, enable_checkpointing=True, max_epochs=epochs)
        run.fit(ours, BATCHES, **resume)
        return ours.state_dict(), saver.best_model_path

    resumed, _ = fit(4, "parts", ckpt_path=fit(2, "parts")[1], weights_only=True)
    torch.testing.assert_close(resumed, fit(4, "whole")[0], rtol=0, atol=0)


def scheduled(folder, regularizer, *callbacks, **resume):
    ours, saver = module(regularizer), ModelCheckpoint(folder)
    callbacks = [saver, ExactRefit(during_training=True), *callbacks]
    run = trainer(folder, callbacks=callbacks, enable_checkpointing=True, max_epochs=8)
    run.fit(ours, BATCHES, **resume)
    return ours, saver.best_model_path


@pytest.mark.slow
def test_refits_during_training_equal_the_plain_loop(tmp_path):
    ours, _ = scheduled(tmp_path, mtl.MaxFeatures(3))
    plain = module(mtl.MaxFeatures(3))
    model = torch.nn.Sequential(plain.backbone, plain.head)
    optimizer = mtl.ProximalOptimizer(ADAM(model.parameters()), model)
    schedule = mtl.RefitSchedule(model, BATCHES, loss=plain.criterion, steps=32)
    schedule.start()
    for x, y in 8 * list(BATCHES):
        optimizer.zero_grad()
        plain.criterion(model(x), y).backward()
        optimizer.step()
        schedule.step()
    assert ours.head.support.sum() == 3
    torch.testing.assert_close(ours.state_dict(), plain.state_dict(), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "regularizer", [mtl.MaxFeatures(3), mtl.MaxRank(2), mtl.L21(0.1)], ids=repr
)
@pytest.mark.slow
def test_a_run_that_stops_early_keeps_the_limit_and_resumes_exactly(tmp_path, regularizer):
    stop = At(8, lambda run: setattr(run.fit_loop, "max_epochs", 3))
    stopped, path = scheduled(tmp_path / "parts", regularizer, stop)
    assert load(path).head.penalty().isfinite()
    assert stopped.head.penalty().isfinite()
    resumed, _ = scheduled(tmp_path / "parts", regularizer, ckpt_path=path, weights_only=True)
    whole, _ = scheduled(tmp_path / "whole", regularizer)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_scores_from_before_the_limit_holds_choose_nothing(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/loss")
    callbacks = [saver, EarlyStopping("val/loss", patience=1), ExactRefit(during_training=True)]
    run = trainer(tmp_path, callbacks=callbacks, enable_checkpointing=True, max_epochs=10)
    run.fit(module(mtl.MaxFeatures(1)), DATA)
    trained = torch.load(saver.best_model_path)["torchmtl_trained_head"]["head.weight"]
    assert trained.any(0).sum() == 1


def test_refits_during_training_need_the_length_of_the_run(tmp_path):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(BATCHES)

    run = trainer(tmp_path, callbacks=[ExactRefit(during_training=True)])
    with pytest.raises(ValueError, match="max_steps"):
        run.fit(module(), DataLoader(Stream(), batch_size=None))
    assert run.global_step == 0


def test_a_refit_that_keeps_no_feature_says_so(tmp_path):
    with pytest.warns(UserWarning, match="no feature"):
        trainer(tmp_path, callbacks=[ExactRefit()]).fit(module(mtl.L21(50.0)), DATA)


class WithoutProx(MultiTaskModule):
    def configure_optimizers(self):
        return ADAM(self.parameters())


def test_a_regularizer_that_no_optimizer_applies_is_reported(tmp_path):
    def fit(kind, *callbacks):
        ours = module()
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            ours = kind(backbone(), ours.head, ours.criterion.loss)
            trainer(tmp_path, callbacks=list(callbacks)).fit(ours, DATA)
        return sum("ProximalOptimizer" in str(each.message) for each in seen)

    assert fit(WithoutProx) == fit(WithoutProx, StructureMonitor()) == 1
    assert fit(MultiTaskModule, StructureMonitor()) == 0
