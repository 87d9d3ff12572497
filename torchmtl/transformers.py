"""Exact solves under the Trainer of Hugging Face's transformers."""

from typing import Any

from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchmtl._extras import require_extra
from torchmtl._warnings import warn
from torchmtl.solvers import Solution
from torchmtl.training import RefitSchedule

require_extra("transformers", "transformers", "torchmtl.transformers")

from transformers import TrainerCallback

__all__ = ["RefitCallback"]

# Not the callback's name: under that, the Trainer would build a new one from JSON arguments.
STATE_KEY = "RefitSchedule"


class RefitCallback(TrainerCallback):
    """A `RefitSchedule` over the Trainer's steps, on its training set.

    The Trainer's own optimizer applies no regularizer, and the callback warns of that: give the
    Trainer `optimizers=(ProximalOptimizer(optimizer, model), None)`. The schedule's state goes into
    each checkpoint. After an early stop, and for a best model that is loaded at the end, the last
    solve is made when training ends.

    Args:
        loss: As in `refit`.
        **options: The other keywords of `RefitSchedule`, but for `steps`.

    Attributes:
        schedule: That of the present or the latest run; None before the first.

    Examples:
        >>> from torchmtl.transformers import RefitCallback
        >>> callbacks = [RefitCallback(loss="logistic")]  # for Trainer(callbacks=callbacks)
    """

    def __init__(self, *, loss: Any, **options: Any) -> None:
        if "steps" in options:
            raise TypeError("steps comes from the Trainer; set max_steps in its arguments.")
        self._options = {"loss": loss, **options}
        self.schedule: RefitSchedule | None = None

    @property
    def solution(self) -> Solution | None:
        """That of the latest solve, or None."""
        return None if self.schedule is None else self.schedule.solution

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        batches = _own_loader(given["train_dataloader"], args)
        self.schedule = RefitSchedule(
            given["model"], batches, steps=state.max_steps, **self._options
        )
        self._reached_limit_at = 0 if self.schedule.within_limit else state.max_steps
        if (stored := state.stateful_callbacks.get(STATE_KEY)) is not None:
            self.schedule.load_state_dict(stored)
            self._reached_limit_at = stored["reached_limit_at"]
        self.schedule.start()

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
