"""Rewriting a sum as the fewest terms with closed-form proxes."""

from collections.abc import Iterable

from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._nested import nest
from torchmtl.regularizers._ridge import Ridge, Ridged


def merge(members: Iterable[Regularizer]) -> tuple[Regularizer, ...]:
    """The terms of a sum, with the one whose zeros matter most at the end."""
    terms = _collect(term for member in members for term in ask.terms(member))
    ridges = [term for term in terms if type(term) is Ridge]
    terms = nest([term for term in terms if type(term) is not Ridge])
    terms.sort(key=ask.precedence)
    for ridge in ridges:
        if terms and ridge.joins(terms[-1]):
            terms.append(Ridged(terms.pop(), ridge))
        else:
            terms.insert(0, ridge)
    return tuple(terms)


def _collect(terms: Iterable[Regularizer]) -> list[Regularizer]:
    """Add up like terms."""
    collected: list[Regularizer] = []
    for term in terms:
        for index, earlier in enumerate(collected):
            if (both := ask.plus(earlier, term) or ask.plus(term, earlier)) is not None:
                collected[index] = both
                break
        else:
            collected.append(term)
    return collected
