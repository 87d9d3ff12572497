"""What `a + b` and `2 * a` make. Both are regularizers, so the base class cannot name them."""

from torchmtl._opting import able
from torchmtl.prox import Amount
from torchmtl.regularizers._abilities import Composes
from torchmtl.regularizers._arguments import is_zero
from torchmtl.regularizers._base import Regularizer, add, multiply
from torchmtl.regularizers._scaled import Scaled
from torchmtl.regularizers._sum import Sum


@add.register(Regularizer)
def _add(first: Regularizer, second: Regularizer) -> Regularizer:
    return Sum([first, second])


@multiply.register(Regularizer)
def _multiply(regularizer: Regularizer, factor: Amount) -> Regularizer:
    own = able(regularizer, Composes, regularizer._outdated)
    if own is not None and (multiple := own.times(factor)) is not None:
        return multiple
    return Sum([]) if is_zero(factor) else Scaled(regularizer, factor)
