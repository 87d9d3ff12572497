"""Sums and multiples: what `a + b` and `2 * a` make."""

import operator
from collections.abc import Iterable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchmtl.prox import Amount, amount, precise, widen, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import Limit
from torchmtl.regularizers._arguments import cast, current, is_zero
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import show
from torchmtl.regularizers._combination import Combination, Joined, majorize_each
from torchmtl.regularizers._coupled import dual_norm_of_sum
from torchmtl.regularizers._nested import nest
from torchmtl.regularizers._ridge import Ridge, Ridged
from torchmtl.regularizers._splitting import alternate, dual_pass


def merge(members: Iterable[Regularizer]) -> tuple[Regularizer, ...]:
    """A sum as the fewest terms with closed-form proxes. The zeros of the last matter most."""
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


class Merged(Combination):
    """A sum of any `_members`. Its `_terms` are what `merge` makes of them."""

    _members: tuple[Regularizer, ...]

    def _merge(self, members: Sequence[Regularizer]) -> None:
        self._set(_members=tuple(members))
        self._set_terms(*merge(members))

    def __call__(self, w: Tensor) -> Tensor:
        values = [term(w) for term in self._members] or [(widen(w) * 0).sum().to(w.dtype)]
        return reduce(operator.add, values)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        x, terms = widen(w), self._terms
        if len(terms) == 1:
            return terms[0].prox(w, step)
        step = amount(step, x, x.shape[1], "step")
        if not terms:
            return w.clone()
        result = alternate(partial(dual_pass, terms, x, step), x, len(terms), self)
        return ask.make_feasible(self, result).to(w.dtype)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if not self._terms:
            return g.new_zeros(())
        return self._terms[0].conjugate(g) if len(self._terms) == 1 else None

    def dual_norm(self, g: Tensor) -> Tensor | None:
        """The least m with g ∈ m·∂R(0). If that takes iterations, an upper bound within 1e-6."""
        if len(self._terms) == 1:
            return self._terms[0].dual_norm(g)
        for term in self._terms:
            if term.convex and term.dual_norm(g) is None and term.conjugate(g) is None:
                return None  # A user's term that does not say what it does at 0.
        norms = merge(ask.kinks(self._terms, g))
        if len(norms) < 2:
            return norms[0].dual_norm(g) if norms else None
        x = precise(widen(g))
        with torch.no_grad(), without_autocast(x):
            return dual_norm_of_sum([ask.for_solving(norm, x) for norm in norms], x).to(g.dtype)

    def closed_terms(self) -> tuple[Regularizer, ...]:
        return self._terms

    def check_shape(self, w: Tensor) -> None:
        for member in self._members:
            ask.check(member, w)


class Sum(Merged):
    """`R₁(W) + R₂(W) + …`, which is what `a + b` makes.

    The prox has a closed form for like terms, for anything plus `Ridge`, for sums of `L1`, `L1Inf`,
    `L21` and one `GroupLasso`, and for those with `NonNegative` or `Fused`. Otherwise, as for
    `Trace + L1`, `prox` and `dual_norm` iterate, and give a `ConvergenceWarning` if they end short.
    The solvers and the optimizer do not call them: they work with the terms.

    Args:
        terms: The regularizers. With none, the penalty is 0.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.L21(0.1) + 2 * mtl.Ridge(0.1)
        L21(0.1) + Ridge(0.2)
        >>> _ == mtl.Sum([mtl.L21(0.1), mtl.Ridge(0.2)])
        True
    """

    _fields = ("terms",)
    terms: tuple[Regularizer, ...]

    def __init__(self, terms: Sequence[Regularizer]) -> None:
        if isinstance(terms, Regularizer):
            raise TypeError(f"terms is {terms!r}; give a list of regularizers.")
        flat: list[Regularizer] = []
        for term in terms:
            if not isinstance(term, Regularizer):
                raise TypeError(f"terms holds {term!r}; give regularizers such as L21(0.1).")
            if ask.parts(term):
                raise TypeError(
                    f"{term!r} cannot be a term of a sum. Add the other term to its parts, as in "
                    "Decomposed(shared=L21(a) + Ridge(b), own=L1(c))."
                )
            flat += term.terms if isinstance(term, Sum) else [term]
        self._set(terms=tuple(flat))
        self._merge(flat)

    def __repr__(self) -> str:
        if len(self.terms) < 2:
            return f"Sum({list(self.terms)!r})"
        return " + ".join(map(repr, self.terms))

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        return Sum([ask.with_limit(term, limit, size) for term in self.terms])

    def majorize(self, w: Tensor) -> Regularizer | None:
        bounds = majorize_each(self.terms, [w] * len(self.terms))
        return None if bounds is None else Sum(bounds)

    def at_strength(self, factor: float) -> Regularizer:
        return Sum([ask.at_strength(term, factor) for term in self.terms])

    def times(self, factor: Amount) -> Regularizer:
        return Sum([multiply(term, factor) for term in self.terms])


def multiply(regularizer: Regularizer, factor: Amount) -> Regularizer:
    """`factor * regularizer`, for a factor that has been checked."""
    if (multiple := ask.times(regularizer, factor)) is not None:
        return multiple
    return Sum([]) if is_zero(factor) else Scaled(regularizer, factor)


class Scaled(Joined):
    """`factor·R` for a positive factor, where R has no strength of its own to scale."""

    _fields = ("term", "factor")
    factor: Amount

    def __init__(self, term: Regularizer, factor: Amount) -> None:
        self._set_terms(term)
        self._set(factor=factor)

    def __repr__(self) -> str:
        return f"{show(self.factor)} * {self.term!r}"

    def _value(self, w: Tensor) -> Tensor:
        return self.term(w) * cast(self.factor, w)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        """A user's term gets the weight as it came, and checks it itself."""
        return self._prox(w, step)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self.term.prox(w, step * cast(self.factor, w))

    def _for_term(self, g: Tensor) -> Tensor:
        return g / cast(self.factor, g)

    def conjugate(self, g: Tensor) -> Tensor | None:
        value = self.term.conjugate(self._for_term(g))
        return None if value is None else value * cast(self.factor, g)

    def closed_terms(self) -> tuple[Regularizer, ...]:
        inner = ask.terms(self.term)
        return tuple(self if each is self.term else multiply(each, self.factor) for each in inner)

    def times(self, factor: Amount) -> Regularizer:
        return multiply(self.term, factor if is_zero(factor) else factor * self.factor)

    def at_strength(self, factor: float) -> Regularizer:
        return multiply(ask.at_strength(self.term, factor), self.factor)

    def strong_convexity(self) -> float:
        return ask.strong_convexity(self.term) * current(self.factor)

    def _with_terms(self, terms: Sequence[Regularizer]) -> Regularizer:
        return multiply(terms[0], self.factor)
