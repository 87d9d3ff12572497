"""The ready LightningModule."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torchmetrics import Metric

from torchmtl._warnings import warn
from torchmtl.lightning._arguments import check_rates, make_backbone, make_criterion, make_optimizer
from torchmtl.lightning._base_rates import start_bias
from torchmtl.lightning._evaluation import Evaluation
from torchmtl.lightning._internals import FROM_CLI, trainer_of
from torchmtl.lightning._loaders import Part, ranks_of, read_part, split_batch
from torchmtl.lightning._plateau import follow_scores
from torchmtl.lightning._rows import as_batch, for_rows, join_rows, rows_by_task
from torchmtl.lightning._safe_loading import LoadsSafely
from torchmtl.lightning._scores import by_task, check_metrics, loss_and_terms, score_tasks
from torchmtl.lightning._stored import restore_head, restore_loss, store
from torchmtl.losses import Loss
from torchmtl.nn import MultiTaskLinear, Pooling
from torchmtl.optim import ProximalOptimizer, is_applied
from torchmtl.training import Batch, call, read_batch


class MultiTaskModule(LoadsSafely, LightningModule):
    """Train `head(backbone(x))` on `MultiTaskLoss` plus the head's regularizer.

    A batch is `(x, y)`, `(x, y, task)`, or a dict with the keys `"x"`, `"y"` and optionally
    `"task"` and `"sample_weight"`. In place of `"x"` and `"y"` it may have the backbone's keyword
    inputs and `"labels"`. Several loaders may be given, also one for each task.

    It logs `train/loss` and, over all rows of an epoch, `val/loss`, `val/<metric>/<task>` and the
    mean over the tasks `val/<metric>`; the same under `test/`. Each loss comes with its terms, as
    `val/loss/<task>`.

    A checkpoint holds plain data only. `load_from_checkpoint(path, backbone=...)` rebuilds the head
    and the loss; the optimizer, the scheduler and the metrics are those that it is given. A run of
    LightningCLI needs the path alone. With `weights_only=True` nothing is imported, and only
    torch's and this package's classes are built; a call without it trusts the file.

    Args:
        backbone: Maps `x` to the head's features, or to a dict of them by task: a module, a list
            of layers, or None for none.
        head: The head, with its regularizer.
        loss: As in `MultiTaskLoss`.
        reduction: As in `MultiTaskLoss`.
        optimizer: Makes the inner optimizer from the parameters.
        scheduler: Makes a scheduler from the optimizer. `ReduceLROnPlateau` follows `val/loss`.
        scheduler_interval: Whether the scheduler steps after each epoch or each optimizer step.
        metrics: Single-task torchmetrics by name, for all tasks; or a dict of task → such a dict.
            Each sees one task's labelled rows, as probabilities and class ids for a classification
            loss, and their weights if its `update` takes `sample_weight`.
            By default a task has `auroc`, `accuracy` or `nmse`, as suits its loss.
        rule: As in `ProximalOptimizer`.
        horizon: As in `ProximalOptimizer`.
        every: As in `ProximalOptimizer`.
        warmup: As in `ProximalOptimizer`.
        pooling: Wraps the backbone in `Pooled`, and puts it in training mode. For a model of the
            transformers library the default is `"mean"`.
        lr: The learning rate, in place of the optimizer's own. `Tuner.lr_find` sets it.
        head_lr: The head's own learning rate.
        head_weight_decay: The head's own weight decay; 0 leaves it to its regularizer alone.
        init_bias: Whether a new run starts the head's bias at the base rates of its labels.
        task_weight: As in `MultiTaskLoss`.
        ignore_index: As in `MultiTaskLoss`.
        balance: As in `MultiTaskLoss`. The weights learn at the head's rate, without weight decay,
            and are logged as `train/weight/<task>`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> from torchmtl.lightning import MultiTaskModule
        >>> head = mtl.MultiTaskLinear(16, 3, regularizer=mtl.L21(0.1))
        >>> module = MultiTaskModule([torch.nn.Linear(4, 16), torch.nn.ReLU()], head, "logistic")
        >>> module(torch.zeros(5, 4)).shape
        torch.Size([5, 3])
    """

    # A module that version 1.0 pickled has none of these.
    lr: float | None = None
    _head_rates: Mapping[str, float] = {}
    _init_bias, _trained = False, False
    _evaluation: Evaluation | None = None
    # This epoch's sum of each task's terms, with the number of its items last.
    _term_sums: Tensor | None = None

    def __init__(
        self,
        backbone: nn.Module | list[nn.Module] | None,
        head: MultiTaskLinear,
        loss: str | Loss | list[str | Loss] | dict[Any, str | Loss] = "squared",
        reduction: str = "task_mean",
        *,
        optimizer: Callable[[Iterable], Optimizer] = torch.optim.AdamW,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
        metrics: dict[str, Metric] | dict[Any, dict[str, Metric]] | None = None,
        rule: Literal["exact", "plain"] = "exact",
        horizon: float | None = None,
        every: int = 1,
        warmup: int | Callable[[int], float] = 0,
        pooling: Pooling | dict[Any, Pooling] | None = None,
        lr: float | None = None,
        head_lr: float | None = None,
        head_weight_decay: float | None = None,
        init_bias: bool = False,
        task_weight: list[float] | dict[Any, float] | None = None,
        ignore_index: int | float | dict[Any, int | float] | None = None,
        balance: Literal["uncertainty"] | None = None,
    ) -> None:
        super().__init__()
        objects = ["backbone", "head", "loss", "optimizer", "scheduler", "metrics", "task_weight"]
        self.save_hyperparameters(ignore=objects + ["warmup"] * callable(warmup))
        if FROM_CLI in self.hparams:  # LightningCLI has every argument as plain data.
            self.save_hyperparameters()

        self.backbone = make_backbone(backbone, pooling)
        self.head = restore_head(head, self.backbone)
        options = {"task_weight": task_weight, "ignore_index": ignore_index, "balance": balance}
        self.criterion = make_criterion(self.head, restore_loss(loss), reduction, **options)

        check_rates(lr=lr, head_lr=head_lr, head_weight_decay=head_weight_decay)
        if init_bias and self.head.bias is None:
            raise ValueError("init_bias is True, but the head has no bias.")
        if not callable(optimizer) or not (scheduler is None or callable(scheduler)):
            raise TypeError(
                f"optimizer and scheduler are of type {type(optimizer).__name__} and "
                f"{type(scheduler).__name__}; give what makes them, such as "
                "functools.partial(torch.optim.Adam, lr=0.01)."
            )
        if metrics is not None:
            check_metrics(metrics, self.head.tasks)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._scheduler_interval, self._metrics = scheduler_interval, metrics
        self._options: Any = {"rule": rule, "horizon": horizon, "every": every, "warmup": warmup}
        own = {"lr": head_lr, "weight_decay": head_weight_decay}
        self._head_rates = {name: value for name, value in own.items() if value is not None}
        self._init_bias = init_bias
        if lr is not None:  # A subclass may have set a rate of its own under this name.
            self.lr = lr

    def forward(self, x: Any, task: Any = None) -> Any:
        """The head's scores."""
        features = call(self.backbone, x)
        return self.head(features) if task is None else self.head(features, task)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        trainer, criterion = trainer_of(self), self.criterion
        pairs = [self._score(p) for p in split_batch(batch, trainer and trainer.train_dataloader)]
        scored, count = pairs[0][0], sum(shape[0] for _, shape in pairs)
        if len(pairs) > 1:  # One loss on the rows of all loaders, as if one had given them.
            scored = as_batch(join_rows([rows_by_task(*pair, criterion) for pair in pairs]))
            criterion = for_rows(criterion)
        loss, terms = loss_and_terms(criterion, scored)
        if terms is not None:
            sums = count * functional.pad(terms.detach(), (0, 1), value=1)
            self._term_sums = sums if self._term_sums is None else self._term_sums + sums
        over_epoch: Any = {"on_step": False, "on_epoch": True, "sync_dist": True}
        self.log("train/loss", loss, prog_bar=True, batch_size=count, **over_epoch)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep_scores(batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep_scores(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        batch = read_batch(batch)
        return self(batch.x, batch.task)

    def on_train_start(self) -> None:
        report_unapplied(self)
        run = self.trainer
        if type(self).configure_gradient_clipping is MultiTaskModule.configure_gradient_clipping:
            for optimizer in run.optimizers:  # That hook comes too late for the first step.
                _clips_itself(optimizer, run.gradient_clip_val, run.gradient_clip_algorithm)
        if self._init_bias and not self._trained:
            start_bias(run, self)
        self._trained = True

    def on_train_epoch_start(self) -> None:
        self._term_sums = None

    def on_train_epoch_end(self) -> None:
        if self._term_sums is None:
            return
        sums, criterion = ranks_of(self.trainer).sum(self._term_sums), self.criterion
        vectors = {"loss": sums[:-1] / sums[-1]}
        if criterion.balance:
            vectors["weight"] = (-criterion.log_variance).exp()
        for key, vector in vectors.items():
            each = by_task(criterion, vector.tolist()).items()
            self.log_dict({f"train/{key}/{name}": value for name, value in each}, sync_dist=True)

    def on_validation_epoch_start(self) -> None:
        self._evaluation = None  # An interrupted epoch leaves its scores behind.

    def on_test_epoch_start(self) -> None:
        self._evaluation = None

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> Any:
        inner = make_optimizer(self._make_optimizer, self, self._head_rates)
        optimizer = ProximalOptimizer(inner, self, **self._options)
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        config: dict[str, Any] = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            config["monitor"] = getattr(scheduler, "monitor", "val/loss")
            if (trainer := trainer_of(self)) is not None:
                follow_scores(trainer, config)
        return {"optimizer": optimizer, "lr_scheduler": config}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if not _clips_itself(optimizer, gradient_clip_val, gradient_clip_algorithm):
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if FROM_CLI not in self.hparams:
            stored = store(self.backbone, self.head, self.criterion)
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **stored}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._trained = checkpoint.get("global_step") != 0

    def _score(self, part: Part) -> tuple[Batch, tuple[int, ...]]:
        """A loader's batch with scores for inputs, and its batch dimensions."""
        if getattr(self.criterion, "tasks", None) not in (None, self.head.tasks):
            self.criterion.tasks = self.head.tasks  # The user has put in a head for other tasks.
        batch = read_part(part, self)
        features = call(self.backbone, batch.x)
        first = next(iter(features.values())) if isinstance(features, Mapping) else features
        scores = self.head(features, batch.task)
        return batch._replace(x=scores), tuple(first.movedim(self.head.dim, -1).shape[:-1])

    def _keep_scores(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        self._evaluation = self._evaluation or Evaluation(self.trainer, self.criterion)
        self._evaluation.add(batch, batch_idx, dataloader_idx, self._score)

    def _log_scores(self, stage: str) -> None:
        criterion = for_rows(self.criterion)
        measure = partial(score_tasks, self.head.tasks, criterion, self._metrics)
        evaluation, self._evaluation = self._evaluation or Evaluation(self.trainer, criterion), None
        logged = {f"{stage}/{key}": value for key, value in evaluation.values(measure).items()}
        self.log_dict(logged, sync_dist=True, add_dataloader_idx=False)


def _clips_itself(optimizer: Optimizer, limit: float | None, algorithm: Any) -> bool:
    """Clipping the loss's gradient without the regularizer's would multiply the strength."""
    if not limit or algorithm not in (None, "norm") or not isinstance(optimizer, ProximalOptimizer):
        return False
    optimizer.max_grad_norm = limit
    return True


@torch.no_grad()  # Looking at a head is no training step, of which it might warn.
def report_unapplied(module: nn.Module) -> None:
    """Warn of each head whose regularizer the run's optimizers leave out."""
    for name, head in module.named_modules():
        if isinstance(head, MultiTaskLinear) and not is_applied(head):
            warn(
                f"No optimizer applies the regularizer of {name!r}, {head.regularizer!r}, so "
                "training gives it no structure. Return a ProximalOptimizer from "
                "configure_optimizers; under LightningCLI, set model.optimizer and not optimizer.",
                UserWarning,
            )
