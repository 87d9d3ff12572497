"""One parameter's part in one step, and the textbook rule."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchmtl._sharding import gather, scatter, working_dtype
from torchmtl.optim._state import FORMAT, State, follow
from torchmtl.optim._targets import Target
from torchmtl.regularizers import Regularizer, sweep

# The passes over the terms of a sum. A fixed number needs no word from the device.
PLAIN_SWEEPS = 8


@dataclass(frozen=True)
class Settings:
    """The options of a ProximalOptimizer."""

    rule: str
    horizon: float | None
    every: int
    warmup: int | Callable[[int], float]

    def __post_init__(self) -> None:
        if self.rule not in ("exact", "plain"):
            raise ValueError(f"rule must be 'exact' or 'plain', not {self.rule!r}.")
        if self.horizon is not None and not _is_at_least(self.horizon, 1, Real):
            raise ValueError(f"horizon must be None or a number from 1 up, not {self.horizon!r}.")
        if self.horizon is not None and self.rule == "plain":
            raise ValueError("horizon has no meaning under rule='plain'. Leave it out.")
        if not _is_at_least(self.every, 1, Integral):
            raise ValueError(f"every must be a whole number from 1 up, not {self.every!r}.")
        if not callable(self.warmup) and not _is_at_least(self.warmup, 0, Integral):
            raise ValueError(
                "warmup must be a whole number of steps, or a function from the step to a multiple "
                f"of the strength, not {self.warmup!r}."
            )

    def multiple(self, step: int) -> float:
        """The multiple of the regularizer that holds after `step` steps."""
        if not callable(self.warmup):
            return min(1.0, (step + 1) / max(self.warmup, 1))
        multiple = float(self.warmup(step))
        if not 0 <= multiple < inf:
            raise ValueError(f"warmup({step}) must be finite and at least 0, not {multiple}.")
        return multiple


class Update:
    """What surrounds the inner optimizer's step on a parameter that has a gradient."""

    def __init__(
        self, target: Target, terms: tuple[Regularizer, ...], state: State, settings: Settings
    ) -> None:
        self.parameter, self.regularizer, self.group = target
        self.terms, self.settings = terms, settings
        self.state = follow(state, self.parameter) or {"format": FORMAT, "step": 0}
        self.fill_state()
        self.multiple = settings.multiple(self.state["step"])
        self.prox_is_due = (self.state["step"] + 1) % settings.every == 0
        # A rate on an accelerator is not read: the rules mask their results there instead.
        rate = self.group.get("lr")
        self.paused = (not torch.is_tensor(rate) or rate.is_cpu) and bool(rate == 0)

    def fill_state(self) -> None:
        """Add the entries that the rule needs and the state lacks."""
        raise NotImplementedError

    def begin(self, disturbed: bool) -> None:
        """Prepare the step. `disturbed`: the weight or regularizer may be new since the last."""

    def gradient(self, gradient: Tensor) -> Tensor:
        """What the inner optimizer sees in place of the data gradient."""
        return gradient

    def added_loss(self) -> Tensor | float:
        """The term whose gradient `gradient` adds. It is 0 where the step began."""
        return 0.0

    def finish(self) -> None:
        """Apply the regularizer to the weight that the inner optimizer has moved."""
        raise NotImplementedError

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=working_dtype(self.parameter), device=self.parameter.device)

    def write(self, weight: Tensor) -> None:
        self.parameter.copy_(scatter(weight, self.parameter))


class PlainUpdate(Update):
    """W ← prox(W̃, lr), with the rates summed over the steps since the last prox."""

    def fill_state(self) -> None:
        if "rate_sum" not in self.state:
            self.state["rate_sum"] = self.zeros()
        if len(self.terms) > 1 and len(self.state.get("shares", ())) != len(self.terms):
            # Each term's subgradient at the last prox, from which the next one starts.
            self.state["shares"] = self.zeros(len(self.terms), *self.parameter.shape)

    def finish(self) -> None:
        rate, rate_sum = self.group["lr"], self.state["rate_sum"]
        rate_sum.add_(rate.reshape(()) if torch.is_tensor(rate) else rate, alpha=self.multiple)
        if self.prox_is_due:
            moved = gather(self.parameter)
            self.write(torch.where(rate_sum > 0, self._prox(moved, rate_sum), moved))
            rate_sum.zero_()

    def _prox(self, moved: Tensor, step: Tensor) -> Tensor:
        if len(self.terms) < 2:
            return self.regularizer.prox(moved, step)
        shares = self.state["shares"]
        found = list(shares)
        for _ in range(PLAIN_SWEEPS):
            weight, found = sweep(self.terms, moved, step, found)
        torch.where(step > 0, torch.stack(found), shares, out=shares)
        return weight


def _is_at_least(value: Any, least: int, kind: type) -> bool:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    return is_number and least <= value < inf
