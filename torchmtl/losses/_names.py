"""The user's `loss`: a name or an object, for all tasks or for each."""

from collections.abc import Hashable, Mapping, Sequence

from torchmtl._frames import check_keys
from torchmtl.losses._base import Loss
from torchmtl.losses._calibrated import Calibrated
from torchmtl.losses._cross_entropy import CrossEntropy
from torchmtl.losses._hinge import Hinge
from torchmtl.losses._huber import Huber
from torchmtl.losses._logistic import Logistic
from torchmtl.losses._poisson import Poisson
from torchmtl.losses._quantile import Absolute, Quantile
from torchmtl.losses._squared import Squared

LossChoice = str | Loss | Sequence[str | Loss] | Mapping[Hashable, str | Loss]
Losses = Loss | tuple[Loss, ...] | dict[Hashable, Loss]

LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "hinge": Hinge(),
    "huber": Huber(),
    "absolute": Absolute(),
    "quantile": Quantile(),
    "poisson": Poisson(),
    "calibrated": Calibrated(),
    "cross_entropy": CrossEntropy(),
}


def resolve_loss(loss: str | Loss) -> Loss:
    """The loss object for a name or a loss object."""
    if isinstance(loss, Loss):
        return loss
    choices = ", ".join(map(repr, LOSSES))
    if not isinstance(loss, str):
        raise TypeError(f"loss is {loss!r}; give a torchmtl.losses.Loss or one of {choices}.")
    if loss not in LOSSES:
        raise ValueError(f"loss is {loss!r}, which is unknown; choose one of {choices}.")
    return LOSSES[loss]


def resolve_losses(choice: LossChoice) -> Losses:
    """The user's `loss` with objects in place of names."""
    if isinstance(choice, Mapping):
        return {name: resolve_loss(loss) for name, loss in choice.items()}
    if isinstance(choice, Sequence) and not isinstance(choice, str):
        return tuple(map(resolve_loss, choice))
    return resolve_loss(choice)


def one_for_each(losses: Losses, names: Sequence[Hashable]) -> tuple[Loss, ...]:
    """The loss of each of these tasks. Those of one name share an entry of a dict."""
    if isinstance(losses, Loss):
        return (losses,) * len(names)
    if isinstance(losses, dict):
        check_keys(losses, "loss", names)
        return tuple(losses[name] for name in names)
    if len(losses) != len(names):
        raise ValueError(
            f"loss has {len(losses)} entries, but there are {len(names)} tasks. "
            "Give one loss, or one for each task."
        )
    return losses
