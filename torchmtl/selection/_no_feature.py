"""The warning for a fit that kept no feature."""

from torchmtl._numerics import solving
from torchmtl._warnings import DataWarning, warn
from torchmtl.regularizers import Regularizer, ask
from torchmtl.selection._max_strength import kink, silencing_multiple
from torchmtl.solvers import DataTerm


def warn_no_feature(term: DataTerm, regularizer: Regularizer | None) -> None:
    """Say that the weight is zero on these data, and below which strength it would not be."""
    with solving(term.task_weights.device):
        norm = None if regularizer is None else kink(regularizer, term.zeros())
        multiple = 0.0 if norm is None else silencing_multiple(term, norm, {})
    advice = "No feature lowers the loss by more than the tolerance; check the data."
    if regularizer is not None and multiple > 0:
        strength = (ask.arguments(regularizer) or {}).get("strength")
        largest = f"{multiple:.3g} times this one"
        if isinstance(strength, int | float):
            largest = f"{multiple * strength:.3g}"
        advice = f"The largest useful strength is {largest}; try a tenth of that."
    warn(
        f"The fit under {regularizer!r} kept no feature, so it predicts a constant. {advice}",
        DataWarning,
    )
