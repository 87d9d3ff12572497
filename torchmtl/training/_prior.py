"""The ridge that a limit alone gets, as a prior on the weights: measured, or else guessed.

Features that training has made fit the training rows better than any others, and often separate
them. No validation on those rows can see that, so the guess goes by the history of the run.
"""

from collections.abc import Callable

from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.regularizers import Ridge
from torchmtl.solvers import DataTerm, LinearModel, Solution

# The prior's variance is this multiple of the weights' mean square. Weights far above the scale
# that training has reached would turn the backbone's next small steps into large ones.
GROWTH = 8.0
# For classification, the variance falls with this power of the number of epochs.
EPOCH_POWER = 2.0
# No step follows the last solve. Its prior gives a score this variance, and has at least this
# multiple of the weights' mean square.
SCORE_VARIANCE, LAST_GROWTH = 10.0, 1.5
# For this many epochs a network has memorised little, so its loss shows the labels' noise.
EARLY_EPOCHS = 2.0
# Later epochs fit that noise. The last prior's variance falls with a power of the epochs, which is
# this multiple of the noise above what clean labels show so early, and stops at this share.
NOISE_POWER, CLEAN_NOISE, LEAST_SHARE = 5.0, 0.2, 1 / 40
# The search on held-out rows changes the strength by this factor, at most this many times.
SEARCH_FACTOR, SEARCH_STEPS = 3.0, 8


def label_noise(known: float | None, epochs: float, unexplained: float) -> float:
    """The least share of the loss at W = 0 that training has left in its first epochs."""
    if known is None:
        return unexplained
    return min(known, unexplained) if epochs <= EARLY_EPOCHS else known


def guess_ridge(
    term: DataTerm, weight: Tensor, width: int, epochs: float, noise: float, last: bool, free: bool
) -> Ridge:
    """The ridge for a head whose outputs use `width` features each.

    Training has seen each row `epochs` times. For the last solve the features are standardised,
    unless a rank's directions are `free`.
    """
    epochs = max(epochs, 1) if term.null_fit.classifies.all() else 1.0
    # The floor is what `nn.Linear` starts with.
    size = max(float(weight.square().sum(1).mean()), 1 / 3) / width
    variance = GROWTH * size / epochs**EPOCH_POWER
    if last:
        wide = SCORE_VARIANCE / width / max(epochs - 1, 1)
        variance = GROWTH * size if free else max(wide, LAST_GROWTH * size)
        power = NOISE_POWER * max(noise - CLEAN_NOISE, 0)
        variance *= max(max(epochs / EARLY_EPOCHS, 1) ** -power, LEAST_SHARE)
    weight_of_a_label = float(term.task_weights.sum() / term.label_counts.sum())
    return Ridge(weight_of_a_label / variance)


def loss_of(model: LinearModel | Solution, term: DataTerm) -> float:
    with solving(model.weight.device):
        return float(term.task_losses(model.weight, model.bias).sum())


def best_ridge(solve: Callable[[Ridge], Solution], guess: Ridge, held_out: DataTerm) -> Solution:
    """Walk from the guess to stronger ridges, or else to weaker ones, while the loss falls."""
    first = best = solve(guess)
    least = loss_of(best, held_out)
    for factor in SEARCH_FACTOR, 1 / SEARCH_FACTOR:
        for power in range(1, SEARCH_STEPS + 1):
            trial = solve(Ridge(guess.strength * factor**power))
            if not (loss := loss_of(trial, held_out)) < least:
                break
            best, least = trial, loss
        if best is not first:
            break
    return best
