"""A callback that solves for the head exactly once training ends."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchmtl.data import Ranks
from torchmtl.lightning._batch import Batch, as_rows, join_batches, read_batch
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss
from torchmtl.solvers import Solution, check_limits, resolve_method

NEEDS = {"backbone": nn.Module, "head": MultiTaskLinear, "criterion": MultiTaskLoss}


class ExactRefit(Callback):
    """When training ends, solve for the head on the frozen backbone's features of the training set.

    The best and the last checkpoint of each `ModelCheckpoint` get the refit too, each for its own
    backbone. Under DDP the ranks solve one problem together, each with its own rows.

    The module is a `MultiTaskModule`, or any with the same `backbone`, `head` and `criterion`
    attributes and the same batches. The features of all training rows are held on its device.

    Args:
        method: The name of the method, as in `solve`.
        tol: As in `solve`.
        max_iter: As in `solve`.

    Attributes:
        solution: The refit of the final weights; None until training ends.

    Examples:
        >>> from torchmtl.lightning import ExactRefit
        >>> callbacks = [ExactRefit(tol=1e-5)]  # for Trainer(callbacks=callbacks)
    """

    def __init__(
        self, *, method: str = "auto", tol: float | None = None, max_iter: int | None = None
    ) -> None:
        resolve_method(method)  # A bad option must show before the training, not after it.
        check_limits(tol, max_iter)
        self._options = {"method": method, "tol": tol, "max_iter": max_iter}
        self.solution: Solution | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name, kind in NEEDS.items():
            if not isinstance(getattr(pl_module, name, None), kind):
                raise TypeError(
                    f"ExactRefit needs a {kind.__name__} in the attribute {name!r} of "
                    f"{type(pl_module).__name__}. Name it so, or call head.fit yourself."
                )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        solution = self.solution = self._refit(trainer, pl_module)
        values = {
            "refit/objective": solution.objective,
            "refit/features": int(solution.support.sum()),
        }
        if solution.gap is not None:
            values["refit/gap"] = solution.gap
        for logger in trainer.loggers:
            logger.log_metrics(values, step=trainer.global_step)
        for path in _kept_checkpoints(trainer):
            self._refit_checkpoint(trainer, pl_module, path)

    def _refit(self, trainer: Trainer, module: Any) -> Solution:
        group = dist.group.WORLD if trainer.world_size > 1 else None
        with Ranks(group).together(), torch.no_grad(), _evaluating(module):
            batches = [
                _with_features(trainer, module, batch)
                for batch in _each_row_once(trainer.train_dataloader)
            ]
            features, y, task, sample_weight = join_batches(batches)
        del batches
        return module.head.fit(
            features,
            y,
            task=task,
            loss=module.criterion.loss,
            reduction=module.criterion.reduction,
            sample_weight=sample_weight,
            process_group=group,
            **self._options,
        )

    def _refit_checkpoint(self, trainer: Trainer, module: Any, path: str) -> None:
        checkpoint = trainer.strategy.load_checkpoint(path)
        saved = checkpoint["state_dict"]
        final = {name: value.to("cpu", copy=True) for name, value in module.state_dict().items()}
        outside = [name for name in final.keys() & saved.keys() if not name.startswith("head.")]
        same = all(torch.equal(final[name], saved[name].cpu()) for name in outside)
        try:
            if not trainer.strategy.broadcast(same):
                module.load_state_dict(saved, strict=module.strict_loading)
                self._refit(trainer, module)
            saved.update(module.head.state_dict(prefix="head."))
            trainer.strategy.barrier()  # Every rank has read the file.
            trainer.strategy.save_checkpoint(checkpoint, path)
            trainer.strategy.barrier()
        finally:
            module.load_state_dict(final)


def _kept_checkpoints(trainer: Trainer) -> list[str]:
    """The best and the last files of this run, each once although one may link to the other."""
    paths: dict[str, None] = {}
    for callback in trainer.checkpoint_callbacks:
        for kind in ("best_model_path", "last_model_path"):
            path = getattr(callback, kind, "")
            # After a resume in a new folder, the best path may still point into the old run.
            if path and path.startswith(os.path.join(getattr(callback, "dirpath", ""), "")):
                paths[os.path.realpath(path) if os.path.islink(path) else path] = None
    return list(paths)


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = [(child, child.training) for child in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for child, training in modes:
            child.training = training


def _each_row_once(loader: Any) -> Iterable[Any]:
    """The loader without `drop_last`, and without the repeats that make the ranks' shares even."""
    if (
        not isinstance(loader, DataLoader)
        or loader.batch_size is None
        or isinstance(loader.dataset, IterableDataset)
    ):
        return loader
    sampler: Any = loader.sampler
    rows = list(sampler)
    if isinstance(sampler, DistributedSampler):
        whole: Any = sampler.dataset
        rows = rows[: len(range(sampler.rank, len(whole), sampler.num_replicas))]
    return DataLoader(
        loader.dataset,
        loader.batch_size,
        sampler=rows,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
    )


def _with_features(trainer: Trainer, module: Any, batch: Any) -> Batch:
    """The batch as a training step gets it, with features for inputs and one batch dimension."""
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
    batch = read_batch(trainer.strategy.batch_to_device(batch))
    with trainer.precision_plugin.forward_context():
        features = module.backbone(batch.x)
    return as_rows(batch._replace(x=features), tuple(features.shape[:-1]))
