"""Steps on a half-precision weight, which would lose those below its resolution.

In bfloat16, 1 − 0.001 is 1, so a penalty would never bring such a weight to 0. The inner optimizer
therefore steps on a float32 master copy, and the result is rounded up or down in proportion.
Nothing more is stored, so checkpoints stay as they are.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmtl._sharding import working_dtype
from torchmtl._warnings import warn
from torchmtl.optim._inner import takes_master_weights
from torchmtl.optim._scalars import Scalar

PERIOD = 2**16
# Odd multiples of the period by the golden ratio and by √2, less the whole parts. Their own
# multiples fill the period evenly, along the steps and along the entries.
STRIDE_IN_TIME, STRIDE_IN_SPACE = 40503, 27145


class MasterWeight:
    """A float32 copy that takes a parameter's place in an optimizer for one step at a time.

    Its tensors last from step to step, since torch.compile knows them by their identity.
    """

    def __init__(self, parameter: Tensor) -> None:
        self.parameter, self.weight = parameter, parameter.detach().float()
        self.state: dict[str, Any] = {}

    def fits(self) -> bool:
        weight, parameter = self.weight, self.parameter
        return weight.device == parameter.device and weight.shape == parameter.shape

    def swap_in(self, optimizer: Optimizer, group: dict[str, Any]) -> None:
        self.weight.copy_(self.parameter)
        own = optimizer.state[self.parameter]
        for name in self.state.keys() - own.keys():
            del self.state[name]
        for name, value in own.items():
            is_half = isinstance(value, Tensor) and value.dtype is self.parameter.dtype
            self.state[name] = _copy(value, self.state.get(name), torch.float) if is_half else value
        optimizer.state[self.weight] = self.state
        _replace(group["params"], self.parameter, self.weight)

    def swap_out(self, optimizer: Optimizer, group: dict[str, Any]) -> None:
        _replace(group["params"], self.weight, self.parameter)
        own = optimizer.state[self.parameter]
        for name, value in optimizer.state.pop(self.weight, {}).items():
            is_wide = isinstance(value, Tensor) and value.ndim > 0
            own[name] = _copy(value, own.get(name), self.parameter.dtype) if is_wide else value


class MasterWeights(dict[Tensor, MasterWeight | None]):
    """Each half-precision parameter's master; None if the inner optimizer takes none."""

    def of(self, parameter: Tensor, optimizer: Optimizer) -> MasterWeight | None:
        if parameter.dtype is working_dtype(parameter):
            return None
        if parameter not in self and not takes_master_weights(optimizer):
            self[parameter] = None
            warn(
                f"A regularized weight is in {parameter.dtype}, where the small steps of "
                f"{type(optimizer).__name__} may be lost, so that it never reaches 0. Keep "
                "the head in float32 under autocast, or use one of torch's first-order optimizers.",
                UserWarning,
            )
        elif parameter not in self or ((master := self[parameter]) and not master.fits()):
            self[parameter] = MasterWeight(parameter)
        return self[parameter]


def round_unbiased(exact: Tensor, dtype: torch.dtype, step: Scalar) -> Tensor:
    """One of the two nearest values of `dtype`, so that the mean over the steps is exact.

    The choice follows from the step alone: ranks and resumed runs make the same one.
    """
    near = exact.to(dtype)
    error = exact - near
    far = near.nextafter(torch.full_like(near, torch.inf).copysign(error.to(dtype)))
    entries = torch.arange(exact.numel(), device=exact.device).view(exact.shape)
    count = step.long() if isinstance(step, Tensor) else step
    level = (entries * STRIDE_IN_SPACE + count * STRIDE_IN_TIME) % PERIOD / PERIOD
    return torch.where(error.abs() > level * (far.float() - near).abs(), far, near)


def _copy(value: Tensor, into: Tensor | None, dtype: torch.dtype) -> Tensor:
    return value.to(dtype) if into is None else into.copy_(value)


def _replace(parameters: list[Tensor], old: Tensor, new: Tensor) -> None:
    parameters[:] = [new if each is old else each for each in parameters]
