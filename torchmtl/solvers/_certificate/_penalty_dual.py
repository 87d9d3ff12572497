"""The penalty's conjugate at a negative gradient, term by term."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._objective import Iterate, Penalty


def split_neg_gradient(
    penalty: Penalty, neg_gradient: Tensor, iterate: Iterate, steps: Callable[[], Sequence[Tensor]]
) -> list[Tensor]:
    """Each term's share of the negative gradient. Within each part they add up to all of it."""
    if penalty.closed_form:
        return [neg_gradient] * len(penalty.terms)
    own_steps = steps()
    moved = torch.stack(
        [part + step * neg_gradient for part, step in zip(iterate.parts, own_steps, strict=True)]
    )
    known = iterate.subgradients
    if known is None:
        known = penalty.prox(moved, own_steps, None, sweeps=20)[1]
        assert known is not None

    shares = []
    for index, (group, span) in enumerate(zip(penalty.groups, penalty.spans, strict=True)):
        own, step = list(known[span]), own_steps[index]
        # The last term takes what its subdifferential allows: on a zero column, anything small.
        point = moved[index] - step * known[span][:-1].sum(0)
        own[-1] = (point - group[-1].prox(point, step)) / step
        _fit_cone(group, own, neg_gradient)
        shares += _absorb(group, own, neg_gradient - reduce(operator.add, own))
    return shares


def _fit_cone(group: Sequence[Regularizer], shares: list[Tensor], neg_gradient: Tensor) -> None:
    """Where only W ≥ 0 resists the gradient, scale that term's share to all of it."""
    cones = {i: cone for i, term in enumerate(group) if (cone := ask.free_cone(term, neg_gradient))}
    if not cones:
        return
    (index, cone), alone = cones.popitem(), ask.unsigned_free_space(group, neg_gradient)
    along = cone.project(shares[index])
    held = along.clamp_max(0)
    has, needs = alone.project(held), alone.project(neg_gradient).clamp_max(0)
    is_known = has < 1e3 * torch.finfo(neg_gradient.dtype).eps * held.amin(0)
    fitted = torch.where(is_known, held * (needs / has), needs)
    is_alone = alone.project(torch.ones_like(neg_gradient)) > 0.5
    shares[index] = shares[index] - along + torch.where(is_alone, fitted, held)


def _absorb(group: Sequence[Regularizer], shares: list[Tensor], rest: Tensor) -> list[Tensor]:
    """Hand out the rest, first to terms with a finite conjugate, and to none in its null space."""
    size = rest.abs().amax()
    order = sorted(range(len(group)), key=lambda index: -index)
    order.sort(key=lambda index: not _has_full_domain(group[index], rest))
    for index in order:
        free = ask.unsigned_free_space([group[index]], rest)
        passed = free.project(rest)
        shares[index] = shares[index] + (rest - passed)
        rest = passed
        if not free.blocks:
            return shares
    # Null spaces at an angle to each other may leave some of it, and then there is no bound.
    rounding = 1e3 * torch.finfo(rest.dtype).eps * size.maximum(shares[0].abs().amax())
    shares[0] = torch.where(rest.abs().amax() <= rounding, shares[0], torch.nan)
    return shares


def _has_full_domain(term: Regularizer, like: Tensor) -> bool:
    return ask.finite_conjugate(term) or term.dual_norm(like) is None


def scaled_conjugates(
    penalty: Penalty, shares: Sequence[Tensor]
) -> list[tuple[Tensor | None, Tensor]]:
    """Factors that make the shares feasible (None for 1), each with the conjugate there."""
    needed: list[Tensor] = []
    optional: list[Tensor] = []
    for term, share in zip(penalty.terms, shares, strict=True):
        if (norm := term.dual_norm(share)) is not None:
            (optional if ask.finite_conjugate(term) else needed).append(norm)
    # Under a weak ridge, it is cheaper to shrink the duals than to pay the ridge's conjugate.
    choices = [needed, needed + optional] if optional else [needed]

    results = []
    for norms in choices:
        scale = reduce(torch.maximum, norms).clamp_min(1).reciprocal() if norms else None
        total = shares[0].new_zeros(())
        for term, share in zip(penalty.terms, shares, strict=True):
            value = term.conjugate(share if scale is None else scale * share)
            assert value is not None
            total = total + value
        results.append((scale, total))
    return results
