"""The structure that a regularizer found in a matrix, as a set to refit within."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import reduce

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, eigh_psd, svd
from torchmtl.regularizers import (
    Ball,
    Constraint,
    FreeSpace,
    HasDomain,
    HasFreeSpace,
    Regularizer,
    StepsPerFeature,
    Sum,
    ask,
)

# The most rounds in which a matrix is given its rank and its zeros at once.
POLISHING_ROUNDS = 2000


class Within(Regularizer, StepsPerFeature, HasDomain, HasFreeSpace):
    """The constraint of a matrix's zeros, ties, factors and signs. Its prox is a projection.

    A low rank is kept by keeping the directions in the features, so that the tasks' loadings are
    free. Beside scattered zeros, ties or signs no loading can move alone, and each feature's
    column is rescaled instead.

    Args:
        matrix: A solved weight, or a part of one.
        regularizer: What it was solved under.
        rank: Its rank, or None if the regularizer does not lower that.

    Attributes:
        span: The subspace in which the whole weight moves, which gives a refit its duality gap.
            None if it is not known.
    """

    def __init__(self, matrix: Tensor, regularizer: Regularizer, rank: int | None) -> None:
        self.used = matrix != 0
        self.runs = _runs(matrix) if "ties" in ask.structure(regularizer) else None
        members = regularizer.terms if isinstance(regularizer, Sum) else (regularizer,)
        self.cones = [each for each in members if _is_cone(each)]
        self.directions: Tensor | None = None
        self.columns: Tensor | None = None
        self.span: FreeSpace | None = None

        rows, columns = self.used.any(1), self.used.any(0)
        if rank is None or rank >= min(int(rows.sum()), int(columns.sum())):
            return
        if self.runs is None and not self.cones and torch.equal(self.used, rows.outer(columns)):
            self.directions = svd(matrix)[2][:rank]
        else:
            exact = self._polished(matrix, rank)
            self.columns = divide_or_zero(exact, exact.norm(dim=0))

    def __repr__(self) -> str:
        return f"Within({int(self.used.sum())} weights)"

    def __call__(self, w: Tensor) -> Tensor:
        """0: a solver's iterates are results of `prox`, or lie between two of those."""
        return (w * 0).sum()

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        return self.make_feasible(w)

    def conjugate(self, g: Tensor) -> Tensor | None:
        return None if self.span is None else g.new_zeros(())

    def free_space(self, w: Tensor) -> FreeSpace:
        return self.span or FreeSpace()

    def make_feasible(self, w: Tensor) -> Tensor:
        if self.directions is not None:
            w = w @ self.directions.T @ self.directions
        elif self.columns is not None:
            w = self.columns * (w * self.columns).sum(0)
        elif self.runs is not None:
            means = torch.zeros_like(w).scatter_reduce_(0, self.runs, w, "mean", include_self=False)
            w = means.gather(0, self.runs)
        w = w * self.used
        for cone in self.cones:
            w = cone.prox(w, 1.0)
        return w

    def feature_steps(self, steps: Tensor) -> Tensor:
        return steps if self.directions is None else steps.amin()

    @property
    def is_everything(self) -> bool:
        """Whether every matrix lies within."""
        return self.is_mask and not self.cones and bool(self.used.all())

    def same_as(self, other: Within) -> bool:
        """Whether the two are known to be one set."""
        masks = self.is_mask and other.is_mask and torch.equal(self.used, other.used)
        return masks and self.cones == other.cones

    @property
    def is_mask(self) -> bool:
        """Whether only zeros and signs are kept."""
        return self.runs is None and self.directions is None and self.columns is None

    def projection_beside(self, loose: Tensor) -> Callable[[Tensor], Tensor]:
        """The projection on the span of this subspace and of some entries that move alone."""
        if not loose.any():
            return self.make_feasible
        bound = self.used & ~loose
        if self.directions is not None:
            on_bound = _on_directions(self.directions, bound)
        elif self.columns is not None:
            on_bound = _on_runs(self.columns * bound, torch.zeros_like(bound, dtype=torch.long))
        else:
            assert self.runs is not None
            on_bound = _on_runs(bound, self.runs)
        return lambda w: torch.where(loose, w, on_bound(w))

    def _polished(self, matrix: Tensor, rank: int) -> Tensor:
        """Under a sum only one term's structure is exact. Alternating projections make all so."""
        for _ in range(POLISHING_ROUNDS):
            left, values, right = svd(matrix)
            if values[rank] <= 4 * torch.finfo(matrix.dtype).eps * values[0]:
                break
            matrix = self.make_feasible(left[:, :rank] * values[:rank] @ right[:rank])
        return matrix


def span_of(parts: Collection[Within]) -> FreeSpace | None:
    """The subspace of their sums. None under signs, or if several keep more than their zeros."""
    finer = [part for part in parts if not part.is_mask]
    if len(finer) > 1 or any(part.cones for part in parts):
        return None
    nothing = torch.zeros_like(next(iter(parts)).used)
    loose = reduce(torch.logical_or, (part.used for part in parts if part.is_mask), nothing)
    if finer:
        return FreeSpace.of_projection(loose, finer[0].projection_beside(loose))
    everything = FreeSpace.on_every_feature(loose)
    return everything if loose.all() else everything.narrowed(loose)


def _on_directions(directions: Tensor, entries: Tensor) -> Callable[[Tensor], Tensor]:
    """The projection of each task's row on the directions, cut down to that task's entries."""
    pairs = directions.T[:, :, None] * directions.T[:, None, :]
    values, vectors = eigh_psd(torch.tensordot(entries.to(pairs.dtype), pairs, 1))
    inverted = torch.where(values > torch.finfo(values.dtype).eps ** 0.75, 1 / values, 0)
    inverses = vectors * inverted[:, None] @ vectors.mT
    return lambda w: (
        (((w * entries) @ directions.T)[:, None] @ inverses)[:, 0] @ directions * entries
    )


def _on_runs(pattern: Tensor, runs: Tensor) -> Callable[[Tensor], Tensor]:
    """The projection on the multiples of a pattern, with one factor for each run of a column."""

    def project(w: Tensor) -> Tensor:
        own = pattern.to(w.dtype)
        along, size = (torch.zeros_like(w).scatter_add_(0, runs, own * each) for each in (w, own))
        return own * divide_or_zero(along, size).gather(0, runs)

    return project


def _runs(matrix: Tensor) -> Tensor | None:
    """In each column, the number of each entry's run of equal neighbours; None without a tie."""
    differs = matrix[1:] != matrix[:-1]
    if (differs | (matrix[1:] == 0)).all():
        return None
    return torch.nn.functional.pad(differs.cumsum(0), (0, 0, 1, 0))


def _is_cone(member: Regularizer) -> bool:
    """Whether this is a constraint that shrinks nothing, as on the signs."""
    return isinstance(member, Constraint) and member.convex and not isinstance(member, Ball)
