"""A callback that solves for the head exactly: when training ends, and during it."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import nn

from torchmtl.data import check_flag
from torchmtl.lightning._checkpoints import TRAINED_HEAD, kept_checkpoints, rewrite_checkpoints
from torchmtl.lightning._internals import averaged_module
from torchmtl.lightning._loaders import (
    TrainingRows,
    ValidationRows,
    check_rereadable,
    process_group,
    ranks_of,
)
from torchmtl.lightning._other_callbacks import LateCallback, check_unmasked, log_at_end
from torchmtl.lightning._schedule import RunSchedule
from torchmtl.lightning._spawn import ReturnsResults
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss
from torchmtl.regularizers import MaxFeatures
from torchmtl.solvers import Solution, check_limits, resolve_method
from torchmtl.training import Batch, call, check_count, refit, running_statistics

NEEDS = {"backbone": nn.Module, "head": MultiTaskLinear, "criterion": MultiTaskLoss}


class ExactRefit(ReturnsResults, LateCallback):
    """Solve for the head on the backbone's features of the training rows, by `refit`.

    The last solve comes after weight averaging and pruning, wherever they stand among the
    callbacks. Under DDP the ranks solve one problem together, each with its own rows.

    The module is a `MultiTaskModule`, or any with the same `backbone`, `head` and `criterion`
    attributes and the same batches. The features of the rows are held on its device.

    Args:
        method: The name of the method, as in `solve`.
        tol: As in `solve`.
        max_iter: As in `solve`.
        during_training: Whether to solve during the run too, by a `RefitSchedule` over all its
            steps. This is the way to train under `MaxFeatures` and `MaxRank`.
        max_rows: The most rows of the last solve, as in `refit`.
        standardize: As in `solve`.
        checkpoints: Whether the best and the last file of each `ModelCheckpoint` get the exact
            head too, each for its own backbone.
        validation: Whether the Trainer's validation rows set the schedule's ridge and give `curve`.
        layers: Budgets on the inputs of other layers, as in `RefitSchedule`, by their names in the
            module, such as `"backbone.0"`.

    Attributes:
        solution: The refit of the final weights; None until training ends.
        curve: The schedule's, once training has ended.
        selected_inputs: The schedule's, once training has ended.

    Examples:
        >>> from torchmtl.lightning import ExactRefit
        >>> callbacks = [ExactRefit(during_training=True)]  # for Trainer(callbacks=callbacks)
    """

    # A callback that an earlier version pickled lacks some of these.
    curve: Mapping[int, float] = {}
    selected_inputs: Mapping[Any, tuple[int, ...]] = {}
    _during_training, _checkpoints, _validation = False, True, False
    _layers: dict[str, MaxFeatures] | None = None
    _schedule: RunSchedule | None = None
    _state: dict[str, Any] | None = None
    _trained_head: dict[str, Any] | None = None
    _inherited: Mapping[str, str | None] = {}

    def __init__(
        self,
        *,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        during_training: bool = False,
        max_rows: int | None = None,
        standardize: bool = False,
        checkpoints: bool = True,
        validation: bool = False,
        layers: dict[str, MaxFeatures] | None = None,
    ) -> None:
        super().__init__()
        resolve_method(method)  # A bad option must show before the training, not after it.
        check_limits(tol, max_iter)
        check_count(max_rows, "max_rows", optional=True)
        check_flag(standardize, "standardize")
        check_flag(validation, "validation")
        if (validation or layers) and not during_training:
            raise ValueError(
                "validation and layers belong to the schedule; give during_training=True."
            )
        self._validation, self._layers = validation, layers
        self._options: dict[str, Any] = {"method": method, "tol": tol, "max_iter": max_iter}
        self._options |= {"max_rows": max_rows, "standardize": standardize}
        self._during_training, self._checkpoints = during_training, checkpoints
        self.solution: Solution | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit":
            # A Trainer that has taken steps goes on with its run.
            self._state, self._trained_head = self._state if trainer.global_step else None, None
            _check_strategy(trainer, self._checkpoints)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name, kind in NEEDS.items():
            if not isinstance(getattr(pl_module, name, None), kind):
                raise TypeError(
                    f"ExactRefit needs a {kind.__name__} in the attribute {name!r} of "
                    f"{type(pl_module).__name__}. Name it so, or call refit yourself."
                )
        check_unmasked(trainer, pl_module.get_submodule("head"), self._during_training)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        check_rereadable(trainer, "ExactRefit")
        self._inherited = kept_checkpoints(trainer)
        if self._trained_head is not None:
            saved = averaged_module(trainer) or pl_module
            saved.load_state_dict(self._trained_head, strict=False)
        if self._during_training:
            held_out = ValidationRows(trainer) if self._validation else None
            arguments = {**self._arguments(trainer), "validation": held_out, "layers": self._layers}
            self._schedule = RunSchedule(trainer, arguments, self._state)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if self._schedule is not None:
            self._schedule.start()  # After the module's own on_train_start.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._schedule is not None:
            self._schedule.catch_up()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._state = self.state_dict()
        for buffer in running_statistics(pl_module):  # The first rank's are the saved ones.
            buffer.copy_(ranks_of(trainer).first(buffer))
        done = None if self._schedule is None else self._schedule.still_solved()
        solution = self.solution = self._solve(trainer) if done is None else done
        if (average := averaged_module(trainer)) is not None:  # Later saves and scores take it.
            for name, layer in pl_module.named_modules():
                if layer is pl_module.head or {name, layer} & set(self._layers or ()):
                    average.get_submodule(name).load_state_dict(layer.state_dict())
        if (schedule := self._schedule) is not None:
            self.curve = dict(schedule.curve)
            self.selected_inputs = dict(schedule.selected_inputs)
        for name in "solution", "curve", "selected_inputs":
            self._send_back(trainer, name, getattr(self, name))
        values = {"objective": solution.objective, "features": int(solution.support.sum())}
        values |= {} if solution.gap is None else {"gap": solution.gap}
        log_at_end(trainer, {f"refit/{key}": float(value) for key, value in values.items()})
        if self._checkpoints:
            rewrite_checkpoints(trainer, lambda: self._solve(trainer), self._inherited)
        self._schedule = None
        self.note_weights(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self._schedule is not None:
            self._state, self._schedule = self.state_dict(), None
            pl_module.head.release()

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state or {}) if self._schedule is None else self._schedule.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        self._trained_head = checkpoint.get(TRAINED_HEAD, self._trained_head)

    def _solve(self, trainer: Trainer) -> Solution:
        if self._schedule is not None:
            return self._schedule.finish()
        rows = TrainingRows(trainer, trainer.fit_loop.total_batch_idx + 1)
        return refit(trainer.lightning_module, rows, **self._arguments(trainer))

    def _arguments(self, trainer: Trainer) -> dict[str, Any]:
        module: Any = trainer.lightning_module

        def forward(batch: Batch) -> Any:
            with trainer.precision_plugin.forward_context():
                return module.head(call(module.backbone, batch.x), batch.task)

        given = {"head": module.head, "loss": module.criterion, "forward": forward}
        return {**given, "process_group": process_group(trainer), **self._options}


def _check_strategy(trainer: Trainer, checkpoints: bool) -> None:
    name = type(trainer.strategy).__name__
    if isinstance(trainer.strategy, FSDPStrategy | DeepSpeedStrategy):
        raise ValueError(
            f"ExactRefit cannot write a head that {name} has flattened. Use DDP or "
            "ModelParallelStrategy, or call refit on the loaded checkpoint."
        )
    sharded = isinstance(trainer.strategy, ModelParallelStrategy)
    if sharded and checkpoints and trainer.checkpoint_callbacks:
        raise ValueError(
            f"ExactRefit cannot rewrite the checkpoints of {name}. Give it checkpoints=False, and "
            "call trainer.save_checkpoint after the fit."
        )
