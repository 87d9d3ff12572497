"""One parameter's part in one step, and the textbook rule."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmtl._sharding import gather, scatter, working_dtype
from torchmtl.optim import _state
from torchmtl.optim._master_weights import MasterWeight, round_unbiased
from torchmtl.optim._scalars import Scalar, at_most, both, is_free_to_read, times
from torchmtl.optim._targets import ParameterTarget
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
    max_grad_norm: float | None = None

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
        limit = self.max_grad_norm
        if limit is not None and (not _is_at_least(limit, 0, Real) or limit == 0):
            raise ValueError(f"max_grad_norm must be None or a positive number, not {limit!r}.")

    def multiple(self, step: Scalar) -> Scalar:
        """The multiple of the regularizer that holds after `step` steps."""
        if not callable(self.warmup):
            return at_most((step + 1) / self.warmup, 1.0) if self.warmup else 1.0
        multiple = float(self.warmup(step))
        if not 0 <= multiple < inf:
            raise ValueError(f"warmup({step}) must be finite and at least 0, not {multiple}.")
        return multiple


class Update:
    """What surrounds the inner optimizer's step on a parameter that has a gradient.

    An update lasts for one step. `Step` calls `begin`, `gradient` for each gradient that the inner
    optimizer is to see, and `finish`, and then stores `state`.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        target: ParameterTarget,
        terms: tuple[Regularizer, ...],
        settings: Settings,
    ) -> None:
        self.parameter, self.regularizer, self.group = target
        self.optimizer, self.terms, self.settings = optimizer, terms, settings
        self.master: MasterWeight | None = None
        stored = _state.get(optimizer, self.parameter)
        self.is_first = not stored
        self.state = _state.moved_to(stored, self.parameter) or {"format": _state.FORMAT, "step": 0}
        self.fill_state()
        step = self.state["step"] = self._count(self.state["step"])
        self.multiple = settings.multiple(step)
        self.penalised = isinstance(self.multiple, Tensor) or self.multiple > 0
        self.prox_is_due = settings.every == 1 or (step + 1) % settings.every == 0
        # A rate on an accelerator is not read: the rules mask their results there instead.
        rate = self.group.get("lr")
        self.paused = (not torch.is_tensor(rate) or rate.is_cpu) and bool(rate == 0)

    @property
    def stepped(self) -> Tensor:
        """The tensor that the inner optimizer moves."""
        return self.parameter if self.master is None else self.master.weight

    def needs_count(self) -> bool:
        """Whether a step depends on the number of steps before it."""
        return self.settings.every > 1 or bool(self.settings.warmup) or self.master is not None

    def fill_state(self) -> None:
        """Add the entries that the rule needs and the state lacks."""
        raise NotImplementedError

    def begin(self, changed: bool) -> None:
        """Prepare the step. `changed`: the weight or regularizer may be new since the last."""

    def gradient(self, gradient: Tensor) -> Tensor:
        """What the inner optimizer sees in place of the data gradient."""
        return gradient if self.master is None else gradient.float()

    def added_loss(self) -> Tensor | float:
        """The term whose gradient `gradient` adds. It is 0 where the step began."""
        return 0.0

    def finish(self) -> None:
        """Apply the regularizer to the weight that the inner optimizer has moved."""
        raise NotImplementedError

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=working_dtype(self.parameter), device=self.parameter.device)

    def write(self, weight: Tensor) -> None:
        if self.master is not None:
            weight = round_unbiased(weight, self.parameter.dtype, self.state["step"])
        self.parameter.copy_(from_matrix(weight, self.parameter))

    def _count(self, step: Scalar) -> Scalar:
        """The steps taken. A replayed graph runs no Python, so there the device must count."""
        on_device = self.group.get("capturable") and not is_free_to_read(self.parameter)
        if not on_device or callable(self.settings.warmup):
            return int(step)
        return step if isinstance(step, Tensor) else self.zeros().fill_(step)


class PlainUpdate(Update):
    """W ← prox(W̃, lr), with the rates summed over the steps since the last prox."""

    def fill_state(self) -> None:
        if "rate_sum" not in self.state:
            self.state["rate_sum"] = self.zeros()
        if len(self.terms) > 1 and len(self.state.get("shares", ())) != len(self.terms):
            # Each term's subgradient at the last prox, from which the next one starts.
            self.state["shares"] = self.zeros(len(self.terms), *self.parameter.shape[:2])

    def finish(self) -> None:
        rate, rate_sum = self.group["lr"], self.state["rate_sum"]
        rate_sum.add_(times(rate.reshape(()) if torch.is_tensor(rate) else rate, self.multiple))
        if self.prox_is_due is not False:
            moved, due = as_matrix(self.stepped), both(rate_sum > 0, self.prox_is_due)
            self.write(torch.where(due, self._prox(moved, rate_sum, due), moved))
            rate_sum.masked_fill_(due, 0)

    def _prox(self, moved: Tensor, step: Tensor, due: Tensor) -> Tensor:
        if len(self.terms) < 2:
            return self.regularizer.prox(moved, step)
        shares = self.state["shares"]
        found = list(shares)
        for _ in range(PLAIN_SWEEPS):
            weight, found = sweep(self.terms, moved, step, found)
        torch.where(due, torch.stack(found), shares, out=shares)
        return weight


def as_matrix(tensor: Tensor) -> Tensor:
    """The whole matrix that a prox takes. It may share the tensor's memory."""
    whole = gather(tensor)
    return whole if whole.ndim == 2 else whole.flatten(1)


def from_matrix(matrix: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_matrix`."""
    return scatter(matrix if like.ndim == 2 else matrix.reshape(like.shape), like)


def _is_at_least(value: Any, least: int, kind: type) -> bool:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    return is_number and least <= value < inf
