"""The wrapper that makes any torch optimizer train under regularizers."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchmtl._torch_internals import optimizer_hooks
from torchmtl.optim import _inner, _state
from torchmtl.optim._step import Step, StepCache
from torchmtl.optim._targets import HeadTargets, ListedTargets, Targets, check_shape
from torchmtl.optim._update import Settings
from torchmtl.optim._variants import make_update
from torchmtl.regularizers import Regularizer

# All optimizers that exist, for code that is given the model alone.
_INSTANCES: "weakref.WeakSet[ProximalOptimizer]" = weakref.WeakSet()


def _shared(name: str) -> Any:
    """An attribute that lives on the inner optimizer, which replaces it when it loads a state."""
    return property(
        lambda self: getattr(self._inner, name),
        lambda self, value: setattr(self._inner, name, value),
        doc=f"The inner optimizer's `{name}`.",
    )


class ProximalOptimizer(Optimizer):
    """Minimise `loss + R(W)` with any torch optimizer, with exact zeros or an exact rank.

    Leave the penalty out of the loss. Under `rule="exact"` the inner optimizer steps on `g + S`,
    where `S` is the current subgradient of `R`, and moves `W` to `W̃`. Then, with `V = W̃ + τS`,
    `W ← prox(V, τ)` and `S ← (V − W)/τ`. A fixed point has `−g ∈ ∂R(W)`, so a strength means what
    it means in `solve`, whatever the optimizer.

    Args:
        optimizer: The inner optimizer. Its `param_groups`, `state` and `defaults` are shared.
        regularizers: A module, whose heads bring their regularizers, or a dict from parameters of
            shape `(n_tasks, n_features)`, or `(n_tasks, n_features, 1, …)`, to regularizers.
        rule: `"exact"`, or `"plain"` for the textbook `W ← prox(W̃, lr)`, which minimises
            `loss + R` only with SGD without momentum.
        horizon: `τ` as a multiple of the step that the optimizer takes, which is about the number
            of batches over which `S` averages the gradient. None adapts it to the noise.
        every: Run the prox at every k-th step only. Zeros are exact after those steps.
        warmup: The number of steps over which the strength rises linearly to its full value, or a
            function from the number of steps taken to a multiple of the strength.
        max_grad_norm: Clip the norm of all the gradients, with `S` added. Use it in place of
            `clip_grad_norm_`, which shortens `g` alone and so makes the regularizer stronger.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> x = torch.randn(200, 5)
        >>> y = x[:, :2] @ torch.tensor([[1.0, 2.0, -1.0], [2.0, -1.0, 1.0]])
        >>> layer = torch.nn.Linear(5, 3)
        >>> adam = torch.optim.Adam(layer.parameters(), lr=0.05)
        >>> optimizer = mtl.ProximalOptimizer(adam, {layer.weight: mtl.L21(0.5)})
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (layer(x) - y).square().mean().backward()
        ...     optimizer.step()
        >>> layer.weight.any(dim=0)
        tensor([ True,  True, False, False, False])
    """

    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    # `_step_supports_amp_scaling` is left unset on purpose. GradScaler then unscales the gradients
    # before S is added to them, and does not call a step that it skips, even for a fused optimizer.

    _inner: Optimizer
    _targets: Targets
    _settings: Settings

    def __init__(
        self,
        optimizer: Optimizer,
        regularizers: nn.Module | Mapping[Tensor, Regularizer] | Mapping[nn.Parameter, Regularizer],
        *,
        rule: Literal["exact", "plain"] = "exact",
        horizon: float | None = None,
        every: int = 1,
        warmup: int | Callable[[int], float] = 0,
        max_grad_norm: float | None = None,
    ) -> None:
        if isinstance(optimizer, ProximalOptimizer):
            raise TypeError(
                "optimizer is a ProximalOptimizer already. Wrap the inner one once, with all the "
                "regularizers; two on one parameter are written a + b."
            )
        _inner.check(optimizer)
        targets: Targets
        if isinstance(regularizers, nn.Module):
            targets = HeadTargets(regularizers)
        elif isinstance(regularizers, Mapping):
            targets = ListedTargets(regularizers, optimizer)
        else:
            raise TypeError(
                "regularizers must be a module with heads, or a dict such as "
                f"{{layer.weight: L21(0.1)}}, not a {type(regularizers).__name__}."
            )
        settings = Settings(rule, horizon, every, warmup, max_grad_norm)
        for target in targets.find(optimizer):
            check_shape(target.regularizer, target.parameter)
        # Optimizer.__init__ would empty the shared groups and state. This sets up the hooks alone.
        self.__setstate__({"_inner": optimizer, "_targets": targets, "_settings": settings})
        self._complete_state()

    @property
    def optimizer(self) -> Optimizer:
        """The inner optimizer."""
        return self._inner

    @property
    def max_grad_norm(self) -> float | None:
        """The limit on the gradients' norm. It can be changed between steps."""
        return self._settings.max_grad_norm

    @max_grad_norm.setter
    def max_grad_norm(self, limit: float | None) -> None:
        self._settings = replace(self._settings, max_grad_norm=limit)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step and return the closure's loss. `.grad` keeps the gradient of the loss."""
        step = Step(self._inner, self._targets, self._settings, self._cache)
        try:
            if closure is None:
                step.begin()
                loss = self._inner.step()
            else:
                loss = self._inner.step(partial(step.evaluate, closure))
            step.finish()
        finally:
            step.close()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as the inner optimizer does."""
        self._inner.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the inner optimizer. A head added to the module is regularized too."""
        self._inner.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's state dict, with an entry `"proximal"` for each regularized weight.

        The regularizers and the options are not stored: they are those given to the constructor.
        """
        for before in optimizer_hooks(self, "state_dict_pre"):
            before(self)
        state_dict = _state.save(self._inner)
        for after in optimizer_hooks(self, "state_dict_post"):
            state_dict = after(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`, or from the state dict of the inner optimizer alone."""
        state_dict = state_dict.copy()
        for before in optimizer_hooks(self, "load_state_dict_pre"):
            state_dict = before(self, state_dict) or state_dict
        _state.load(self._inner, state_dict)
        self._cache = StepCache()
        self._complete_state()
        for after in optimizer_hooks(self, "load_state_dict_post"):
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        # As in torch, hooks and a scheduler's patched `step` stay with the original.
        return {"_inner": self._inner, "_targets": self._targets, "_settings": self._settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._cache = StepCache()
        _INSTANCES.add(self)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self._settings).items())
        return f"ProximalOptimizer({self._inner!r}, {options})"

    def _complete_state(self) -> None:
        """Give our state to the parameters that have the inner one's, as Adagrad's do at once.

        torch.distributed.checkpoint loads only the entries that it finds, and takes a step to
        create them only if the state is empty.
        """
        for target in self._targets.find(self._inner):
            entry = self.state.get(target.parameter, {})
            # Entries that were loaded stay until the first step: a hold may yet be restored.
            is_missing = bool(entry) and _state.KEY not in entry
            if is_missing and (update := make_update(self._inner, target, self._settings)):
                _state.put(self._inner, target.parameter, update.state)


def restart(head: nn.Module) -> None:
    """Tell every ProximalOptimizer of this head that its parameters were solved anew.

    The old momentum is dropped. The subgradient is realigned at the next step, as after
    any write. Both follow from `optimizer.state`, so a run that is resumed here goes on alike.
    """
    for optimizer in list(_INSTANCES):
        for parameter in set(head.parameters()).intersection(_inner.parameters(optimizer)):
            _inner.reset_momentum(optimizer, parameter)


@torch.no_grad()  # This is no training step, so the head must not warn as in one.
def is_applied(head: Any) -> bool:
    """Whether some ProximalOptimizer regularizes each weight of the head that needs it."""
    waiting = {weight for weight in head.regularized_parameters() if weight.requires_grad}
    for optimizer in list(_INSTANCES):
        if not waiting.isdisjoint(_inner.parameters(optimizer)):
            with suppress(ValueError):  # An optimizer that its model has outgrown applies nothing.
                waiting -= {target.parameter for target in optimizer._targets.find(optimizer)}
    return not waiting
