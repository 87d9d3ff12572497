"""A standardised fit penalises the weight in other units than a training step does."""

import torch

from torchmtl._warnings import DataWarning, warn
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers import Solution

# Features that are about standard already leave the penalty within this share.
ALIKE = 0.1


@torch.no_grad()
def penalised_in_other_units(solution: Solution) -> bool:
    """Whether the solution's regularizer makes something else of the weight as it is."""
    scale, regularizer = solution.feature_scale, solution.regularizer
    if scale is None or regularizer is None:
        return False
    named = ask.parts(regularizer)
    pairs = [(part, solution.parts[name]) for name, part in named.items()]
    # The two multiples lie on either side of a ball's edge.
    return not all(
        part(multiple * weight).isclose(part(multiple * weight * scale), rtol=ALIKE, atol=0)
        for part, weight in pairs or [(regularizer, solution.weight)]
        for multiple in (1 - ALIKE, 1 + ALIKE)
    )


def warn_of_other_units(regularizer: Regularizer) -> None:
    warn(
        f"The head was solved with standardize=True, but training applies {regularizer!r} to the "
        "weight as it is, and so will leave that solution. Put BatchNorm1d(affine=False) before "
        "the head, or give it a regularizer with the strengths s * solution.feature_scale.",
        DataWarning,
    )
