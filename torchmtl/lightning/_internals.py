"""Everything that relies on private parts of Lightning. A test names each of them."""

import os
from collections.abc import Callable
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import _load
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelPruning, WeightAveraging
from lightning.pytorch.core import saving
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from torch import Tensor, nn

from torchmtl._warnings import warn

# LightningCLI marks the arguments that it has saved with this key.
FROM_CLI = "_instantiator"
# A class method that refuses to be called on an instance.
class_only: Any = _restricted_classmethod


def trainer_of(module: LightningModule) -> Any:
    return module._trainer


def evaluates_in_turn(trainer: Any) -> bool:
    """Whether a batch of the running evaluation is one loader's, and not that of all combined."""
    return trainer._active_loop._is_sequential


def validation_loaders(trainer: Any) -> Any:
    """The Trainer asks for them only in the first epoch that validates."""
    if trainer.val_dataloaders is None:
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
    return trainer.val_dataloaders


def prepared(trainer: Any, batch: Any, dataloader_idx: int = 0) -> Any:
    """The batch as a step gets it: in its precision, through the user's hooks, on the device."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)


def averaged_module(trainer: Any) -> Any:
    """The copy that `WeightAveraging` validates, saves and keeps in place of the module."""
    averages = (c._average_model for c in trainer.callbacks if isinstance(c, WeightAveraging))
    return next((average.module for average in averages if average is not None), None)


def pruned_layers(trainer: Any) -> dict[nn.Module, bool]:
    """Each layer under `ModelPruning`, and whether its mask is removed when training ends."""
    pruners: Any = (c for c in trainer.callbacks if isinstance(c, ModelPruning))
    return {
        layer: c._make_pruning_permanent for c in pruners for layer, _ in c._parameters_to_prune
    }


def returns_results(trainer: Any) -> bool:
    """Whether this rank was spawned or forked, and pickles its results for the parent."""
    return hasattr(trainer.strategy.launcher, "get_extra_results")


def add_to_results(trainer: Any, key: str, value: object) -> None:
    collect = trainer.strategy.launcher.get_extra_results
    trainer.strategy.launcher.get_extra_results = lambda run: {**collect(run), key: value}


def load_without_instantiator(
    build: Callable[[str, Any], Any],
    given: dict[str, Any],
    cls: Any,
    checkpoint_path: Any,
    map_location: Any = None,
    hparams_file: Any = None,
    strict: bool | None = None,
) -> Any:
    """`load_from_checkpoint`, in which `build` makes each argument that LightningCLI saved."""
    checkpoint = _load(checkpoint_path, map_location or saving._default_map_location, True)
    saved = dict(checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {}))
    if hparams_file is not None:
        is_csv = str(hparams_file).lower().endswith(".csv")
        read = saving.load_hparams_from_tags_csv if is_csv else saving.load_hparams_from_yaml
        saved = read(hparams_file)
    saved.pop("_class_path", None)
    if saved.pop(FROM_CLI, None) is not None:
        given = {name: build(name, value) for name, value in (saved | given).items()}
    checkpoint[cls.CHECKPOINT_HYPER_PARAMS_KEY] = saved | given
    # Lightning also looks for an instantiator under former keys, and this overrides any.
    loaded = saving._load_state(cls, checkpoint, strict, **given | {FROM_CLI: None})
    tensors = [v for v in checkpoint.get("state_dict", {}).values() if isinstance(v, Tensor)]
    return loaded.to(tensors[0].device) if tensors and isinstance(loaded, nn.Module) else loaded


class ConfigBeforeCheckpoint:
    """For a LightningCLI, which otherwise builds the model that the file in `ckpt_path` names."""

    def _parse_ckpt_path(self: Any) -> None:
        options = self.config.get(self.config.get("subcommand") or "") or {}
        if options.get("weights_only") is not True or not options.get("ckpt_path"):
            return super()._parse_ckpt_path()  # type: ignore[misc]
        if os.path.isfile(path := options["ckpt_path"]):
            saved = torch.load(path, "meta", weights_only=True).get("hyper_parameters", {})
            self._dump_config()
            ours = self.config_dump["model"]
            if other := [name for name in saved if ours.get(name, saved[name]) != saved[name]]:
                warn(f"With weights_only, {other} are the config's, and not {path}'s.", UserWarning)
        return None
