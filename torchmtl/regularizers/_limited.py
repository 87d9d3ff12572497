"""Sums that hold a limit on the features or the rank."""

from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasDomain, Limit
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._combination import Joined
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._max_features import MaxFeatures
from torchmtl.regularizers._max_rank import MaxRank
from torchmtl.regularizers._norm import Nests
from torchmtl.regularizers._ridge import Ridged
from torchmtl.regularizers._trace import Trace


class Limited(Value, HasDomain):
    """A limit under a norm that is a sum over what it counts. The norm's prox comes first.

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

    def closed_terms(self) -> tuple[Regularizer, ...]:
        """A sum that is made of it gets the two terms back."""
        return self.norm, self.limit


class InSubspace(Joined):
    """The ℓ2,1 norm of a weight whose columns must lie in the span of an orthonormal `basis`.

    Its value does not check that demand: it serves solves, whose points come from the prox.
    """

    _fields = ("term", "basis")
    basis: Tensor

    def __init__(self, term: Regularizer, basis: Tensor) -> None:
        self._set_terms(term)
        self._set(basis=basis)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self.term.prox(self.make_feasible(w), step)

    def make_feasible(self, w: Tensor) -> Tensor:
        return self.basis.to(w) @ (self.basis.to(w).mT @ w)

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())

    def _for_term(self, g: Tensor) -> Tensor:
        return self.make_feasible(g)

    def free_space(self, w: Tensor) -> FreeSpace:
        return super().free_space(w) & FreeSpace.on_every_feature(w, self.basis.to(w))


def join_limit(terms: list[Regularizer], w: Tensor) -> list[Regularizer]:
    """A sum's terms, as one if they are such a norm and its limit, with or without a ridge.

    Only a solve joins them: an optimizer's stored state has a subgradient for each.
    """
    if len(terms) != 2:
        return terms
    norm, limit = terms
    kind = type(limit.term if isinstance(limit, Ridged) else limit)
    if kind is MaxFeatures:
        fits = isinstance(norm, Nests) and norm.column_values(w) is not None
    else:
        fits = kind is MaxRank and type(norm) is Trace
    return [Limited(norm, limit)] if fits else terms


def feature_budget(regularizer: Regularizer | None) -> MaxFeatures | None:
    """The limits on the whole weight's features, if one term of the regularizer holds them all."""
    terms = () if regularizer is None or ask.parts(regularizer) else ask.terms(regularizer)
    holders = [term for term in terms if _feature_limits(term)]
    if len(holders) != 1:
        return None
    sizes = {limit.of: limit.size for limit in _feature_limits(holders[0])}
    keep = next((own.keep for own in ask.members(holders[0]) if isinstance(own, MaxFeatures)), ())
    return MaxFeatures(sizes.get("features"), sizes.get("per_output"), keep)


def without_budget(regularizer: Regularizer) -> Regularizer:
    """The regularizer without its limits on the whole weight's features."""
    for limit in _feature_limits(regularizer):
        regularizer = ask.with_limit(regularizer, limit, None)
    return regularizer


def summands(regularizer: Regularizer) -> list[Regularizer]:
    """Its terms, with a ridge apart from the term that it had joined."""
    pairs = ((t.term, t.ridge) if isinstance(t, Ridged) else (t,) for t in ask.terms(regularizer))
    return [term for pair in pairs for term in pair]


def _feature_limits(regularizer: Regularizer) -> list[Limit]:
    return [each for each in ask.limits(regularizer) if each.of != "rank" and each.part is None]
