"""One step of the inner optimizer, with the regularized parameters' updates around it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmtl.optim import _state
from torchmtl.optim._damped import DampedUpdate, minimises_within_a_step
from torchmtl.optim._exact import ExactUpdate
from torchmtl.optim._targets import HeadTargets, ListedTargets, Target
from torchmtl.optim._update import PlainUpdate, Settings, Update
from torchmtl.regularizers import Regularizer, ask

# Each parameter's version counter and regularizer, as its last update left them.
Marks = dict[Tensor, tuple[int, Regularizer]]


def make_update(optimizer: Optimizer, target: Target, settings: Settings) -> Update | None:
    """The rule's update, on the target's stored state. None if the regularizer is 0."""
    terms = ask.terms(target.regularizer)
    if not terms:
        return None
    rule: type[Update] = ExactUpdate
    if settings.rule == "plain":
        rule = PlainUpdate
    elif minimises_within_a_step(optimizer):
        rule = DampedUpdate
    return rule(target, terms, _state.get(optimizer, target.parameter), settings)


class Step:
    """Lends the inner optimizer other gradients, and applies the regularizers once it has moved.

    Under torch.compile these methods run eagerly, around the compiled inner step: they count steps
    and call users' code, which would otherwise be compiled again and again.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        targets: HeadTargets | ListedTargets,
        settings: Settings,
        marks: Marks,
    ) -> None:
        self.optimizer, self.targets, self.settings = optimizer, targets, settings
        self.marks = marks
        self.begun = False
        self.updates: list[Update] = []
        self.frozen: list[Tensor] = []
        self.data_gradients: list[tuple[Tensor, Tensor | None]] = []

    @torch._disable_dynamo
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
            for update in self.updates:
                version, regularizer = self.marks.get(update.parameter, (None, None))
                replaced = regularizer is not update.regularizer
                if replaced:
                    ask.check(update.regularizer, update.parameter)
                update.begin(replaced or version != update.parameter._version)
            self._lend_gradients()

    def evaluate(self, closure: Callable[[], Any]) -> Any:
        """The closure as the inner optimizer sees it. L-BFGS calls it many times in a step."""
        self._return_gradients()
        loss = closure()
        if not self.begun:
            self.begin()
            return loss
        return self._tilt(loss)

    @torch._disable_dynamo
    def finish(self) -> None:
        with self._full_precision():
            for update in self.updates:
                if update.paused:
                    continue
                if update.multiple > 0:
                    update.finish()
                    self.marks[update.parameter] = update.parameter._version, update.regularizer
                update.state["step"] += 1

    @torch._disable_dynamo
    def close(self) -> None:
        """Put the gradients and the state back, also after an error."""
        self._return_gradients()
        for update in self.updates:
            _state.put(self.optimizer, update.parameter, update.state)

    @torch._disable_dynamo
    def _tilt(self, loss: Any) -> Any:
        with self._full_precision():
            self._lend_gradients()
            added = sum(update.added_loss() for update in self.updates)
        return None if loss is None else loss + added

    def _lend_gradients(self) -> None:
        # A gradient left over from before the freeze would move the weight with no prox after it.
        for parameter in self.frozen:
            self._lend(parameter, None)
        for update in self.updates:
            if update.parameter.grad is not None:
                self._lend(update.parameter, update.gradient(update.parameter.grad))

    def _lend(self, parameter: Tensor, gradient: Tensor | None) -> None:
        self.data_gradients.append((parameter, parameter.grad))
        parameter.grad = gradient

    @torch._disable_dynamo
    def _return_gradients(self) -> None:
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
