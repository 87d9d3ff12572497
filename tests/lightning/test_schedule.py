"""The schedule's budgets, held-out rows and count of batches, and steps that come after a solve."""

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, TASKS, backbone, load, module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, StructureMonitor, TensorDataModule

BATCHES = [rows(12, seed) for seed in range(4)]
LOADER, (X, Y) = DataLoader(BATCHES, batch_size=None), rows()


def fitted(folder, ours, *callbacks, data=(LOADER,), ckpt_path=None, **options):
    saver = ModelCheckpoint(folder)
    run = trainer(folder, callbacks=[*callbacks, saver], enable_checkpointing=True, **options)
    run.fit(ours, *data, ckpt_path=ckpt_path, weights_only=True)
    return saver.best_model_path


def served(path, **options):
    loaded = load(path)
    return mtl.narrow(nn.Sequential(loaded.backbone, loaded.head), **options)


def test_accumulated_batches_give_the_solves_of_one_large_batch(tmp_path):
    def weight(size, accumulate):
        head = mtl.MultiTaskLinear(5, 3, regularizer=mtl.MaxFeatures(3))
        nn.init.constant_(head.weight, 0.1), nn.init.zeros_(head.bias)
        ours = MultiTaskModule(None, head, "logistic", optimizer=ADAM)
        batches = zip(X.split(size), (X[:, :3] > 0).float().split(size), strict=True)
        data = (DataLoader(list(batches), batch_size=None),)
        refit = ExactRefit(during_training=True, tol=1e-8)
        fitted(tmp_path, ours, refit, data=data, accumulate_grad_batches=accumulate, max_epochs=6)
        return head.weight.detach()

    # The classes are separable, so the size of the weight shows the ridge.
    torch.testing.assert_close(weight(6, 4), weight(24, 1), rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("regularizer", "features", "rank", "per_output"),
    [
        (mtl.MaxFeatures(4, per_output=2, keep=[7]), 5, 5, 3),
        (mtl.MaxFeatures(None, per_output=1), 5, 5, 1),
        (mtl.MaxFeatures(6) + mtl.MaxRank(2), 6, 2, 6),
        (mtl.L21(0.1) + mtl.MaxRank(2), 11, 2, 11),
    ],
    ids=str,
)
@pytest.mark.sampled
def test_every_budget_holds_in_the_checkpoint_and_is_served(
    tmp_path, regularizer, features, rank, per_output
):
    ours = module(regularizer)
    path = fitted(tmp_path, ours, ExactRefit(during_training=True), StructureMonitor())
    head, small = load(path).head, served(path)
    assert head.regularizer == regularizer
    assert 0 < small[0][0].out_features == head.support.sum() <= features
    assert head.rank <= rank
    assert head.weight.count_nonzero(1).max() <= per_output
    if rank == 2:
        assert small[1].linear[0].out_features == head.rank
    torch.testing.assert_close(small(X), ours(X))


def test_the_validation_rows_give_the_curve(tmp_path):
    class Marking(TensorDataModule):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch if self.trainer.training else batch | {"x": -batch["x"]}

    ours, (x, y) = module(mtl.MaxFeatures(3)), rows(30, 9)
    refit, data = ExactRefit(during_training=True, validation=True), Marking(rows(), (-x, y))
    options = {"check_val_every_n_epoch": 50, "num_sanity_val_steps": 0, "max_epochs": 6}
    fitted(tmp_path, ours, refit, data=(data,), **options)
    assert (max(refit.curve), min(refit.curve)) == (12, 3)
    assert refit.curve[3] <= ours.criterion(ours(x), y).item() + 1e-4 < 1.5 * refit.curve[3]
    with pytest.raises(ValueError, match="needs validation loaders"):
        fitted(tmp_path, ours, refit, data=(TensorDataModule(rows()),))
    with pytest.raises(ValueError, match="during_training=True"):
        ExactRefit(validation=True)


@pytest.mark.parametrize("ending", ["whole", "averaged", "stopped"])
@pytest.mark.sampled
def test_a_budget_on_the_inputs_holds_in_all_that_is_kept(tmp_path, ending):
    ours, layers = module(mtl.MaxFeatures(6)), {"backbone.0": mtl.MaxFeatures(4)}
    refit = ExactRefit(during_training=True, layers=layers)
    stop = LambdaCallback(on_train_epoch_end=lambda run, _: setattr(run, "should_stop", True))
    others = {"whole": [], "averaged": [EMAWeightAveraging(decay=0.8)], "stopped": [stop]}[ending]
    path = fitted(tmp_path, ours, refit, *others, max_epochs=8)
    kept = refit.selected_inputs["backbone.0"]
    assert kept == (0, 1, 2, 4)  # No label depends on input 3.
    small = served(path, inputs=kept)
    assert small[0][0].weight.shape == (6, 4)
    if ending != "stopped":
        torch.testing.assert_close(small(X[:, kept]), ours(X))


@pytest.mark.parametrize("regularizer", [mtl.MaxFeatures(3), mtl.MaxRank(2), mtl.L21(0.1)], ids=str)
@pytest.mark.parametrize("then", ["resumed", "resumed without the refit", "loaded", "fitted again"])
@pytest.mark.sampled
def test_no_step_after_the_last_solve_wrecks_the_head(tmp_path, regularizer, then):
    def note(_, own, *rest):
        losses.append(sum(own.criterion(own(x), y).item() for x, y in BATCHES))

    ours, losses = module(regularizer), []
    path = fitted(tmp_path, ours, ExactRefit(during_training=True), max_epochs=6)
    note(None, ours)
    ours = {"loaded": load(path).train(), "fitted again": ours}.get(then) or module(regularizer)
    callbacks = [ExactRefit(during_training=True)] * (then == "resumed")
    options = {"ckpt_path": path, "max_epochs": 8} if "resumed" in then else {"max_epochs": 2}
    fitted(tmp_path, ours, LambdaCallback(on_train_batch_end=note), *callbacks, **options)
    assert len(losses) == 9
    assert max(losses) < 1.25 * losses[0]


@pytest.mark.parametrize("during_training", [False, True])
@pytest.mark.sampled
def test_learned_sharing_leaves_its_prior_in_the_checkpoint(tmp_path, during_training):
    ours, refit = module(mtl.LearnedSharing()), ExactRefit(during_training=during_training)
    path = fitted(tmp_path, ours, refit, StructureMonitor())
    loaded = load(path)
    assert refit.solution.sharing is not None
    assert isinstance(loaded.head.regularizer, mtl.LearnedSharing)
    assert loaded.head.penalty().item() == pytest.approx(ours.head.penalty().item())
    assert loaded.head.penalty() > 0
    torch.testing.assert_close(served(path)(X), ours(X))
    resumed = module(mtl.LearnedSharing())
    fitted(tmp_path, resumed, refit, ckpt_path=path, max_epochs=4)
    assert torch.equal(resumed.head.weight, refit.solution.weight)


def test_a_ridge_keeps_its_centre_in_a_checkpoint(tmp_path):
    center = torch.randn(5, 12)
    head = mtl.MultiTaskLinear(12, TASKS, regularizer=mtl.Ridge(1e3 + torch.arange(12.0), center))
    loaded = load(fitted(tmp_path, MultiTaskModule(backbone(), head, LOSS), ExactRefit()))
    assert loaded.head.regularizer == head.regularizer
    torch.testing.assert_close(loaded.head.weight.detach(), center, rtol=0, atol=5e-3)
