"""A penalty's null space: the directions along which it is constant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchmtl._numerics import svd

Basis = Tensor | None
Projection = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class FreeBlock:
    """The weights `basis @ A` on some features, for any `A`.

    `features` is a boolean mask. `basis` is `(n_tasks, q)` with orthonormal columns, or None
    where every task is free. `entries` narrows the block further: a mask like the weight, which is
    the same for all tasks that the basis ties together. `projection` is the orthogonal one on a
    subspace that has no such form; its block holds every feature.
    """

    features: Tensor
    basis: Tensor | None = None
    entries: Tensor | None = None
    projection: Projection | None = None

    @property
    def is_whole(self) -> bool:
        """Whether every weight of its features is free."""
        return self.basis is None and self.entries is None and self.projection is None

    @property
    def mask(self) -> Tensor:
        """Where it may be non-zero, in a shape that broadcasts to the weight."""
        return self.features if self.entries is None else self.entries

    def on(self, features: Tensor) -> FreeBlock:
        """The block within some features that hold it."""
        entries = None if self.entries is None else self.entries[:, features]
        return replace(self, features=self.features[features], entries=entries)


@dataclass(frozen=True)
class FreeSpace:
    """A subspace of weights: non-empty blocks on disjoint features. No block means {0}.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> first = mtl.regularizers.FreeSpace.of(torch.tensor([True, False]))
        >>> first.project(torch.ones(1, 2))
        tensor([[1., 0.]])
    """

    blocks: tuple[FreeBlock, ...] = ()

    def project(self, w: Tensor) -> Tensor:
        """The orthogonal projection of `w` on the subspace."""
        projection = torch.zeros_like(w)
        for block in self.blocks:
            basis = None if block.basis is None else block.basis.to(w.dtype)
            inside = w if basis is None else basis @ (basis.mT @ w)
            inside = inside if block.projection is None else block.projection(inside)
            projection = torch.where(block.mask, inside, projection)
        return projection

    @classmethod
    def of(cls, features: Tensor, basis: Tensor | None = None) -> FreeSpace:
        """The space of one block, which may be empty."""
        if not features.any() or (basis is not None and basis.shape[1] == 0):
            return cls()
        spans_all = basis is None or basis.shape[0] == basis.shape[1]
        return cls((FreeBlock(features, None if spans_all else basis),))

    @classmethod
    def on_every_feature(cls, w: Tensor, basis: Tensor | None = None) -> FreeSpace:
        """The same directions among the tasks for all features; without a basis, everything."""
        return cls.of(w.new_ones(w.shape[1], dtype=torch.bool), basis)

    @classmethod
    def of_task_mean(cls, w: Tensor) -> FreeSpace:
        """The weights that are the same for all tasks."""
        return cls.on_every_feature(w, w.new_full((len(w), 1), len(w) ** -0.5))

    @classmethod
    def of_tasks(cls, w: Tensor, tasks: Tensor) -> FreeSpace:
        """The weights of the tasks in a mask."""
        return cls.on_every_feature(w, torch.eye(len(w), dtype=w.dtype, device=w.device)[:, tasks])

    @classmethod
    def of_projection(cls, w: Tensor, projection: Projection) -> FreeSpace:
        """Any subspace, by the orthogonal projection on it. It combines with no other."""
        return cls((FreeBlock(w.new_ones(w.shape[1], dtype=torch.bool), projection=projection),))

    def narrowed(self, entries: Tensor) -> FreeSpace:
        """The part on some entries. A later `&` or `|` of two spaces forgets them."""
        masks = ((block.basis, entries & block.mask) for block in self.blocks)
        return FreeSpace(tuple(FreeBlock(m.any(0), basis, m) for basis, m in masks if m.any()))

    def __and__(self, other: FreeSpace) -> FreeSpace:
        """The intersection: the null space of a sum of two regularizers."""
        return FreeSpace(self._overlaps(other, _intersection))

    def __or__(self, other: FreeSpace) -> FreeSpace:
        """The span of both: the null space for a weight made of two parts."""
        if other is self or not (self.blocks and other.blocks):
            return self if self.blocks else other
        return FreeSpace(self._overlaps(other, _span) + self._beyond(other) + other._beyond(self))

    def _overlaps(
        self, other: FreeSpace, combine: Callable[[Basis, Basis], Basis]
    ) -> tuple[FreeBlock, ...]:
        blocks: tuple[FreeBlock, ...] = ()
        for a, b in product(self.blocks, other.blocks):
            blocks += FreeSpace.of(a.features & b.features, combine(a.basis, b.basis)).blocks
        return blocks

    def _beyond(self, other: FreeSpace) -> tuple[FreeBlock, ...]:
        """The blocks, on the features where `other` has none."""
        blocks: tuple[FreeBlock, ...] = ()
        for block in self.blocks:
            features = block.features
            for taken in other.blocks:
                features = features & ~taken.features
            blocks += FreeSpace.of(features, block.basis).blocks
        return blocks


def unpenalised_part(free: FreeSpace, cone: FreeSpace | None, g: Tensor) -> Tensor:
    """The part of a negative gradient along the directions in which the penalty is constant."""
    if cone is None or not cone.blocks:
        return free.project(g)
    along = free.project(g)
    return along + cone.project(g - along).clamp_min(0)


def cone_conjugate(cone: FreeSpace, g: Tensor) -> Tensor:
    """Infinity if `g` is positive along these directions by more than rounding, and else 0."""
    rounding = 1e3 * torch.finfo(g.dtype).eps * g.abs().amax(0)
    return torch.where((cone.project(g) > rounding).any(), torch.inf, g.new_zeros(()))


def _intersection(a: Basis, b: Basis) -> Basis:
    if a is None or b is None:
        return b if a is None else a
    _, apart, right = _departures(a, b)
    return b @ right[~apart].mT


def _span(a: Basis, b: Basis) -> Basis:
    if a is None or b is None:
        return None
    left, apart, _ = _departures(a, b)
    return torch.cat([a, left[:, apart]], dim=1)


def _departures(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The singular vectors of what `b` has outside `a`, and which of them are not rounding."""
    left, sines, right = svd(b - a @ (a.mT @ b))
    return left, sines > torch.finfo(a.dtype).eps ** 0.5, right
