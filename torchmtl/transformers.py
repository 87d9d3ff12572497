"""Exact solves under the Trainer of Hugging Face's transformers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchmtl._extras import require_extra
from torchmtl._warnings import warn
from torchmtl.nn import evaluating
from torchmtl.optim import ProximalOptimizer
from torchmtl.solvers import Solution
from torchmtl.training import RefitSchedule, find_head

require_extra("transformers", "transformers", "torchmtl.transformers")

from accelerate.optimizer import AcceleratedOptimizer  # type: ignore[import-untyped]
from accelerate.utils import send_to_device  # type: ignore[import-untyped]
from transformers import TrainerCallback
from transformers.utils import find_labels

__all__ = ["RefitCallback"]

# Not the callback's name: under that, the Trainer would build a new one from JSON arguments.
STATE_KEY = "RefitSchedule"


class RefitCallback(TrainerCallback):
    """A `RefitSchedule` over the Trainer's steps, on its training set.

    The schedule's state goes into each checkpoint. After an early stop, and for a best model that
    is loaded at the end, the last solve is made when training ends. The labels are those of the
    Trainer's `label_names`; several must be named as the head's tasks are.

    The callback also keeps the regularizer's strength: it has the `ProximalOptimizer` do the
    Trainer's clipping, and it averages accumulated gradients that the Trainer would only add up.

    Args:
        loss: As in `refit`.
        wrap_optimizer: Whether to wrap the Trainer's own optimizer in a `ProximalOptimizer`. If
            not, give the Trainer one in `optimizers`, which it refuses under FSDP.
        **options: The other keywords of `RefitSchedule`, but for `steps`.

    Attributes:
        schedule: That of the present or the latest run; None before the first.

    Examples:
        >>> from torchmtl.transformers import RefitCallback
        >>> callbacks = [RefitCallback(loss="logistic")]  # for Trainer(callbacks=callbacks)
    """

    # A callback that version 1.1 pickled has none of these.
    _wraps = False
    _optimizer: ProximalOptimizer | None = None
    _accumulation: "_Accumulation | None" = None
    _max_grad_norm: float | None = None

    def __init__(self, *, loss: Any, wrap_optimizer: bool = False, **options: Any) -> None:
        if "steps" in options:
            raise TypeError("steps comes from the Trainer; set max_steps in its arguments.")
        self._options, self._wraps = {"loss": loss, **options}, wrap_optimizer
        self.schedule: RefitSchedule | None = None

    @property
    def solution(self) -> Solution | None:
        """That of the latest solve, or None."""
        return None if self.schedule is None else self.schedule.solution

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        model, batches = given["model"], _own_loader(given["train_dataloader"], args)
        self._let_go(args)
        self._optimizer = _proximal(given["optimizer"], model if self._wraps else None)
        per_step = args.gradient_accumulation_steps * max(args.n_gpu, 1)
        if self._optimizer is not None and per_step * args.world_size > 1:
            self._accumulation = _Accumulation(model)
        options = {"batches_per_step": per_step, **self._options}
        bare = model.get_base_model() if hasattr(model, "get_base_model") else model
        names = args.label_names or find_labels(type(bare))
        if names and "labels" not in names and "read" not in options:
            options["read"] = partial(
                _with_labels, names, find_head(model, options.get("head")).tasks
            )
        self.schedule = RefitSchedule(model, batches, steps=state.max_steps, **options)
        self._reached_limit_at = 0 if self.schedule.within_limit else state.max_steps
        if (stored := state.stateful_callbacks.get(STATE_KEY)) is not None:
            self.schedule.load_state_dict(stored)
            self._reached_limit_at = stored["reached_limit_at"]
        self.schedule.start()

    def on_step_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        # The arguments are changed for this step alone, since checkpoints store them.
        if self._optimizer is not None and (args.max_grad_norm or 0) > 0:
            self._optimizer.max_grad_norm = self._max_grad_norm = args.max_grad_norm
            args.max_grad_norm = 0.0

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._restore(args)
        if self._accumulation is not None:
            self._accumulation.average(args.device, getattr(given["optimizer"], "scaler", None))

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        assert self.schedule is not None
        self.schedule.step()
        if self.schedule.within_limit:
            self._reached_limit_at = min(self._reached_limit_at, state.global_step)
        state.stateful_callbacks[STATE_KEY] = {
            **self.schedule.state_dict(),
            "reached_limit_at": self._reached_limit_at,
        }

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        assert self.schedule is not None
        self._let_go(args)
        kept = state.global_step
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            kept = int(state.best_model_checkpoint.rpartition("-")[2])
        if kept < self._reached_limit_at:
            warn(
                f"The model that is kept is from step {kept}, before its head had reached its "
                "limit, so it is now cut at once. For a better one, evaluate and stop only in the "
                "last 60% of the run: see eval_delay.",
                UserWarning,
            )
        if kept != state.global_step or not self.schedule.finished:
            self.schedule.finish()

    def _restore(self, args: Any) -> None:
        if self._max_grad_norm is not None:
            args.max_grad_norm, self._max_grad_norm = self._max_grad_norm, None

    def _let_go(self, args: Any) -> None:
        """Undo what a run has set up, also one that was interrupted."""
        self._restore(args)
        if self._accumulation is not None:
            self._accumulation.hook.remove()
        self._accumulation = self._optimizer = None


class _Accumulation:
    """Averages the gradients of a step's batches where the Trainer leaves them added up.

    The Trainer expects a `forward(**kwargs)` to divide its loss by `num_items_in_batch`. Most
    classifiers return a mean instead, which divides the strength by the batches in a step.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.hook = model, model.register_forward_hook(self._note, with_kwargs=True)
        self.ignores_count: bool | None = None
        self.inputs: dict[str, Any] = {}
        self.factors: list[Tensor] = []

    def _note(self, model: nn.Module, args: Any, inputs: dict[str, Any], output: Any) -> None:
        is_counted = inputs.get("num_items_in_batch") is not None and "labels" in inputs
        if is_counted and torch.is_grad_enabled() and (loss := _loss_of(output)) is not None:
            self.inputs = inputs if self.ignores_count is None else {}
            loss.register_hook(lambda factor: self.factors.append(factor))

    @torch.no_grad()
    def average(self, device: torch.device, scaler: Any) -> None:
        scale = 1.0 if scaler is None else scaler.get_scale()
        factors, self.factors = [float(each.mean()) / scale for each in self.factors], []
        # A fraction shows that the Trainer, or a subclass of it, has divided the loss.
        if sum(factors) <= 1 or not all(each.is_integer() for each in factors):
            return
        if self.ignores_count is None:
            self.ignores_count = self._loss_at(1, device).allclose(self._loss_at(2, device))
        for parameter in self.model.parameters():
            if self.ignores_count and parameter.grad is not None:
                parameter.grad.div_(sum(factors))

    def _loss_at(self, count: int, device: torch.device) -> Tensor:
        inputs = {**self.inputs, "num_items_in_batch": torch.tensor(count)}
        with evaluating(self.model):
            loss: Any = _loss_of(self.model(**send_to_device(inputs, device)))
        for module in self.model.modules():
            if hasattr(module, "reshard"):  # FSDP would keep weights from before the step.
                module.reshard()  # type: ignore[operator]
        return loss


def _loss_of(output: Any) -> Tensor | None:
    return output.get("loss") if isinstance(output, Mapping) else output[0]


def _proximal(optimizer: Any, model: nn.Module | None) -> ProximalOptimizer | None:
    """The ProximalOptimizer inside Accelerate's wrapper. With a model, one is put there."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), AcceleratedOptimizer):
        optimizer = inner
    if model is not None and not isinstance(inner, ProximalOptimizer):
        if type(optimizer) is not AcceleratedOptimizer:
            raise TypeError(f"wrap_optimizer cannot wrap a {type(optimizer).__name__}.")
        # The wrapper binds its optimizer's `step` when it is built, and so is built again.
        inner = ProximalOptimizer(optimizer.optimizer, model)
        AcceleratedOptimizer.__init__(optimizer, inner, False, optimizer.scaler)
    return inner if isinstance(inner, ProximalOptimizer) else None


def _with_labels(names: list[str], tasks: Any, batch: Mapping[str, Any]) -> Mapping[str, Any]:
    """The batch with the entries that the Trainer takes for labels under `"labels"`."""
    inputs = dict(batch)
    given = {name: inputs.pop(name) for name in names if name in inputs}
    if not given:
        return batch
    if isinstance(tasks, int):
        columns = list(given.values())
        return {**inputs, "labels": columns[0] if len(names) == 1 else torch.stack(columns, -1)}
    by_task = {
        name if name in tasks else name.removesuffix("_labels").removeprefix("labels_"): y
        for name, y in given.items()
    }
    is_whole = len(names) == 1 and by_task.keys().isdisjoint(tasks)
    return {**inputs, "labels": given[names[0]] if is_whole else by_task}


def _own_loader(loader: Any, args: Any) -> DataLoader:
    """The Trainer's loader counts its passes, and its end makes the optimizer take a step."""
    dataset, sampler = loader.dataset, None
    if not isinstance(dataset, IterableDataset):
        sampler = DistributedSampler[int](dataset, args.world_size, args.process_index)
    return DataLoader(
        dataset,
        args.per_device_train_batch_size,
        sampler=sampler,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
    )
