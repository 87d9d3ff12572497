"""A weight that is a sum of parts."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from types import MappingProxyType
from typing import Any, overload

import torch
from torch import Tensor

from torchmtl.prox import Amount, amount, precise, widen, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasDomain, HasFreeSpace, Limit
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._combination import majorize_each
from torchmtl.regularizers._coupled import cheapest_split
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._splitting import alternate
from torchmtl.regularizers._sum import multiply


class Decomposed(Value, HasFreeSpace, HasBounds, HasDomain):
    """`W = W₁ + W₂ + …` at the cost `R₁(W₁) + R₂(W₂) + …`: each named part has its own structure.

    A head holds one parameter for each part, and a solution has them in `parts`.

    The value and the prox take a mapping from each name to its matrix, and then act part by part.
    On one matrix they are those of the cheapest split, `min Σ R_k(W_k)` over `Σ W_k = W`, which
    takes iterations and convex parts.

    Args:
        parts: The regularizers as a mapping, for a configuration file.
        **named: The regularizers as keywords.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> dirty = mtl.Decomposed(shared=mtl.L1Inf(1.5), own=mtl.L1(1.0))
        >>> shared, own = torch.tensor([[2.0], [2.0]]), torch.tensor([[1.0], [0.0]])
        >>> dirty({"shared": shared, "own": own}), dirty(shared + own)
        (tensor(4.), tensor(4.))
    """

    _named: dict[str, Regularizer]

    def __init__(
        self, parts: Mapping[str, Regularizer] | None = None, **named: Regularizer
    ) -> None:
        example = "as in Decomposed(shared=L21(0.1), own=L1(0.1))"
        if parts is not None and (named or not isinstance(parts, Mapping)):
            raise TypeError(f"parts is {parts!r}; give one mapping, or keywords {example}.")
        named = dict(parts or named)
        if not named:
            raise ValueError(f"Decomposed has no parts; name them, {example}.")
        for name, part in named.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise ValueError(f"A part is named {name!r}; give an identifier, {example}.")
            if not isinstance(part, Regularizer) or ask.parts(part):
                raise TypeError(
                    f"The part {name} is {part!r}; give a regularizer without parts, {example}."
                )
        self._set(_named=named, convex=all(part.convex for part in named.values()))

    @property
    def parts(self) -> Mapping[str, Regularizer]:
        """The regularizer of each part, by name."""
        return MappingProxyType(self._named)

    def __repr__(self) -> str:
        return f"Decomposed({', '.join(f'{name}={part!r}' for name, part in self._named.items())})"

    def __call__(self, w: Tensor | Mapping[str, Tensor]) -> Tensor:
        if isinstance(w, Mapping):
            return reduce(operator.add, (part(own) for _, part, own in self._match(w)))
        x = precise(self._read_whole(w))
        with torch.no_grad(), without_autocast(x):
            parts = [ask.for_solving(part, x) for part in self._named.values()]
            split, subgradient = cheapest_split(parts, x.detach())
        # The split is optimal, so the gradient may hold it fixed.
        value = self(dict(zip(self._named, split, strict=True)))
        return (value + (subgradient * (x - x.detach())).sum()).to(w.dtype)

    @overload
    def prox(self, w: Tensor, step: float | Tensor) -> Tensor: ...

    @overload
    def prox(self, w: Mapping[str, Tensor], step: float | Tensor) -> dict[str, Tensor]: ...

    def prox(
        self, w: Tensor | Mapping[str, Tensor], step: float | Tensor
    ) -> Tensor | dict[str, Tensor]:
        if isinstance(w, Mapping):
            return {name: part.prox(own, step) for name, part, own in self._match(w)}
        x = precise(self._read_whole(w))
        step = amount(step, x, name="step")

        def one_pass(blocks: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
            found: list[Tensor] = []
            for index, part in enumerate(self._named.values()):
                rest = reduce(operator.sub, [*found, *blocks[index + 1 :]], x)
                found.append(part.prox(rest, step))
            return reduce(operator.add, found), found

        return alternate(one_pass, x, len(self._named), self).to(w.dtype)

    def conjugate(self, g: Tensor) -> Tensor | None:
        values = _all_known([part.conjugate(g) for part in self._named.values()])
        return reduce(operator.add, values) if values else None

    def dual_norm(self, g: Tensor) -> Tensor | None:
        """The largest of the parts' dual norms, since each part has the gradient `g`."""
        norms = _all_known([part.dual_norm(g) for part in self._named.values()])
        return reduce(torch.maximum, norms) if norms else None

    def _match(self, w: Mapping[str, Tensor]) -> list[tuple[str, Regularizer, Tensor]]:
        if set(w) != set(self._named):
            raise ValueError(f"w has the parts {list(w)}; give exactly {list(self._named)}.")
        return [(name, part, w[name]) for name, part in self._named.items()]

    def _read_whole(self, w: Tensor) -> Tensor:
        if not self.convex:
            raise ValueError(
                f"{self!r} is not convex, so the cheapest split of one matrix cannot be found. "
                "Give a mapping from each name to its part."
            )
        return widen(w)

    def arguments(self) -> dict[str, Any]:
        return {"parts": dict(self._named)}

    def named_parts(self) -> Mapping[str, Regularizer]:
        return MappingProxyType(self._named)

    def closed_terms(self) -> tuple[Regularizer, ...]:
        # One free part can hold the whole weight.
        return (self,) if all(ask.terms(part) for part in self._named.values()) else ()

    def check_shape(self, w: Tensor) -> None:
        for part in self._named.values():
            ask.check(part, w)

    def for_solving(self, w: Tensor) -> Regularizer:
        named = {name: ask.for_solving(part, w) for name, part in self._named.items()}
        return self._replace(_named=named)

    def free_space(self, w: Tensor) -> FreeSpace:
        return reduce(operator.or_, (ask.free_space(part, w) for part in self._named.values()))

    def majorize(self, w: Tensor | Mapping[str, Tensor]) -> Regularizer | None:
        """Only the parts say where each bound should touch, so one matrix gives None."""
        if not isinstance(w, Mapping):
            return None
        bounds = majorize_each(list(self._named.values()), [own for *_, own in self._match(w)])
        return None if bounds is None else Decomposed(dict(zip(self._named, bounds, strict=True)))

    def make_feasible(self, w: Tensor) -> Tensor:
        return torch.where(self(w).isinf(), self.prox(w, 0.0), w)

    def limits(self) -> tuple[Limit, ...]:
        return tuple(
            Limit(limit.of, limit.size, name)
            for name, part in self._named.items()
            for limit in ask.limits(part)
        )

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer | None:
        if limit.part is None or limit.part not in self._named:
            return None
        changed = ask.with_limit(self._named[limit.part], Limit(limit.of, limit.size), size)
        return Decomposed({**self._named, limit.part: changed})

    def at_strength(self, factor: float) -> Regularizer:
        return Decomposed({k: ask.at_strength(part, factor) for k, part in self._named.items()})

    def times(self, factor: Amount) -> Regularizer:
        return Decomposed({name: multiply(part, factor) for name, part in self._named.items()})


def _all_known(values: list[Tensor | None]) -> list[Tensor]:
    """The values, or none of them if one is missing."""
    known = [value for value in values if value is not None]
    return known if len(known) == len(values) else []
