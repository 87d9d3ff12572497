"""Block alternation: the prox of a sum from the proxes of its terms."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl._numerics import eigh_psd
from torchmtl._warnings import ConvergenceWarning, warn
from torchmtl.prox import Amount, precise, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer

MAX_PASSES = 10_000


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


def alternate(
    one_pass: Callable[[Sequence[Tensor]], tuple[Tensor, list[Tensor]]],
    v: Tensor,
    n_blocks: int,
    owner: Regularizer,
) -> Tensor:
    """Repeat a pass over blocks like `v` until they settle, and return its last result.

    With two blocks a pass is a proximal gradient step on the second, so momentum speeds it up.
    The momentum is dropped whenever it points against the pass.
    """
    size = float(v.detach().norm())
    tolerance = max(1e-11, 2 * torch.finfo(v.dtype).eps) * size
    previous = ahead = v.new_zeros(n_blocks, *v.shape)
    run = 0
    for _ in range(MAX_PASSES):
        result, found = one_pass(ahead.unbind())
        blocks = torch.stack(found)
        # A pass does not read the first block.
        move, stride = (blocks - ahead).detach()[1:], blocks - previous
        change = float(move.norm())
        if not change > tolerance:
            return result
        run = run + 1 if owner.convex and (move * stride.detach()[1:]).sum() > 0 else 1
        previous, ahead = blocks, blocks + (run - 1) / (run + 2) * stride
    warn(
        f"The prox of {owner!r} was still changing by {change / size:.1e} of the weight after "
        f"{MAX_PASSES} passes. Try float64, or a shorter step.",
        ConvergenceWarning,
    )
    return result
