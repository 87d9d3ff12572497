"""From the user's `init` to a first iterate."""

import torch
from torch import Tensor

from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty
from torchmtl.solvers._result import LinearModel, Solution


def starting_point(
    init: Solution | LinearModel | Tensor | None,
    term: DataTerm,
    regularizer: Regularizer | None,
    penalty: Penalty,
) -> Iterate | None:
    """A feasible iterate at `init`. Without parts of the same names, the first takes it all."""
    if init is None:
        return None
    if not isinstance(init, Solution | LinearModel | Tensor):
        raise TypeError(f"init is a {type(init).__name__}; give a Solution or a weight tensor.")
    like = term.zeros()
    weight = (init if isinstance(init, Tensor) else init.weight).detach()
    if weight.shape != like.shape:
        raise ValueError(
            f"init has a weight of shape {tuple(weight.shape)}, but this problem's is "
            f"{tuple(like.shape)}: outputs by features."
        )
    if weight.device not in (like.device, term.dataset.features.device):
        raise ValueError(
            f"init is on the device {weight.device}, but the solve is on {like.device}; move it."
        )
    if not weight.isfinite().all():
        raise ValueError("init holds NaN or infinity; give finite weights, or None.")

    names = [] if regularizer is None else list(ask.parts(regularizer))
    parts = like.new_zeros(len(penalty.groups), *like.shape)
    if not isinstance(init, Tensor) and names and set(names) == set(init.parts):
        parts.copy_(torch.stack([init.parts[name] for name in names]))
    else:
        parts[0] = weight.to(like)
    parts = penalty.make_feasible(term.design.unscaled(parts))

    if not isinstance(init, Tensor):
        weight = term.design.unscaled(weight.to(like))
        return Iterate(parts, term.centered_bias(weight, init.bias.to(like)))
    return Iterate(parts, like[:, 0])
