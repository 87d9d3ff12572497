"""Rewriting a checkpoint never loses one, whatever it holds."""

import threading
from fractions import Fraction

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import AsyncCheckpointIO, TorchCheckpointIO
from torch import nn

from tests.lightning.runs import backbone, excess, module, rows, trainer
from torchmtl.lightning import ExactRefit, TensorDataModule

DATA = TensorDataModule(rows(), rows(), batch_size=24)


def fit(folder, ours, saver, **options):
    run = trainer(folder, callbacks=[saver, ExactRefit()], enable_checkpointing=True, **options)
    run.fit(ours, DATA)
    return run


def first_epoch(folder, **options):
    """The loss falls, so this keeps a backbone that is not the final one."""
    return ModelCheckpoint(folder, "model", monitor="val/loss", mode="max", **options)


def stored(path, ours=None):
    checkpoint, ours = torch.load(path, weights_only=False), ours or module()
    ours.load_state_dict(checkpoint["state_dict"], strict=False)
    return checkpoint, ours


def test_a_pending_write_is_waited_for(tmp_path):
    waited_for = threading.Event()

    class SlowDisk(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, *args, **options):
            assert checkpoint["epoch"] < 2 or waited_for.wait(60)
            super().save_checkpoint(checkpoint, *args, **options)

    class Waiting(AsyncCheckpointIO):
        def teardown(self):
            waited_for.set()
            super().teardown()

    saver = ModelCheckpoint(tmp_path, "model", enable_version_counter=False)
    fit(tmp_path, module(), saver, plugins=[Waiting(SlowDisk())])
    checkpoint, ours = stored(saver.best_model_path)
    assert checkpoint["epoch"] == 2
    assert excess(ours, *rows()) < 3e-4


def test_a_write_that_fails_halfway_leaves_the_old_file_whole(tmp_path):
    class FullDisk(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, **options):
            if "torchmtl_trained_head" not in checkpoint:
                return super().save_checkpoint(checkpoint, path, **options)
            with open(path, "wb") as file:
                file.write(b"half")
            raise OSError("No space left on device")

    ours, saver = module(), first_epoch(tmp_path)
    with pytest.warns(UserWarning, match="left .*model.ckpt as it was.*No space"):
        fit(tmp_path, ours, saver, plugins=[FullDisk()])
    assert stored(saver.best_model_path)[0]["epoch"] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["model.ckpt"]
    assert excess(ours, *rows()) < 3e-4


def test_a_link_to_the_last_checkpoint_stays_a_link(tmp_path):
    fit(tmp_path, module(), ModelCheckpoint(tmp_path, save_last="link"))
    assert (tmp_path / "last.ckpt").is_symlink()
    assert excess(stored(tmp_path / "last.ckpt")[1], *rows()) < 3e-4


class WithExtras(nn.Identity):
    def __init__(self):
        super().__init__()
        self.register_buffer("sparse", torch.eye(2).to_sparse())
        self.register_buffer("unset", torch.tensor(torch.nan))

    def get_extra_state(self):
        return {"share": Fraction(1, 3), "seen": torch.ones(2)}

    def set_extra_state(self, state):
        assert state["share"] == Fraction(1, 3)


def unusual():
    ours = module()
    ours.backbone.append(WithExtras())
    ours.whole = nn.Sequential(ours.backbone, ours.head)
    return ours


def test_objects_extra_state_and_a_second_name_for_the_head(tmp_path):
    ours, saver = unusual(), first_epoch(tmp_path)
    ours.on_save_checkpoint = lambda checkpoint: checkpoint.update(mine=Fraction(2, 3))
    fit(tmp_path, ours, saver)
    checkpoint, best = stored(saver.best_model_path, unusual())
    assert checkpoint["mine"] == Fraction(2, 3)
    assert not torch.equal(best.backbone[0].weight, ours.backbone[0].weight)
    assert max(excess(best, *rows()), excess(ours, *rows())) < 3e-4


def test_frozen_weights_may_be_left_out(tmp_path):
    ours, saver = module(), first_epoch(tmp_path, save_weights_only=True)
    ours.backbone[0].weight.requires_grad_(False)
    ours.on_save_checkpoint = lambda checkpoint: checkpoint["state_dict"].pop("backbone.0.weight")
    fit(tmp_path, ours, saver)
    checkpoint, best = stored(saver.best_model_path)
    assert "backbone.0.weight" not in checkpoint["state_dict"]
    assert torch.equal(best.backbone[0].weight, backbone()[0].weight)
    assert excess(best, *rows()) < 3e-4


def test_renamed_weights_are_reported_and_left(tmp_path):
    def rename(checkpoint):
        checkpoint["state_dict"] = {f"net.{k}": v for k, v in checkpoint["state_dict"].items()}

    ours, saver = module(), first_epoch(tmp_path)
    ours.on_save_checkpoint = rename
    with pytest.warns(UserWarning, match="as it was.*lacks"):
        fit(tmp_path, ours, saver)
    assert all(key.startswith("net.") for key in stored(saver.best_model_path)[0]["state_dict"])


def test_a_file_from_before_the_run_is_read_as_plain_data_only(tmp_path):
    fit(tmp_path, module(), first_epoch(tmp_path, save_last=True))
    torch.save(
        torch.load(tmp_path / "model.ckpt") | {"other": Fraction(1)}, tmp_path / "model.ckpt"
    )
    callbacks = [first_epoch(tmp_path, save_last=True), ExactRefit()]
    run = trainer(tmp_path, callbacks=callbacks, enable_checkpointing=True, max_epochs=4)
    with pytest.warns(UserWarning, match="model.ckpt as it was.*UnpicklingError"):
        run.fit(module(), DATA, ckpt_path=tmp_path / "last.ckpt")
