"""One step of the inner optimizer, with the regularized parameters' updates around it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from torch.optim import Optimizer, SparseAdam

from torchmtl._torch_internals import eagerly, write_count
from torchmtl.optim import _inner, _state
from torchmtl.optim._clipping import ClippingDetector, has_strength
from torchmtl.optim._master_weights import MasterWeights
from torchmtl.optim._targets import Targets, check_shape
from torchmtl.optim._update import Settings, Update, as_matrix
from torchmtl.optim._variants import make_update
from torchmtl.regularizers import Regularizer


@dataclass
class StepCache:
    """What an optimizer keeps between steps and does not save."""

    # Each parameter's regularizer and `_fingerprint`, as its last update left them.
    seen: dict[Tensor, tuple[Regularizer, Any]] = field(default_factory=dict)
    masters: MasterWeights = field(default_factory=MasterWeights)
    clipping: ClippingDetector = field(default_factory=ClippingDetector)


class Step:
    """Gives the inner optimizer g + S for gradients, and applies the regularizers after it.

    Under torch.compile these methods run eagerly, around the compiled inner step: they count steps
    and call users' code, which would otherwise be compiled again and again.
    """

    def __init__(
        self, optimizer: Optimizer, targets: Targets, settings: Settings, cache: StepCache
    ) -> None:
        self.optimizer, self.targets, self.settings = optimizer, targets, settings
        self.cache = cache
        self.begun = False
        self.updates: list[Update] = []
        self.frozen: list[Tensor] = []
        self.data_gradients: list[tuple[Tensor, Tensor | None]] = []

    @eagerly
    def begin(self) -> None:
        """Start the updates, now that the gradients are final."""
        self.begun = True
        for target in self.targets.find(self.optimizer):
            if not target.parameter.requires_grad:
                self.frozen.append(target.parameter)
            elif target.parameter.grad is not None and (
                update := make_update(self.optimizer, target, self.settings)
            ):
                self.updates.append(update)
                _state.hide(self.optimizer, target.parameter)
        with self._full_precision():
            penalised = [u.parameter for u in self.updates if any(map(has_strength, u.terms))]
            if penalised and self.settings.rule == "exact" and not _is_capturing(penalised[0]):
                self.cache.clipping.observe(self.optimizer, penalised)
            for update in self.updates:
                self._begin_update(update)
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
                    update.write(as_matrix(update.stepped))
                if update.penalised:
                    update.finish()
                    self.cache.seen[update.parameter] = update.regularizer, _fingerprint(update)
                update.state["step"] += 1
            self._forget_lifted()

    @eagerly
    def close(self) -> None:
        """Put the gradients and the state back, also after an error."""
        self._restore_gradients()
        for update in self.updates:
            if update.master is not None:
                update.master.swap_out(self.optimizer, update.group)
            _state.put(self.optimizer, update.parameter, update.state)

    def _forget_lifted(self) -> None:
        """Clear the signature of a weight that has now been trained without its regularizer."""
        applied = {update.parameter for update in self.updates if update.penalised}
        for parameter in self.cache.seen.keys() - applied:
            if parameter.requires_grad and parameter.grad is not None:
                del self.cache.seen[parameter]
                own = [update.state for update in self.updates if update.parameter is parameter]
                state = own[0] if own else _state.get(self.optimizer, parameter)
                if "signature" in state:
                    state["signature"].zero_()

    def _begin_update(self, update: Update) -> None:
        parameter, regularizer = update.parameter, update.regularizer
        last, fingerprint = self.cache.seen.get(parameter, (None, None))
        replaced = last is not regularizer and last != regularizer
        if replaced:
            check_shape(regularizer, parameter)
        update.master = self.cache.masters.of(parameter, self.optimizer)
        if _is_capturing(parameter):
            _check_capture(update)
        update.begin(replaced or fingerprint != _fingerprint(update))
        if update.master is not None:
            update.master.swap_in(self.optimizer, update.group)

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
            clip_grad_norm_(_inner.parameters(self.optimizer), self.settings.max_grad_norm)

    def _substitute(self, parameter: Tensor, gradient: Tensor | None) -> None:
        self.data_gradients.append((parameter, parameter.grad))
        parameter.grad = gradient

    @eagerly
    def _restore_gradients(self) -> None:
        while self.data_gradients:
            parameter, gradient = self.data_gradients.pop()
            parameter.grad = gradient

    def _full_precision(self) -> ExitStack:
        """No autograd, and no autocast even if the user steps inside its context."""
        stack = ExitStack()
        stack.enter_context(torch.set_grad_enabled(False))
        for kind in {update.parameter.device.type for update in self.updates} - {"meta"}:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        return stack


def _fingerprint(update: Update) -> Any:
    """It changes when the weight or the regularizer is modified in place, and reads no device."""
    return write_count(update.parameter), _attributes(update.regularizer)


def _attributes(value: Any) -> Any:
    if isinstance(value, Regularizer):
        return [_attributes(each) for each in getattr(value, "__dict__", {}).values()]
    if isinstance(value, tuple):
        return [_attributes(each) for each in value if isinstance(each, Regularizer)]
    if isinstance(value, Tensor):
        return id(value), write_count(value)
    return value if isinstance(value, int | float) else None


def _is_capturing(parameter: Tensor) -> bool:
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
