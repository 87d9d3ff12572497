"""Block alternation: the prox of a sum from the proxes of its terms."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl._algorithms import Composite, Point, ProximalGradient, Scheme
from torchmtl._numerics import eigh_psd
from torchmtl._warnings import ConvergenceWarning, warn
from torchmtl.prox import Amount, precise, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer

MAX_PASSES = 10_000
# From the blocks to a result and the new blocks.
Pass = Callable[[Sequence[Tensor]], tuple[Tensor, list[Tensor]]]


def sweep(
    terms: Sequence[Regularizer], v: Tensor, step: Amount, subgradients: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """One pass of dual block alternation towards the prox of the sum of `terms` at `v`.

    It starts from one subgradient for each term, zeros at first, and returns `w` with the new
    ones, so that `w = v − step·Σ subgradients`. `w` is the output of the last term's prox, whose
    zeros are exact. The step must be positive. Nothing is read back from the device.
    """
    shifts = [step * subgradient for subgradient in subgradients]
    w, shifts = dual_pass(terms, v, step, shifts)
    return w, [shift / step for shift in shifts]


def dual_pass(
    terms: Sequence[Regularizer], v: Tensor, step: Amount, shifts: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """`sweep` on the subgradients times the step, which also exist at step 0."""
    found: list[Tensor] = []
    results = []
    for index, term in enumerate(terms):
        point = reduce(operator.sub, [*found, *shifts[index + 1 :]], v)
        results.append(term.prox(point, step))
        found.append(point - results[-1])
    return _sparse_low_rank(terms, v, step, results) or (last_result(terms, results), found)


def _sparse_low_rank(
    terms: Sequence[Regularizer], v: Tensor, step: Amount, results: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]] | None:
    """Under a limit on the rank and a term that scales columns, a pass that is exact in both.

    Within the column space that the limit has found, the prox of the sum is the other term's.
    """
    if len(terms) != 2 or (terms[0].convex and terms[1].convex):
        return None
    limits = [{limit.of: limit.size for limit in ask.limits(term)} for term in terms]
    low, sparse = (0, 1) if "rank" in limits[0] else (1, 0)
    scales = set(limits[sparse]) == {"features"} or ask.column_norms(terms[sparse])
    if not (scales and "rank" in limits[low]):
        return None
    with without_autocast(v):
        rows = precise(results[low].detach())
        basis = eigh_psd(rows @ rows.mT)[1].flip(1)[:, : limits[low]["rank"]].to(v.dtype)
        inside = basis @ (basis.mT @ v)
    scaled = terms[sparse].prox(inside, step)
    # The last term may hold a ridge.
    w = terms[low].prox(scaled, step) * scaled.any(0) if low else scaled
    shifts = [inside - scaled, v - inside + scaled - w]
    return w, shifts if low else shifts[::-1]


def last_result(terms: Sequence[Regularizer], results: Sequence[Tensor]) -> Tensor:
    """The last of the terms' results, with the zeros of earlier groups that overlap its own."""
    w = results[-1]
    for term, result in zip(terms[:-1], results, strict=False):
        if "groups" in ask.structure(term):
            w = w * (result != 0)
    return w


def alternate(one_pass: Pass, v: Tensor, n_blocks: int, owner: Regularizer) -> Tensor:
    """Repeat a pass over blocks like `v` until they settle, and return its last result."""
    size = float(v.detach().norm())
    tolerance = max(1e-11, 2 * torch.finfo(v.dtype).eps) * size
    passes, zero = _Passes(one_pass), v.new_zeros(())
    start = passes.at(v.new_zeros(n_blocks, *v.shape), zero)
    scheme = Scheme(step="lipschitz", momentum="nesterov" if owner.convex else None)
    descent = ProximalGradient(passes, start, zero + 1, scheme)
    for _ in range(MAX_PASSES):
        descent.advance()
        if not passes.change > tolerance:
            return passes.result
    warn(
        f"The prox of {owner!r} was still changing by {passes.change / size:.1e} of the weight "
        f"after {MAX_PASSES} passes. Try float64, or a shorter step.",
        ConvergenceWarning,
    )
    return passes.result


class _Passes(Composite):
    """With two blocks a pass is a proximal gradient step on the second, so FISTA speeds it up.

    A pass does not read the first block. The step is fixed, so a point needs nothing but its x.
    """

    def __init__(self, one_pass: Pass) -> None:
        self._one_pass = one_pass

    def at(self, x: Tensor, image: Tensor) -> Point:
        return Point(x, image, image, image)

    def step(self, point: Point, lipschitz: Tensor) -> Point:
        self.result, found = self._one_pass(point.x.unbind())
        blocks = torch.stack(found)
        self.change = float((blocks - point.x).detach()[1:].norm())
        return point._replace(x=blocks)

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return (first.detach()[1:] * second.detach()[1:]).sum()

    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        return derivatives * image
