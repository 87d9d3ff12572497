"""A run's best and last checkpoints, each given the exact head for its own backbone."""

import copy
import os
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from torch import Tensor, nn

from torchmtl._warnings import warn

# A rewritten checkpoint keeps the head that training had under this key, to resume from.
TRAINED_HEAD = "torchmtl_trained_head"

State = dict[str, Any]


def kept_checkpoints(trainer: Trainer) -> dict[str, str | None]:
    """The best and the last files, each once, with a mark that changes when the file does."""
    paths = []
    for callback in trainer.checkpoint_callbacks:
        for kind in ("best_model_path", "last_model_path"):
            path = getattr(callback, kind, "")
            # After a resume in a new folder, the best path may still point into the old run.
            if path and path.startswith(os.path.join(getattr(callback, "dirpath", ""), "")):
                paths.append(os.path.realpath(path) if os.path.islink(path) else path)
    return {path: _mark(path) for path in paths}


def rewrite_checkpoints(
    trainer: Trainer, refit: Callable[[], object], inherited: Mapping[str, str | None]
) -> None:
    """Only the first rank touches the files, as the others may be on machines without them.

    Args:
        trainer: Its module has the final weights, with their exact head, before and after.
        refit: Solves for the module's head.
        inherited: `kept_checkpoints` from before the run.
    """
    strategy, module = trainer.strategy, trainer.lightning_module
    _finish_writes(trainer)
    kept = kept_checkpoints(trainer)
    for path in strategy.broadcast(list(kept)):
        checkpoint, other = None, None
        if trainer.is_global_zero:
            own = path not in inherited or inherited[path] != kept[path]
            checkpoint = _read(trainer, path, own)
            other = None if checkpoint is None else _differences(checkpoint["state_dict"], module)
        other = strategy.broadcast(other)
        if other is None:
            continue
        solved = _solved_for(other, module, refit, path) if other else _head_state(module)
        if checkpoint is not None and solved is not None:
            saved = checkpoint["state_dict"]
            if "optimizer_states" in checkpoint:
                checkpoint.setdefault(TRAINED_HEAD, {name: saved[name] for name in solved})
            saved.update(solved)
            _write(trainer, checkpoint, path)
    strategy.barrier()


def _head_state(module: Any) -> State:
    """The head's entries in the module's state dict, under every name that it has there."""
    names = module.named_modules(remove_duplicate=False)
    prefixes = tuple(f"{name}." for name, each in names if each is module.head)
    return _on_host({k: v for k, v in module.state_dict().items() if k.startswith(prefixes)})


def _read(trainer: Trainer, path: str, own: bool) -> State | None:
    """What this run wrote may hold any of the user's objects. An earlier file is not trusted."""
    module = trainer.lightning_module
    try:
        checkpoint = trainer.strategy.load_checkpoint(path, weights_only=not own)
        saved, ours = checkpoint["state_dict"].keys(), module.state_dict().keys()
        # A user may leave out frozen weights or add entries, but with both they were renamed.
        if _head_state(module).keys() - saved or (saved - ours and ours - saved):
            raise ValueError(f"its state_dict lacks {sorted(ours - saved)[:3]}")
    except Exception as error:
        _leave(path, error)
        return None
    return checkpoint


def _differences(saved: State, module: nn.Module) -> State:
    """The saved entries outside the head that are not the module's."""
    head, final = _head_state(module), module.state_dict()
    differing = {k for k in final.keys() & saved.keys() if not _same(final[k], saved[k])}
    # The head comes along, since a solve under a limit starts from the features that it has.
    return {k: saved[k] for k in differing} if differing - head.keys() else {}


def _solved_for(
    saved: State, module: nn.Module, refit: Callable[[], object], path: str
) -> State | None:
    """What a refit writes with these entries in the module, which then gets its own back."""
    final = module.state_dict()
    final = _on_host({name: final[name] for name in saved}) | _head_state(module)
    try:
        module.load_state_dict(saved, strict=False)
        refit()
        state = module.state_dict()  # A budget on another layer changes that one too.
        changed = {name: state[name] for name in saved if not _same(state[name], saved[name])}
        return _on_host(changed) | _head_state(module)
    except (RuntimeError, ValueError) as error:
        _leave(path, error)
        return None
    finally:
        module.load_state_dict(final, strict=False)


def _write(trainer: Trainer, checkpoint: State, path: str) -> None:
    """Write beside the file and rename, so that the old or the new one is whole at any moment."""
    files, io = get_filesystem(path), trainer.strategy.checkpoint_io
    folder, name = os.path.split(path)
    scratch = f"{folder}/.refit-{uuid.uuid4().hex}"
    try:
        if not files.isfile(path):  # A plugin keeps it in a store of its own.
            io.save_checkpoint(checkpoint, path)
            return _finish_writes(trainer)
        files.makedirs(scratch, exist_ok=True)
        io.save_checkpoint(checkpoint, f"{scratch}/{name}")
        _finish_writes(trainer)
        move = os.replace if os.path.isfile(path) else files.mv
        for written in files.ls(scratch, detail=False):
            move(written, f"{folder}/{os.path.basename(written)}")
    except OSError as error:
        _leave(path, error)
    finally:
        if files.exists(scratch):
            files.rm(scratch, recursive=True)


def _finish_writes(trainer: Trainer) -> None:
    io: Any = trainer.strategy.checkpoint_io
    while io is not None:
        if isinstance(io, AsyncCheckpointIO):
            io.teardown()  # It waits for its thread, and starts another at the next write.
        io = getattr(io, "checkpoint_io", None)


def _leave(path: str, error: Exception) -> None:
    warn(
        f"ExactRefit left {path} as it was, without the exact head ({type(error).__name__}: "
        f"{error}). The module has its own; trainer.save_checkpoint stores it.",
        UserWarning,
    )


def _mark(path: str) -> str | None:
    try:
        return get_filesystem(path).ukey(path)
    except OSError:
        return None


def _same(first: Any, second: Any) -> bool:
    """False where it cannot be told, which costs a solve and no more."""
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return isinstance(first, int | float | str | None) and first == second
    plain = first.layout == second.layout == torch.strided and first.dtype == second.dtype
    return plain and torch.equal(first.cpu(), second.cpu())


def _on_host(state: State) -> State:
    return {
        name: value.to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)
        for name, value in state.items()
    }
