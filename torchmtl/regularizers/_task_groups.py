"""The group lasso over sets of tasks."""

from collections.abc import Iterable, Sequence
from numbers import Integral

from torch import Tensor

from torchmtl._frames import by_position
from torchmtl.prox import Amount
from torchmtl.regularizers._arguments import read_numbers
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import LONGEST_SHOWN, show
from torchmtl.regularizers._merge import merge
from torchmtl.regularizers._merged import Merged
from torchmtl.regularizers._norm import scaled_strengths
from torchmtl.regularizers._task_tree import Groups, TaskTree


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
        strengths, rows = (
            read_numbers(by_position(self, strength), "strength", infinite=True),
            _read_groups(groups),
        )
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
        trees = tuple(multiply(tree, factor) for tree in self._members)
        strength = scaled_strengths(self.strength, factor)
        return self._replace(strength=strength, _members=trees, _merged=merge(trees))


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
