"""A `RefitSchedule` on a Trainer's loaders and steps."""

import math
from typing import Any

from lightning.pytorch import Trainer

from torchmtl.lightning._loaders import TrainingRows, each_loader, ranks_of
from torchmtl.lightning._other_callbacks import fingerprint, forget_scores
from torchmtl.solvers import Solution
from torchmtl.training import RefitSchedule


class RunSchedule(RefitSchedule):
    """It spans the steps that the run had left when it first had a schedule."""

    def __init__(
        self, trainer: Trainer, arguments: dict[str, Any], state: dict[str, Any] | None
    ) -> None:
        last = trainer.estimated_stepping_batches
        if last < 0 or math.isinf(last):
            raise ValueError(
                "ExactRefit(during_training=True) needs the length of the run. Give the Trainer "
                "max_steps, or max_epochs with a loader of known length."
            )
        self._trainer, self._global_step = trainer, trainer.global_step
        self._first_step = state["first_step"] if state else trainer.global_step
        self._solved_for: list[int] | None = None
        rows = TrainingRows(trainer, int(last) * trainer.accumulate_grad_batches)
        steps = max(int(last) - self._first_step, 1)
        per_step = float(trainer.accumulate_grad_batches)
        if 0 < (length := trainer.num_training_batches) < math.inf:
            per_step = length / math.ceil(length / per_step)  # An epoch's last step may have fewer.
        per_step *= len(each_loader(trainer.train_dataloader))
        module = trainer.lightning_module
        super().__init__(module, rows, steps=steps, batches_per_step=per_step, **arguments)
        if state:
            self.load_state_dict(state)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "first_step": self._first_step}

    def catch_up(self) -> None:
        """A batch brings no step while gradients accumulate, and several with manual steps."""
        for _ in range(self._trainer.global_step - self._global_step):
            if not self.within_limit:
                forget_scores(self._trainer)  # They are those of a larger model than is asked for.
            was_finished = self.finished
            self.step()
            if self.finished and not was_finished:
                self._solved_for = fingerprint(self._trainer.lightning_module)
        self._global_step = self._trainer.global_step

    def still_solved(self) -> Solution | None:
        """The last step's solution, unless a callback has changed the weights since."""
        same = self._solved_for == fingerprint(self._trainer.lightning_module)
        return self.solution if all(ranks_of(self._trainer).gather(same)) else None
