"""The ridge that a limit alone gets, as a prior on the weights.

Features that training has made fit the training rows better than any others, and often separate
them. No validation on those rows can see that, so the prior goes by the history of the run.
"""

from typing import NamedTuple

from torch import Tensor

from torchmtl.regularizers import Ridge
from torchmtl.solvers import DataTerm

# The prior's variance is this multiple of the weights' mean square. Weights far above the scale
# that training has reached would turn the backbone's next small steps into large ones.
GROWTH = 8.0
# For classes, it narrows with this power of the passes over the rows. Targets set their own scale.
WEAR = 2.0
# No step follows the last solve. Its prior gives a score this variance, and is at least so many
# times as wide as the weights are. Directions that are set free have more to gain.
SCORE_VARIANCE, LAST_GROWTH, FREE_GROWTH = 10.0, 1.5, 8.0
# For so many passes a network has learnt little by heart, so its loss shows the labels' noise.
HONEST_PASSES = 2.0
# Each later pass fits more of that noise. The last prior narrows with a power of the passes, which
# is this multiple of the noise beyond what even clean labels leave so early, down to this share.
NOISE_WEAR, CLEAN, NARROWEST = 5.0, 0.2, 1 / 40


class Exposure(NamedTuple):
    """What training has made of the rows.

    Attributes:
        passes: How often it has seen each.
        noise: The least share of the loss at W = 0 that it left in its first passes, if known.
            A first cut that comes later shows less of it, and so narrows the prior less.
    """

    passes: float
    noise: float | None

    def seeing(self, unexplained: float) -> "Exposure":
        """With the share of a sample's loss that the trained head leaves now."""
        if self.noise is None:
            return self._replace(noise=unexplained)
        is_honest = self.passes <= HONEST_PASSES
        return self._replace(noise=min(self.noise, unexplained)) if is_honest else self


def ridge_in_between(term: DataTerm, weight: Tensor, exposure: Exposure) -> Ridge:
    return _ridge(term, GROWTH * _mean_square(weight) / max(_passes(term, exposure), 1) ** WEAR)


def last_ridge(term: DataTerm, weight: Tensor, exposure: Exposure, free: bool) -> Ridge:
    """Unless the directions are `free`, the features are standardised."""
    passes, size = _passes(term, exposure), _mean_square(weight)
    wide = SCORE_VARIANCE / weight.shape[1] / max(passes - 1, 1)
    variance = FREE_GROWTH * size if free else max(wide, LAST_GROWTH * size)
    power = NOISE_WEAR * max((exposure.noise or 0) - CLEAN, 0)
    return _ridge(term, variance * max(max(passes / HONEST_PASSES, 1) ** -power, NARROWEST))


def _passes(term: DataTerm, exposure: Exposure) -> float:
    return exposure.passes if term.null_fit.classifies.all() else 1.0


def _mean_square(weight: Tensor) -> float:
    """At least what `nn.Linear` starts with."""
    return max(float(weight.square().mean()), 1 / (3 * weight.shape[1]))


def _ridge(term: DataTerm, variance: float) -> Ridge:
    weight_of_a_label = float(term.task_weights.sum() / term.label_counts.sum())
    return Ridge(weight_of_a_label / variance)
