"""Groups of tasks of which any two are disjoint or nest."""

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount, kept_share, root, widen, without_autocast
from torchmtl.regularizers._arguments import cast
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._nesting import Nesting, Pattern
from torchmtl.regularizers._norm import GroupNorm, dual_norm_by_prox

Groups = tuple[tuple[int, ...], ...]


class TaskTree(GroupNorm):
    """Some of the groups of a `TaskGroups`. The prox shortens them from the leaves up.

    `layers` lists them by their numbers: those of one layer are disjoint, and the leaves are first.
    """

    _fields = ("strength", "groups", "layers")
    _precedence = 4
    _structure = frozenset({"groups"})
    groups: Groups
    layers: Groups
    # The groups' numbers, layer after layer, the rows that any names, and which names which.
    _order: Tensor
    _rows: Tensor
    _last_row: int
    _members: Tensor

    def __init__(self, strength: Amount, groups: Groups, layers: Groups) -> None:
        order = [index for layer in layers for index in layer]
        rows = sorted({row for group in groups for row in group})
        column = {row: place for place, row in enumerate(rows)}
        members = torch.zeros(len(order), len(rows), device="cpu")
        for place, index in enumerate(order):
            members[place, [column[row] for row in groups[index]]] = 1
        self._set_strength(strength)
        self._set(groups=groups, layers=layers, _members=members, _last_row=rows[-1])
        self._set(_order=torch.tensor(order, device="cpu"), _rows=torch.tensor(rows, device="cpu"))

    def _tables(self, w: Tensor, strength: Amount | None = None) -> tuple[Tensor, Tensor]:
        """`_members` for all the rows of `w`, and a column with each group's strength."""
        members = w.new_zeros(len(self._order), len(w))
        members.index_copy_(1, placed(self._rows, w), placed(self._members, w))
        strengths = w.new_ones(len(self.groups)) * (
            self._strength(w) if strength is None else strength
        )
        return members, strengths[placed(self._order, w), None]

    def _excluded(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(widen(w), cast(self.strength, widen(w)))
        return (members * strengths.isinf()).any(0)[:, None]

    def column_values(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(w)
        with without_autocast(w):
            return (root(members @ w.square()) * strengths).sum(0)

    def _value(self, w: Tensor) -> Tensor:
        return self.column_values(w).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        layers = (table.split([len(layer) for layer in self.layers]) for table in self._tables(w))
        for members, strengths in zip(*layers, strict=True):
            with without_autocast(w):
                kept = kept_share(members @ w.square(), step * strengths)
            covered, home = members.max(0)
            w = w * torch.where(covered[:, None] > 0, kept[home], 1)
        return w

    def dual_norm(self, g: Tensor) -> Tensor:
        return dual_norm_by_prox(self, self._read(g), self._newton_steps).to(g.dtype)

    def _newton_steps(self, rest: Tensor) -> Tensor:
        return divide_or_zero(rest.square().sum(0), self.column_values(rest))

    def feature_scores(self, g: Tensor) -> Tensor:
        """One Newton step towards each column's dual norm: from 1 if it lies above, else from 0."""
        rest = self._prox(g, 1.0)
        scores = torch.where(rest.any(0), 1 + self._newton_steps(rest), self._newton_steps(g))
        return torch.where(self._unpenalised(g).any(), torch.inf, scores)

    def _unpenalised(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(w)
        return ~(members * strengths).any(0)

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace.of_tasks(w, self._unpenalised(w))

    def check_shape(self, w: Tensor) -> None:
        if self._last_row >= len(w):
            raise ValueError(
                f"groups names the row {self._last_row}, but the weight has {len(w)} "
                "rows; number them from 0."
            )

    def nesting(self) -> Nesting:
        return Nesting(40, needs=Pattern.COLUMNS, keeps=Pattern.SIGNS)
