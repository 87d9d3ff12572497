"""Heads, Lightning runs and configs that a release wrote load and resume.

The files in fixtures/ are never rewritten. `python -m tests.release.test_stored_models` adds those
of the present version. The optimizer's own are in tests/optim.
"""

import shutil
import tempfile
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, TASKS, backbone, module, rows, trainer
from tests.versions import OLD
from torchmtl.lightning import MultiTaskModule

FOLDER = Path(__file__).parent / "fixtures"
RELEASES = sorted(path.name for path in FOLDER.glob("*"))
REGULARIZERS = {
    "plain": mtl.L21(0.1) + mtl.Ridge(0.01),
    "parts": mtl.Decomposed(low_rank=mtl.Trace(0.1), own=mtl.L1(0.05)),
}


def head(name):
    return mtl.MultiTaskLinear(5, TASKS, regularizer=REGULARIZERS[name])


def loader(data):
    return DataLoader([data], batch_size=None)


def test_this_version_has_its_fixtures():
    assert mtl.__version__ in RELEASES


@pytest.mark.parametrize("name", REGULARIZERS)
@pytest.mark.parametrize("release", RELEASES)
def test_a_head_loads(release, name):
    saved, ours = torch.load(FOLDER / release / f"head_{name}.pt", weights_only=True), head(name)
    ours.load_state_dict(saved["state"])
    torch.testing.assert_close(ours(saved["x"]), saved["scores"])
    torch.testing.assert_close(ours.penalty(), saved["penalty"])


@pytest.mark.parametrize("name", REGULARIZERS)
@pytest.mark.parametrize("release", RELEASES)
def test_a_lightning_run_loads_and_resumes(release, name, tmp_path):
    path = FOLDER / release / f"run_{name}.ckpt"
    expected = torch.load(path.with_suffix(".pt"), weights_only=True)
    options = {"backbone": backbone(), "optimizer": ADAM, "weights_only": True}
    ours = MultiTaskModule.load_from_checkpoint(path, map_location="cpu", **options)
    assert ours.head.regularizer == REGULARIZERS[name]
    assert ours.criterion.loss == module().criterion.loss

    run = trainer(tmp_path, max_epochs=12)
    run.fit(ours, loader(expected["data"]), ckpt_path=path, weights_only=True)
    torch.testing.assert_close(ours.state_dict(), expected["resumed"], rtol=0, atol=1e-4)


@pytest.mark.skipif(OLD, reason="the checkpoint names arguments that this torch's Adam lacks")
@pytest.mark.parametrize("release", RELEASES)
def test_a_config_and_its_checkpoint_load(release, tmp_path, monkeypatch):
    path = FOLDER / release / "cli.ckpt"
    ours = MultiTaskModule.load_from_checkpoint(path, map_location="cpu", weights_only=True)
    assert ours.head.regularizer == mtl.Decomposed(shared=REGULARIZERS["plain"], own=mtl.L1(0.05))
    monkeypatch.setattr("sys.argv", ["train"])
    resumed = run_cli(FOLDER / release / "cli.yaml", tmp_path, 3, path)
    assert resumed.model.head.regularizer == ours.head.regularizer
    assert resumed.trainer.global_step == 3


def run_cli(config, folder, epochs, checkpoint=None):
    from lightning.pytorch.cli import LightningCLI

    arguments = [f"--config={config}", f"--trainer.default_root_dir={folder}"]
    arguments.append(f"--trainer.max_epochs={epochs}")
    options = {"auto_configure_optimizers": False, "save_config_callback": None, "run": False}
    cli = LightningCLI(MultiTaskModule, args=arguments, **options)
    cli.trainer.fit(cli.model, loader(rows(12)), ckpt_path=checkpoint, weights_only=True)
    return cli


def write(folder, scratch):
    folder.mkdir()
    for name, regularizer in REGULARIZERS.items():
        ours, (x, y) = head(name), rows(12)
        ours.fit(x, y, loss=LOSS)
        with torch.no_grad():
            saved = {"state": ours.state_dict(), "scores": ours(x), "penalty": ours.penalty()}
        torch.save(saved | {"x": x}, folder / f"head_{name}.pt")

        stopped, whole = trainer(scratch, max_epochs=8), module(regularizer)
        stopped.fit(module(regularizer), loader((x, y)))
        stopped.save_checkpoint(folder / f"run_{name}.ckpt")
        trainer(scratch, max_epochs=12).fit(whole, loader((x, y)))
        torch.save({"data": (x, y), "resumed": whole.state_dict()}, folder / f"run_{name}.pt")
    config = shutil.copy(FOLDER.with_name("cli.yaml"), folder)
    run_cli(config, scratch, 2).trainer.save_checkpoint(folder / "cli.ckpt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(FOLDER / mtl.__version__, scratch)
