"""The private parts of Lightning that `torchmtl.lightning._internals` relies on."""

import inspect
import re
from pathlib import Path

from lightning.fabric.utilities import cloud_io
from lightning.pytorch import cli
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, ModelPruning
from lightning.pytorch.core import saving
from lightning.pytorch.strategies.launchers import multiprocessing
from lightning.pytorch.utilities import model_helpers

import torchmtl.lightning
from tests.lightning.runs import module, rows, trainer


def parameters(function):
    return list(inspect.signature(function).parameters)


def test_what_a_running_trainer_holds(tmp_path):
    def look(run, ours):
        assert ours._trainer is run
        assert run._active_loop._is_sequential is True
        assert parameters(ours._on_before_batch_transfer) == ["batch", "dataloader_idx"]
        assert parameters(run.fit_loop.epoch_loop.val_loop.setup_data) == []
        assert run.fit_loop.batch_idx == run.fit_loop.total_batch_idx <= 0
        assert type(average._average_model.module) is type(ours)
        assert (ours.head, "weight") in pruning._parameters_to_prune
        assert pruning._make_pruning_permanent is True
        seen.append(run)

    average, pruning, seen = EMAWeightAveraging(), ModelPruning("l1_unstructured"), []
    callbacks = [average, pruning, LambdaCallback(on_validation_end=look)]
    data = torchmtl.lightning.TensorDataModule(rows(), rows())
    trainer(tmp_path, callbacks=callbacks, max_epochs=1).fit(module(), data)
    assert seen


def test_how_a_checkpoint_is_loaded_and_how_spawned_ranks_answer():
    assert parameters(cloud_io._load) == ["path_or_url", "map_location", "weights_only"]
    assert parameters(saving._default_map_location) == ["storage", "location"]
    assert parameters(saving._load_state) == ["cls", "checkpoint", "strict", "cls_kwargs_new"]
    assert '_cls_kwargs.pop("_instantiator", None)' in inspect.getsource(saving._load_state)
    assert "self._parse_ckpt_path()" in inspect.getsource(cli.LightningCLI.__init__)
    assert "self.config_dump =" in inspect.getsource(cli.LightningCLI._dump_config)
    assert callable(model_helpers._restricted_classmethod)
    launcher = multiprocessing._MultiProcessingLauncher
    assert parameters(launcher.get_extra_results) == ["self", "trainer"]


def test_no_other_module_reads_a_private_attribute_of_another_object():
    for path in Path(torchmtl.lightning.__file__).parent.glob("*.py"):
        found = re.findall(
            r"(?<!self)(?<!torchmtl)(?<!lightning)(?<!torch)(?<!_C)\._(?!asdict|fields|replace)[a-z]\w*",
            path.read_text(),
        )
        assert path.name == "_internals.py" or not found, path
