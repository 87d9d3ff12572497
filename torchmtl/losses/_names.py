"""The losses by name."""

from torchmtl.losses._base import Loss
from torchmtl.losses._calibrated import Calibrated
from torchmtl.losses._cross_entropy import CrossEntropy
from torchmtl.losses._hinge import Hinge
from torchmtl.losses._huber import Huber
from torchmtl.losses._logistic import Logistic
from torchmtl.losses._poisson import Poisson
from torchmtl.losses._quantile import Absolute, Quantile
from torchmtl.losses._squared import Squared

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
