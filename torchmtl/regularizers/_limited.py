"""A limit on the features or the rank, under a norm that is a sum over what the limit counts."""

from torch import Tensor

from torchmtl._opting import is_builtin
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasDomain
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._max_features import MaxFeatures
from torchmtl.regularizers._max_rank import MaxRank
from torchmtl.regularizers._nested import Nested
from torchmtl.regularizers._nesting import Nests
from torchmtl.regularizers._ridge import Ridged
from torchmtl.regularizers._trace import Trace


class Limited(Value, HasDomain):
    """The prox is the norm's, and then the limit's.

    The norm is homogeneous, so keeping a column or a factor gains half the square of what the
    norm's prox leaves of it. The longest of those are the ones to keep.
    """

    convex = False
    _fields = ("norm", "limit")
    norm: Regularizer
    limit: Regularizer

    def __init__(self, norm: Regularizer, limit: Regularizer) -> None:
        self._set(norm=norm, limit=limit)

    def __call__(self, w: Tensor) -> Tensor:
        return self.norm(w) + self.limit(w)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        return self.limit.prox(self.norm.prox(w, step), step)

    def make_feasible(self, w: Tensor) -> Tensor:
        return ask.make_feasible(self.limit, w)


def join_limit(terms: list[Regularizer], w: Tensor) -> list[Regularizer]:
    """A sum's terms, as one if they are such a norm and its limit, with or without a ridge.

    Only a solve joins them: an optimizer's stored state has a subgradient for each.
    """
    if len(terms) != 2:
        return terms
    norm, limit = terms
    kind = type(limit.term if isinstance(limit, Ridged) else limit)
    fits = (kind is MaxRank and type(norm) is Trace) or (
        kind is MaxFeatures and _by_column(norm, w)
    )
    return [Limited(norm, limit)] if fits else terms


def _by_column(norm: Regularizer, w: Tensor) -> bool:
    return all(
        isinstance(each, Nests) and is_builtin(type(each)) and each.column_values(w) is not None
        for each in (norm.norms if isinstance(norm, Nested) else [norm])
    )
