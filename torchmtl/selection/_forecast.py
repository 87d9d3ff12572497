"""Where a solve along a grid starts: at a guess from the solutions before it and beside it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.solvers import Solution


class MeanPath:
    """The mean of the folds' paths so far. A point is the parts, with the bias beside them."""

    def __init__(self) -> None:
        self.points: list[Tensor] = []
        self._count = 0

    def add(self, solutions: Sequence[Solution]) -> None:
        self._count += 1
        points = [_point(solution) for solution in solutions]
        for mean, point in zip(self.points, points, strict=False):
            mean.lerp_(point, 1 / self._count)
        self.points = self.points or points

    def solution(self, index: int, like: Solution) -> Solution:
        """The mean at one place of the grid, in a solution with the same parts."""
        return _at(self.points[index], like)


def forecast(
    earlier: Sequence[Solution], strengths: Sequence[float], guide: MeanPath | None
) -> Solution | None:
    """A guess of the next solution on a grid of multiples; None if the last one is as good.

    The path of a norm is about linear in the strength. With a guide, that holds much better for
    this fold's distance from the guide.
    """
    index = len(earlier)
    if index < 2:
        return None
    last, before = _point(earlier[-1]), _point(earlier[-2])
    ratio = (strengths[index] - strengths[index - 1]) / (
        strengths[index - 1] - strengths[index - 2]
    )
    step = ratio * (last - before)
    if guide is not None and guide.points:
        theirs = guide.points
        step += theirs[index] - theirs[index - 1] - ratio * (theirs[index - 1] - theirs[index - 2])
    return _at(last + step, earlier[-1]) if step.any() else None


def _point(solution: Solution) -> Tensor:
    parts = list(solution.parts.values()) or [solution.weight]
    return torch.cat([*parts, solution.bias[:, None]], 1)


def _at(point: Tensor, like: Solution) -> Solution:
    parts = point[:, :-1].split(like.weight.shape[1], 1)
    named = dict(zip(like.parts, parts, strict=False))
    return replace(like, weight=sum(parts[1:], parts[0]), bias=point[:, -1], parts=named)
