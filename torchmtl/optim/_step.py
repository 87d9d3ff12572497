"""One step of the inner optimizer, with the regularized parameters' updates around it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from torch.optim import Optimizer, SparseAdam

from torchmtl._sharding import working_dtype
from torchmtl._torch_internals import eagerly
from torchmtl._warnings import warn
from torchmtl.optim import _inner, _state
from torchmtl.optim._changes import attributes
from torchmtl.optim._clipping import ClippingWatch, with_gradients
from torchmtl.optim._damped import DampedUpdate, minimises_within_a_step
from torchmtl.optim._exact import ExactUpdate
from torchmtl.optim._half import MasterWeight
from torchmtl.optim._majorized import MajorizedUpdate
from torchmtl.optim._swapping import SwappingUpdate, limits_features
from torchmtl.optim._targets import ParameterTarget, Targets, check_shape
from torchmtl.optim._update import PlainUpdate, Settings, Update
from torchmtl.regularizers import Constraint, Regularizer, ask


@dataclass
class Memory:
    """What an optimizer keeps between steps and does not save."""

    # Each parameter's write count, regularizer and its attributes, as its last update left them.
    marks: dict[Tensor, tuple[int, Regularizer, Any]] = field(default_factory=dict)
    # Each half-precision parameter's master; None if the inner optimizer takes none.
    masters: dict[Tensor, MasterWeight | None] = field(default_factory=dict)
    clipping: ClippingWatch = field(default_factory=ClippingWatch)


def make_update(optimizer: Optimizer, target: ParameterTarget, settings: Settings) -> Update | None:
    """The rule's update, on the target's stored state. None if the regularizer is 0."""
    terms = ask.terms(target.regularizer)
    if not terms:
        return None
    rule: type[Update] = ExactUpdate
    if settings.rule == "plain":
        rule = PlainUpdate
    elif minimises_within_a_step(optimizer):
        rule = DampedUpdate
    elif not target.regularizer.convex and limits_features(target.regularizer):
        rule = SwappingUpdate
    elif not target.regularizer.convex and "low_rank" not in ask.structure(target.regularizer):
        rule = MajorizedUpdate
    return rule(target, terms, _state.get(optimizer, target.parameter), settings)


class Step:
    """Gives the inner optimizer g + S for gradients, and applies the regularizers after it.

    Under torch.compile these methods run eagerly, around the compiled inner step: they count steps
    and call users' code, which would otherwise be compiled again and again.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        targets: Targets,
        settings: Settings,
        memory: Memory,
    ) -> None:
        self.optimizer, self.targets, self.settings = optimizer, targets, settings
        self.marks, self.masters, self.clipping = memory.marks, memory.masters, memory.clipping
        self.begun = False
        self.updates: list[Update] = []
        self.frozen: list[Tensor] = []
        self.swapped_in: list[tuple[MasterWeight, dict[str, Any]]] = []
        self.data_gradients: list[tuple[Tensor, Tensor | None]] = []

    @eagerly
    def begin(self) -> None:
        """Start the updates, now that the gradients are final."""
        self.begun = True
        for target in self.targets.find(self.optimizer):
            parameter = target.parameter
            if not parameter.requires_grad:
                self.frozen.append(parameter)
            elif parameter.grad is not None and (
                update := make_update(self.optimizer, target, self.settings)
            ):
                self.updates.append(update)
                _state.hide(self.optimizer, parameter)
        with self._full_precision():
            self._watch_for_clipping()
            for update in self.updates:
                version, regularizer, known = self.marks.get(update.parameter, (None, None, None))
                replaced = (
                    regularizer is not update.regularizer and regularizer != update.regularizer
                )
                modified = regularizer is update.regularizer and known != attributes(regularizer)
                if replaced:
                    update.momenta = _inner.momenta(self.optimizer, update.parameter)
                    check_shape(update.regularizer, update.parameter)
                if update.parameter.dtype is not working_dtype(update.parameter):
                    update.master = self._master(update.parameter)
                if is_capturing(update.parameter):
                    _check_capture(update)
                update.begin(replaced or modified or version != update.version)
                if update.master is not None:
                    update.master.step_in(self.optimizer, update.group)
                    self.swapped_in.append((update.master, update.group))
            self._substitute_gradients()

    def evaluate(self, closure: Callable[[], Any]) -> Any:
        """The closure as the inner optimizer sees it. L-BFGS calls it many times in a step."""
        if not self.begun:
            loss = closure()
            self.begin()
            return loss
        self._restore_gradients()
        return self._add_subgradients(closure())

    @eagerly
    def finish(self) -> None:
        with self._full_precision():
            for update in self.updates:
                if update.paused:
                    continue
                if update.master is not None:
                    update.write(update.whole(update.stepped))
                if update.penalised:
                    update.finish()
                    known = attributes(update.regularizer)
                    self.marks[update.parameter] = update.version, update.regularizer, known
                update.state["step"] += 1

    @eagerly
    def close(self) -> None:
        """Put the gradients and the state back, also after an error."""
        self._put_gradients_back()
        for master, group in self.swapped_in:
            master.step_out(self.optimizer, group)
        for update in self.updates:
            _state.put(self.optimizer, update.parameter, update.state)

    @eagerly
    def _restore_gradients(self) -> None:
        self._put_gradients_back()

    @eagerly
    def _add_subgradients(self, loss: Any) -> Any:
        with self._full_precision():
            self._substitute_gradients()
            added = sum(update.added_loss() for update in self.updates)
        return None if loss is None else loss + added

    def _substitute_gradients(self) -> None:
        # A gradient left over from before the freeze would move the weight with no prox after it.
        for parameter in self.frozen:
            self._substitute(parameter, None)
        for update in self.updates:
            if update.parameter.grad is not None:
                gradient = update.gradient(update.parameter.grad)
                if update.parameter.grad.is_sparse and isinstance(self.optimizer, SparseAdam):
                    gradient = gradient if gradient.is_sparse else gradient.to_sparse(1)
                self._substitute(update.stepped, gradient)
        if self.settings.max_grad_norm is not None:
            clip_grad_norm_(with_gradients(self.optimizer), self.settings.max_grad_norm)

    def _watch_for_clipping(self) -> None:
        # A constraint has no strength for clipping to change.
        penalised = [u.parameter for u in self.updates if not all(map(_constrains, u.terms))]
        if penalised and self.settings.rule == "exact" and not is_capturing(penalised[0]):
            self.clipping.look(self.optimizer, penalised)

    def _master(self, parameter: Tensor) -> MasterWeight | None:
        master = self.masters.get(parameter)
        if parameter in self.masters and (master is None or master.fits()):
            return master
        self.masters[parameter] = (
            MasterWeight(parameter) if _inner.takes_master_weights(self.optimizer) else None
        )
        if self.masters[parameter] is None:
            warn(
                f"A regularized weight is in {parameter.dtype}, where the small steps of "
                f"{type(self.optimizer).__name__} may be lost, so that it never reaches 0. Keep "
                "the head in float32 under autocast, or use one of torch's first-order optimizers.",
                UserWarning,
            )
        return self.masters[parameter]

    def _substitute(self, parameter: Tensor, gradient: Tensor | None) -> None:
        self.data_gradients.append((parameter, parameter.grad))
        parameter.grad = gradient

    def _put_gradients_back(self) -> None:
        while self.data_gradients:
            parameter, gradient = self.data_gradients.pop()
            parameter.grad = gradient

    def _full_precision(self) -> AbstractContextManager[Any]:
        """No autograd, and no autocast even if the user steps inside its context."""
        kinds = {update.parameter.device.type for update in self.updates} - {"meta"}
        if not any(map(torch.is_autocast_enabled, kinds)):
            return torch.set_grad_enabled(False)
        stack = ExitStack()
        stack.enter_context(torch.no_grad())
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=False))
        return stack


def _constrains(term: Regularizer | None) -> bool:
    if hasattr(term, "mask"):  # The head's wrapper for a hold or for pruning.
        return _constrains(getattr(term, "regularizer", None))
    return term is None or isinstance(term, Constraint)


def is_capturing(parameter: Tensor) -> bool:
    return parameter.is_cuda and torch.cuda.is_current_stream_capturing()


def _check_capture(update: Update) -> None:
    """Refuse a capture whose replays would not equal eager steps."""
    if update.is_first:
        raise ValueError(
            "A CUDA graph is capturing the optimizer's first step, so each replay would reset its "
            "state. Take a few eager steps first."
        )
    if update.needs_count() and not isinstance(update.state["step"], Tensor):
        raise ValueError(
            "A CUDA graph is capturing a step that depends on the number of steps taken, which a "
            "replay cannot count on the host. Give the inner optimizer capturable=True (for SGD, "
            'set group["capturable"] = True), and give warmup as a number, not a function.'
        )
