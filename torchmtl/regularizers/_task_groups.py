"""The group lasso over sets of tasks."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl._frames import by_position
from torchmtl.prox import Amount, root, shrinkage_factor, widen, without_autocast
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._arguments import cast, read_numbers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import LONGEST_SHOWN, Weighted, scaled_strengths, show
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._nested import TreeNorm
from torchmtl.regularizers._norm import Nesting, Pattern
from torchmtl.regularizers._sum import Merged, multiply

Groups = tuple[tuple[int, ...], ...]


class TaskGroups(Merged):
    """`Σ_g s_g·Σ_j ‖W[g, j]‖₂`: a feature is used by all the tasks of a group, or by none of them.

    Groups that are disjoint or nest, as in a taxonomy, have a closed-form prox. Where they overlap,
    `prox` and `dual_norm` iterate as those of a `Sum` do. A task in no group is not penalised.

    Args:
        strength: One number, or one for each group, where infinity holds a group's rows at 0.
            Nothing corrects for the groups' sizes.
        groups: For each group, the numbers of its rows in the weight.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[3.0, 0.3], [4.0, 0.4], [0.5, 4.0]])
        >>> mtl.TaskGroups(2.5, [[0, 1], [2]]).prox(w, 1.0)
        tensor([[1.5000, 0.0000],
                [2.0000, 0.0000],
                [0.0000, 1.5000]])
    """

    _fields = ("strength", "groups")
    strength: float | Tensor
    groups: Groups

    def __init__(
        self, strength: float | Sequence[float] | Tensor, groups: Sequence[Sequence[int]]
    ) -> None:
        strengths = read_numbers(by_position(self, strength), "strength", infinite=True)
        rows = _read_groups(groups)
        if isinstance(strengths, Tensor) and strengths.ndim and len(strengths) != len(rows):
            raise ValueError(
                f"strength has {len(strengths)} values, but there are {len(rows)} groups; give one "
                "for each, or a single number."
            )
        self._set(strength=strengths, groups=rows)
        self._merge([TaskTree(strengths, rows, layers) for layers in _trees(rows)])

    def __repr__(self) -> str:
        is_short = sum(map(len, self.groups)) <= 2 * LONGEST_SHOWN
        groups = [list(rows) for rows in self.groups] if is_short else f"<{len(self.groups)} sets>"
        return f"{type(self).__name__}({show(self.strength)}, groups={groups})"

    def times(self, factor: Amount) -> Regularizer:
        multiple = self._replace(strength=scaled_strengths(self.strength, factor))
        multiple._merge([multiply(tree, factor) for tree in self._members])
        return multiple


class TaskTree(Weighted, TreeNorm, HasFreeSpace):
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

    def _tables(self, w: Tensor, strength: Amount) -> tuple[Tensor, Tensor]:
        """`_members` for all the rows of `w`, and a column with each group's strength."""
        members = w.new_zeros(len(self._order), len(w))
        members.index_copy_(1, placed(self._rows, w), placed(self._members, w))
        strengths = w.new_ones(len(self.groups)) * strength
        return members, strengths[placed(self._order, w), None]

    def _excluded(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(widen(w), cast(self.strength, widen(w)))
        return (members * strengths.isinf()).any(0)[:, None]

    def column_values(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(w, self._strength(w))
        with without_autocast(w):
            return (root(members @ w.square()) * strengths).sum(0)

    def _value(self, w: Tensor) -> Tensor:
        return self.column_values(w).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        sizes = [len(layer) for layer in self.layers]
        layers = (table.split(sizes) for table in self._tables(w, self._strength(w)))
        for members, strengths in zip(*layers, strict=True):
            with without_autocast(w):
                kept = shrinkage_factor(members @ w.square(), step * strengths)
            covered, home = members.max(0)
            w = w * torch.where(covered[:, None] > 0, kept[home], 1)
        return w

    def feature_scores(self, g: Tensor) -> Tensor:
        """One Newton step towards each column's dual norm: from 1 if it lies above, else from 0."""
        rest = self._prox(g, 1.0)
        scores = torch.where(rest.any(0), 1 + self._newton_steps(rest), self._newton_steps(g))
        return torch.where(self._unpenalised(g).any(), torch.inf, scores)

    def _unpenalised(self, w: Tensor) -> Tensor:
        members, strengths = self._tables(w, self._strength(w))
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


def _read_groups(groups: Sequence[Sequence[int]]) -> Groups:
    advice = "give a list of lists of the weight's rows, such as [[0, 1], [2, 3], [0, 1, 2, 3]]"

    def listed(value: object) -> list:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, str | dict) or not isinstance(value, Iterable):
            raise TypeError(f"groups has {value!r} in place of a list; {advice}.")
        return list(value)

    found = [listed(group) for group in listed(groups)]
    if not found:
        raise ValueError(f"groups is empty; {advice}.")
    for index, group in enumerate(found):
        whole = all(isinstance(row, Integral) and not isinstance(row, bool) for row in group)
        if not (group and whole and min(group) >= 0 and len(set(group)) == len(group)):
            raise ValueError(f"groups[{index}] is {group!r}; {advice}, none twice in a group.")
    return tuple(tuple(sorted(map(int, group))) for group in found)


def _trees(groups: Groups) -> list[Groups]:
    """The layers of a few trees that hold all the groups. The fullest comes last."""
    # For each tree: every row's highest group so far, and each group's layer.
    trees: list[tuple[dict[int, int], dict[int, int]]] = []
    for index in sorted(range(len(groups)), key=lambda index: len(groups[index])):
        rows = set(groups[index])
        for tops, heights in [*trees, ({}, {})]:  # noqa: B007
            below = {tops[row] for row in rows if row in tops}
            if all(rows.issuperset(groups[other]) for other in below):
                break
        if not heights:
            trees.append((tops, heights))
        heights[index] = 1 + max((heights[other] for other in below), default=-1)
        tops.update(dict.fromkeys(rows, index))

    return [
        tuple(
            tuple(index for index, own in heights.items() if own == height)
            for height in range(1 + max(heights.values()))
        )
        for _, heights in reversed(trees)
    ]
