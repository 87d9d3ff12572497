"""Columns that vary only by rounding. Unless a penalty holds them down, their weights explode."""

import torch

from torchmtl._warnings import DataWarning, warn
from torchmtl.data import list_some
from torchmtl.regularizers import ask
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty

# A column's gain counts as signal at this many times what chance would give it.
SIGNIFICANT = 25.0


def without_dust(term: DataTerm, penalty: Penalty) -> DataTerm:
    """The term with such columns held at 0, unless the penalty charges for every large weight."""
    like = term.zeros()
    charges = all(
        any(own.dual_norm(like) is not None or ask.strong_convexity(own) > 0 for own in group)
        for group in penalty.groups
    )
    if charges and penalty.convex and not penalty.free_space(like).blocks:
        return term
    return term.dusted or term


def warn_about_dust(term: DataTerm, result: Iterate) -> None:
    """Name the columns that were left out, if the fit has more need of one than of any other."""
    assert term.dusted is not None
    dust = term.dusted.squares == 0
    weight = result.weight.masked_fill(dust, 0)
    neg_gradient = term.neg_gradient(weight, term.user_bias(weight, result.bias)).square().sum(0)
    gains = torch.where(term.squares > 0, neg_gradient / term.squares, 0)
    squares = term.summed(lambda loss, z: loss.squares(loss.derivatives(z)), weight, result.bias)
    chance = squares * term.design.n_outputs / term.n_scores
    least = (SIGNIFICANT * chance).maximum(gains.masked_fill(dust, 0).amax())
    if (missed := dust & (gains > least)).any():
        names = term.dataset.feature_names or range(len(missed))
        columns = list_some([names[index] for index in missed.nonzero()[:, 0].tolist()])
        warn(
            f"The columns {columns} of X vary by no more than {term.dataset.dtype} rounds their "
            "means or the other columns, so they were taken for rounding errors and left out. Yet "
            "they would help the fit: if they are real, centre and rescale them.",
            DataWarning,
        )
